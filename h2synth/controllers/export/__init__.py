"""A verified controller as a file that runs without h2synth."""
