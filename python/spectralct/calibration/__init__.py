"""Cupping correction and slab calibration."""
