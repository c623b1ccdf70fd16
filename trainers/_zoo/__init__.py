"""The zoo of trained networks, and warm starts from it."""
