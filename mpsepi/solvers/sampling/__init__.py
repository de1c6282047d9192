"""Exact sample paths, by Gillespie's method or by Poisson events."""
