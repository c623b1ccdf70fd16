"""Outputs that are curves: their axes, and the alignment of features that move."""
