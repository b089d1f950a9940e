"""The `pacewise` command."""
