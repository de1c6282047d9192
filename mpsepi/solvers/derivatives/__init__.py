"""Derivatives by rates and edges, and the effects of pulses, from one forward and one adjoint run of any engine."""
