"""What every package needs: validated arrays, linear algebra, errors, size limits, files and threads."""
