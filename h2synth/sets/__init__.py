"""Sets for the noise and for the unknown parameters, and the multipliers that describe them in an LMI."""
