"""Designing again after a change, with only the agents near it computing."""
