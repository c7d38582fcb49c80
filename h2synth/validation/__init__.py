"""Testing a design against a richer model than the one that it is certified for."""
