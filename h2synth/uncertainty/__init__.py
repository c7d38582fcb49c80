"""Sets for the noise and for the unknown block, each beside the multiplier that describes it."""
