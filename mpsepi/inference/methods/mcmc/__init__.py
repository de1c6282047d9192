"""Markov chain Monte Carlo over whole paths."""
