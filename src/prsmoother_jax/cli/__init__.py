"""The `prsmoother` command."""
