"""Independent parts of a network, each solved alone."""
