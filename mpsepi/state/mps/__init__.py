"""A distribution as a stochastic matrix product state."""
