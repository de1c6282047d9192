"""The `mpsepi` command."""
