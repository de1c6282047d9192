"""Graph formats and node attributes."""
