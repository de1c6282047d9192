"""The long run: stationary and quasi-stationary states, and large deviations, as dominant eigenvectors of an MPO."""
