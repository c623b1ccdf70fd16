"""Statistics of a response under the input density."""
