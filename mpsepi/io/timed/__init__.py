"""Timed contacts and observations."""
