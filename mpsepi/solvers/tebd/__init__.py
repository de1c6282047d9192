"""Time-evolving block decimation, on a finite MPS and on the infinite line."""
