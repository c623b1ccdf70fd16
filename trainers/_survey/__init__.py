"""Finds out what a typed problem needs, and makes the form of it that is trained."""
