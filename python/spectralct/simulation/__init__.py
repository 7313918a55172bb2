"""Phantoms, simulated scanners and study files."""
