"""What a choice would change: derivatives, plans, comparisons of scenarios and the reproduction number."""
