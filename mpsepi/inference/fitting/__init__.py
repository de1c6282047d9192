"""Maximum likelihood: the objective, the search and the profiles."""
