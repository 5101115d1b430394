"""Numerical plumbing that knows nothing of imputation: kernels, threads and progress bars."""
