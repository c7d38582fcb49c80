"""Running any methods on the same data, and scoring them on the true plant."""
