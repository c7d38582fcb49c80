"""Dynamic controllers in closed loop with models of many time scales."""
