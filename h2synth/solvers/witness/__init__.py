"""The proof that a program has no solution: a dual certificate, and its check."""
