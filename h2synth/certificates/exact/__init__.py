"""The check again, in ball arithmetic and from the definitions. Its modules need python-flint."""
