"""The compiled sweep of two-site updates."""
