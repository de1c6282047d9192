"""The Trotter decomposition of exp(Q·dt), as the circuits of two-site gates and swap gates that TEBD applies.

`gates` exponentiates each edge, and `circuit` orders the gates into a second-order step. `schedule` says what a row of
such steps is: `steady` makes it for one generator, and `varying` for one that changes with time.
"""
