"""Judging designs: true plants, comparisons, conformance checks, diagnosis and reports."""
