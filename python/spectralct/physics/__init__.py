"""Materials, spectra, sensors, the bowtie and dose."""
