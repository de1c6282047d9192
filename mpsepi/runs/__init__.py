"""What every method shares: the problem, the options, the clock, the checkpoint and the result."""
