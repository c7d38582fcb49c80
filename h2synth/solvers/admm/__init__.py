"""The barrier ADMM that agents run among themselves."""
