"""What the engines on an MPS share: evidence, the adjoint vector, readings, checkpoints and checks."""
