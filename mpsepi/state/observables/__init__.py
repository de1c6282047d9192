"""What is read from a State: counts, correlations and entropies."""
