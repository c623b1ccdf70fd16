"""Uncertain inputs: their densities, and the coordinates in which fits work."""
