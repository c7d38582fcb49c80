"""True plants, for simulating experiments and scoring gains."""
