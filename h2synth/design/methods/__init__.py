"""Synthesis methods: each turns a network into a result."""
