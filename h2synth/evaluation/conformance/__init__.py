"""Checks that users run on their own subclasses. Each raises ConformanceError, or returns None."""
