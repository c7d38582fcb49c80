"""h2synth."""
