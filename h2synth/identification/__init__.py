"""System identification: from recorded data to ordinary subsystems with a set of plants."""
