"""From equations and a log to a distribution of plants, and to the set that a certificate covers."""
