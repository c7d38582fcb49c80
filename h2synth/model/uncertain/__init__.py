"""From a subsystem's data and sets to a model with well-conditioned uncertainty channels."""
