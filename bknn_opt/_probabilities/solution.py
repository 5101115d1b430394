"""What every solver for ψ returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bknn_opt._problem import Cells


@dataclass(frozen=True)
class Solution:
    """`psi` is given if and only if the status is "optimal" or "inaccurate"."""

    status: Literal["optimal", "inaccurate", "infeasible", "stalled"]
    iterations: int
    psi: np.ndarray | None = None  # (n_m, k)
    direction: np.ndarray | None = None  # (q,) Newton's proof that a plain model is infeasible
    boundary: bool = False  # balance forces some ψ_ij to zero
    solver: str | None = "newton"  # which one found it; None if none was needed
    multipliers: tuple[np.ndarray, ...] = ()  # Newton's, for each of `Model.constraints`
    lam: np.ndarray | None = None  # (q,) Newton's λ, if it solved a plain model


def kl_divergence(cells: Cells, psi: np.ndarray) -> float:
    """Σ_j d_j Σ_i ψ_ij log(ψ_ij / ψ⁰_ij): how far ψ is from ψ⁰, for each unit of weight."""
    ratio = np.divide(psi, cells.psi0(), out=np.ones(psi.shape), where=psi > 0)
    return float(np.einsum("j,jc,jc->", cells.d, psi, np.log(ratio)))
