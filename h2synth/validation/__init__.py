"""Model validation: testing a controller on richer models than the one that it is certified for."""
