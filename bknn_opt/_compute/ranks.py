"""Ranks, for Spearman's correlation."""

import numpy as np


def unit_ranks(values: np.ndarray) -> np.ndarray:
    """Mid-ranks, centred and of length 1, so that a dot product is Spearman's correlation."""
    _, kind, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (counts.cumsum() - counts / 2)[kind] - len(values) / 2
    return ranks / (np.sqrt((ranks**2).sum()) or 1.0)
