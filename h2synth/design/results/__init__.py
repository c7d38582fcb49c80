"""What a design returns, and its file."""
