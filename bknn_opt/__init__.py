"""Balanced k-nearest-neighbour imputation."""
