"""The `msdwi` command."""
