"""Holds each claim of a result against the truth."""
