"""Continuous-time equations with unknown parameters, as a user states them."""
