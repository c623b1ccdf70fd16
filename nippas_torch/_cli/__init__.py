"""The `nippas` command."""
