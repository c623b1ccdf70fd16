"""Outputs that are curves, each at its solve's own steps."""
