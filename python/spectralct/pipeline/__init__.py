"""From a described scan to files: the steps of `reconstruct` and `calibrate`."""
