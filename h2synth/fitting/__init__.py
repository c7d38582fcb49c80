"""From subsystems as their user states them to ordinary ones, with each agent using its own log."""
