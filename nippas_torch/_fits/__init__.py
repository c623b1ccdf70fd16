"""Fits: what is learned from the solves so far."""
