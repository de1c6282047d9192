"""Evidence over time: the posterior, the likelihood, and rates that fit."""
