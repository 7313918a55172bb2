"""Geometry, projection and filtered backprojection."""
