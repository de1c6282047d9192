"""The process and its machine: limits, threads, signals, scratch files and pipes."""
