"""Synthesis methods, the pipeline that runs them, and their results. Start at pipeline.py."""
