"""Multipliers: cones of matrices that describe a set in an LMI."""
