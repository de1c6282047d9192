"""The time-dependent variational principle (TDVP): one-site sweeps of an MPS under the generator's MPO."""
