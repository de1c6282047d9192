"""Exact sample paths, by Gillespie's method with thinning."""
