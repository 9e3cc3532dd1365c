"""The `rfem` command."""
