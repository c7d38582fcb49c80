"""ARX and ARMAX models of a few lags, for the worst-case designs."""
