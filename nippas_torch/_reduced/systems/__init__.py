"""Projected systems: small equations that a stored surrogate solves without the solver."""
