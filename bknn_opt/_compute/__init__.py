"""Support code that knows nothing of imputation: kernels, threads, seeds and progress bars."""
