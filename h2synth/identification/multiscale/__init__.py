"""ARX models on a filter bank, which span many time scales, for the expected-cost designs."""
