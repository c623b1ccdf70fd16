"""Estimates of a trained network's error."""
