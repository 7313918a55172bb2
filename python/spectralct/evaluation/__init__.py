"""Regions, figures of merit, the paper's study and reports."""
