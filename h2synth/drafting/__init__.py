"""A first problem file, guessed from a recording."""
