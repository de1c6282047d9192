"""Moment closures of any diagram: their equations, the integrator, and the mean-field threshold."""
