"""Saved results, tables and summaries."""
