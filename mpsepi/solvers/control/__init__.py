"""Error control: Richardson extrapolation, and the loops that refine until `tol` is met."""
