"""From a subsystem's data and sets to well-conditioned uncertainty channels."""
