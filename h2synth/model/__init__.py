"""What each subsystem knows, the plants that are consistent with it, and the network."""
