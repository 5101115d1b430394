"""Cholesky factorisation and sorting of small arrays, for use inside kernels.

LAPACK is not used: its results vary with its thread count, and it cannot go through the columns
in order and skip those that depend on earlier ones.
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
    """Sort both arrays in place by ascending key, with Shellsort, which is quick on short lists."""
    stride = 1
    while stride < len(keys) // 9:
        stride = 3 * stride + 1
    while stride > 0:
        for i in range(stride, len(keys)):
            key = keys[i]
            item = items[i]
            at = i
            while at >= stride and keys[at - stride] > key:
                keys[at] = keys[at - stride]
                items[at] = items[at - stride]
                at -= stride
            keys[at] = key
            items[at] = item
        stride //= 3


def independent_columns(covariance: np.ndarray) -> np.ndarray:
    """The indices of the columns that are not linear combinations of earlier ones."""
    lower = covariance.copy()
    cholesky(lower, DEPENDENT)
    return lower.diagonal().nonzero()[0]
