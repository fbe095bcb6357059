"""Private helpers: threads, memory, precision, tracing, kernels and the released import paths."""
