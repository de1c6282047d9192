"""The generator as circuits of two-site gates: the Trotter decomposition, swap gates and time steps."""
