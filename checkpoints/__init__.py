"""Pre-trained zoos that ship with the package."""
