"""Other tools, run on the same problems."""
