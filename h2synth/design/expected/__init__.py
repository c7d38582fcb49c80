"""Designing for the expected cost, and certifying the loop afterwards."""
