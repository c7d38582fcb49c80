"""The check again, in ball arithmetic and from the definitions. Importing its modules imports python-flint."""
