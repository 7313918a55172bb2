"""From counts to basis images in one step."""
