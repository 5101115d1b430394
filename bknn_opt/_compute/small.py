"""Small dense routines for use inside kernels.

LAPACK's results vary with its thread count and it cannot skip dependent columns in order.
"""

from __future__ import annotations

import numpy as np

from bknn_opt._compute.jit import inner_kernel, lean_kernel

# A column is dependent when the earlier ones explain all but this share of its variance.
DEPENDENT = 1e-10


@lean_kernel
def cholesky(a: np.ndarray, negligible: float) -> None:
    """Overwrite the lower triangle of `a` (q, q) by L, with a = L Lᵀ.

    A column that depends on earlier ones is left zero, its diagonal entry included.
    """
    for i in range(len(a)):
        diagonal = a[i, i]
        for j in range(i + 1):
            rest = a[i, j]
            for m in range(j):
                rest -= a[i, m] * a[j, m]
            if j < i:
                a[i, j] = rest / a[j, j] if a[j, j] > 0 else 0.0
            else:
                a[i, i] = np.sqrt(rest) if rest > negligible * diagonal else 0.0


@inner_kernel
def solve_lower(lower: np.ndarray, b: np.ndarray) -> None:
    """b ← L⁻¹ b, with zeros in the dependent columns."""
    for i in range(len(lower)):
        rest = b[i]
        for m in range(i):
            rest -= lower[i, m] * b[m]
        b[i] = rest / lower[i, i] if lower[i, i] > 0 else 0.0


@inner_kernel
def solve_cholesky(lower: np.ndarray, b: np.ndarray) -> None:
    """b ← (L Lᵀ)⁻¹ b, with zeros in the dependent columns."""
    solve_lower(lower, b)
    for i in range(len(lower) - 1, -1, -1):
        rest = b[i]
        for m in range(i + 1, len(lower)):
            rest -= lower[m, i] * b[m]
        b[i] = rest / lower[i, i] if lower[i, i] > 0 else 0.0


@inner_kernel
def sort_by(keys: np.ndarray, items: np.ndarray) -> None:
    """Sort both arrays in place by ascending key (Shell's method: quick on short lists)."""
    gap = 1
    while gap < len(keys) // 9:
        gap = 3 * gap + 1
    while gap > 0:
        for i in range(gap, len(keys)):
            key = keys[i]
            item = items[i]
            at = i
            while at >= gap and keys[at - gap] > key:
                keys[at] = keys[at - gap]
                items[at] = items[at - gap]
                at -= gap
            keys[at] = key
            items[at] = item
        gap //= 3


def independent_columns(covariance: np.ndarray) -> np.ndarray:
    """The columns that the ones before them do not determine."""
    lower = covariance.copy()
    cholesky(lower, DEPENDENT)
    return lower.diagonal().nonzero()[0]
