"""The benchmark problems, with their exact or reference solutions."""
