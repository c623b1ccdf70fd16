"""Fits that build on a coarser model of the same problem."""
