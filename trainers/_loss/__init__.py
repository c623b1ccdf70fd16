"""The loss of a PINN: its points, its terms, their scales, and its least-squares step."""
