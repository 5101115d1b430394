"""How much a draw of donors can vary, from ψ alone. Standard errors do not use this."""

from __future__ import annotations

import numpy as np

from bknn_opt._compute.parallel import single_threaded_blas
from bknn_opt._compute.small import independent_columns
from bknn_opt._problem import Cells


def paper_variance(
    x: np.ndarray, y: np.ndarray, d: np.ndarray, donors: np.ndarray, psi: np.ndarray
) -> float:
    """The paper's approximation for one target, over the recipients that lack it.

        Σ_ij c_ij d_j² (y_i - bᵀx_i)²,    c_ij = psi_ij (1 - psi_ij) n_m k / (n_m k - q)

    b is the least-squares fit with the weights c_ij d_j². As in the paper, x gains a constant,
    which q counts. The result is NaN where n_m k ≤ q.
    """
    real = donors >= 0
    weight = np.bincount(donors[real], (psi * (1 - psi) * d[:, None] ** 2)[real], len(x))
    used = np.flatnonzero(weight > 0)
    if not len(used):
        return 0.0
    root = np.sqrt(weight[used])[:, None]
    columns = np.column_stack([x[used], y[used]])
    columns = columns - columns[0]  # so that a constant becomes exactly zero
    columns = (columns - np.average(columns, axis=0, weights=weight[used])) * root
    with single_threaded_blas():
        design = columns[:, independent_columns(columns[:, :-1].T @ columns[:, :-1])]
        basis = np.linalg.qr(design)[0]
        residuals = columns[:, -1] - basis @ (basis.T @ columns[:, -1])
    cells = int(real.sum())
    q = design.shape[1] + 1
    return float((residuals**2).sum() * cells / (cells - q)) if cells > q else np.nan


def rounding_bound(cells: Cells, psi: np.ndarray, d: np.ndarray) -> np.ndarray:
    """The most by which a cube draw's totals can differ from their expectation, (q,).

    The flight keeps the totals and leaves at most q recipients, q being the rank. Each of these
    can move a total by at most its weight times the range of its possible donors.
    """
    rank = len(independent_columns(cells.covariance(psi, cells.d**2)[0]))
    possible = np.where(psi > 0, cells.donors, cells.donors[np.arange(len(d)), psi.argmax(1), None])
    bounds = np.zeros(cells.x.shape[1])
    for column in range(len(bounds) if rank else 0):
        ranges = d * np.ptp(cells.x[:, column][possible], axis=1) * (cells.unit[:, column] > 0)
        bounds[column] = np.sort(ranges)[-rank:].sum()
    return bounds
