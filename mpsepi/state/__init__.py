"""A distribution over configurations, and the updates that keep it small."""
