"""From the selected fit to the result that a user gets."""
