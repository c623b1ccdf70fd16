"""Inviscid conservation laws, by a viscosity that vanishes."""
