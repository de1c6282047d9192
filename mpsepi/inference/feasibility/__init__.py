"""Whether evidence is possible at all."""
