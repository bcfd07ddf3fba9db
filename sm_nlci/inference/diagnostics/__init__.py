"""Checks of a fit: what is wrong with its estimates, its curvature, and influential rows."""
