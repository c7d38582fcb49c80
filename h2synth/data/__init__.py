"""Recordings: the dataset, its regressions, and the files that it is read from."""
