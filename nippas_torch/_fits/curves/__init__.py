"""Fits of outputs that are curves."""
