"""Pairing and tuning PID loops on a fitted model."""
