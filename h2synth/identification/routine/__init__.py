"""The model for logs of routine operation: a stable plant of low order, beside loads that keep a schedule."""
