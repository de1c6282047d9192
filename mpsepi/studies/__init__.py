"""Questions that take several runs: correlations between times, and scans of the solver's settings."""
