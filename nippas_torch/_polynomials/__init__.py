"""Orthogonal polynomial bases and expansions in them."""
