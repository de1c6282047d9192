"""The master equation on dense vectors, by uniformisation."""
