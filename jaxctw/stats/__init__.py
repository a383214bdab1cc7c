"""The jackknife, error propagation and matrix helpers. Knows no tree and no simulator."""
