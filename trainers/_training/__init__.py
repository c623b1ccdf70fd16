"""The training of one network: its recipe, its rules, and the Lightning module."""
