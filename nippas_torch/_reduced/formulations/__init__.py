"""Formulations: they say which projected system the operators of a source make."""
