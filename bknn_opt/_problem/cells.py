"""The cells of a class: every pair of a recipient j and a donor i in its list.

They are the part of the paper's population of cells (Section 4.6) where equation (12) lets ψ_ij
be positive. Solvers and samplers see nothing else.
"""

from typing import NamedTuple

import numpy as np

from bknn_opt._compute.jit import kernel
from bknn_opt._compute.parallel import on_threads, spans
from bknn_opt._problem.moments import spread_of

BALANCED = 1e-8  # a standardised gap up to this counts as zero
_BLOCK_CELLS = 2**16  # enough work to be worth a thread


class Cells(NamedTuple):
    """Each recipient's candidate donors, with a_ij = (x[i] - own[j]) * unit[j]."""

    x: np.ndarray  # (n, q) in the user's units
    own: np.ndarray  # (n_m, q) the recipients' rows of x
    unit: np.ndarray  # (n_m, q) Problem.scale, or 0 where the column does not count for j
    d: np.ndarray  # (n_m,) design weights, scaled to sum to 1
    donors: np.ndarray  # (n_m, k) int32 rows, nearest first, then -1
    counts: np.ndarray  # (n_m,) how many of the k are real
    source: np.ndarray  # (q,) Problem.source

    def of(self, members: np.ndarray) -> "Cells":
        """The cells of some recipients."""
        names = ("own", "unit", "d", "donors", "counts")
        return self._replace(**{name: getattr(self, name)[members] for name in names})

    def a(self) -> np.ndarray:
        """Every a_ij, (n_m, k, q), with zeros for padding. For small problems only."""
        a = (self.x[self.donors] - self.own[:, None]) * self.unit[:, None]
        return a * (self.donors >= 0)[:, :, None]

    def uniform(self) -> np.ndarray:
        """ψ⁰, equation (7): equal probabilities over each list."""
        return (self.donors >= 0) / self.counts[:, None]

    def gap(self, psi: np.ndarray) -> np.ndarray:
        """Σ_j d_j Σ_i ψ_ij a_ij, (q,): equation (15), left side minus right, standardised."""
        return _gap(self, psi)

    def spread(self, psi: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One triangle of Σ_j weights_j Cov(a_ij) under ψ, and each j's share of its diagonal."""
        shares = np.zeros(self.own.shape)
        parts = on_threads(
            lambda span: spread_of(self, psi, weights, span.start, span.stop, shares), self.blocks()
        )
        return sum(parts[1:], parts[0]), shares

    def blocks(self) -> list[slice]:
        """Runs of recipients, each worth a thread."""
        return spans(len(self.d), max(1, _BLOCK_CELLS // self.donors.shape[1]))


def at_slots(lists: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """One entry of each recipient's list: (n_m, k) and (n_m,) → (n_m,)."""
    return lists[np.arange(len(slots)), slots]


@kernel
def list_lengths(donors: np.ndarray) -> np.ndarray:
    """How many donors each list holds before its padding of -1."""
    counts = np.empty(len(donors), np.int64)
    for j in range(len(donors)):
        count = donors.shape[1]
        while count > 0 and donors[j, count - 1] < 0:
            count -= 1
        counts[j] = count
    return counts


@kernel
def _gap(cells: Cells, psi: np.ndarray) -> np.ndarray:
    gap = np.zeros(cells.x.shape[1])
    for j in range(len(psi)):
        for c in range(cells.counts[j]):
            mass, i = cells.d[j] * psi[j, c], cells.donors[j, c]
            for s in range(len(gap)):
                gap[s] += mass * (cells.x[i, s] - cells.own[j, s]) * cells.unit[j, s]
    return gap
