"""Sampling with common random numbers, so that paths can be compared one by one under other rates, pulses and edges."""
