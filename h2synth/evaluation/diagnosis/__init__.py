"""What the data say before a design, and why a design failed."""
