"""Scoring any policy on any plant, by simulation."""
