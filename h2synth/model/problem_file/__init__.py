"""The problem file, from TOML to a network and back. docs/files.md describes it."""
