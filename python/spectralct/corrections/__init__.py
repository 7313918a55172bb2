"""From readings to clean counts, and the diagnoses of a scan."""
