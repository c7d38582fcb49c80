"""The LMIs, written once as arrays that any solver can read."""
