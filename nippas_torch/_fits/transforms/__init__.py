"""Fits of other outputs than the solves' own: a logarithm, or what a coarser level leaves."""
