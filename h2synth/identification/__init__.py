"""The statistics of one log: lags, filters, confidence sets and richer models. Plain arrays only."""
