"""The built-in synthesis methods."""
