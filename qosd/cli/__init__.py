"""The `qosd` command."""
