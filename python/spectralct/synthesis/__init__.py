"""From images at several energies to basis images."""
