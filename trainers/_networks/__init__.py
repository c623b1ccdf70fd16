"""The networks, and their derivatives in space and time."""
