"""The cells of a class: every pair of a recipient j and a donor i in its list.

They are the part of the paper's population of cells (Section 4.6) where equation (12) lets ψ_ij
be positive. Solvers and samplers see nothing else.

The kernels give the mean and covariance of a_ij over one list, under ψ. Summed over recipients with
the weights d_j, the means are the gap and the covariances are the Hessian of Newton's method. With
the weights d_j², they give the covariance of the gap of independent draws.
"""

from typing import NamedTuple

import numpy as np

from bknn_opt._compute.jit import inner_kernel, kernel
from bknn_opt._compute.parallel import on_threads, spans

BALANCED = 1e-8  # a standardised gap up to this counts as zero
_BLOCK_CELLS = 2**16  # enough work to be worth a thread

# Marks in `Packed.first`, for a variable that has no row of differences.
_UNSEEN = -1  # it has not come up yet
_CONSTANT = -2  # the recipient and all its donors have the same value


class Cells(NamedTuple):
    """Each recipient's candidate donors, with a_ij = (x[i] - own[j]) * unit[j]."""

    x: np.ndarray  # (n, q) in the user's units
    own: np.ndarray  # (n_m, q) the recipients' rows of x
    unit: np.ndarray  # (n_m, q) Problem.scale, or 0 where the column does not count for j
    d: np.ndarray  # (n_m,) design weights, scaled to sum to 1
    donors: np.ndarray  # (n_m, k) int32 rows, nearest first, then -1
    counts: np.ndarray  # (n_m,) how many of the k are real
    source: np.ndarray  # (q,) Problem.source
    # (n_m, k) log ψ⁰, up to a constant for each recipient. If it is empty, ψ⁰ is uniform.
    log_prior: np.ndarray = np.zeros((0, 0))

    def of(self, members: np.ndarray | slice) -> "Cells":
        """The cells of some recipients."""
        names = ["own", "unit", "d", "donors", "counts"]
        if self.log_prior.size:
            names.append("log_prior")
        return self._replace(**{name: getattr(self, name)[members] for name in names})

    def a(self) -> np.ndarray:
        """Every a_ij, (n_m, k, q), with zeros for padding. For small problems only."""
        a = (self.x[self.donors] - self.own[:, None]) * self.unit[:, None]
        a[self.donors < 0] = 0
        return a

    def psi0(self) -> np.ndarray:
        """ψ⁰. By default it is that of equation (7): equal probabilities over each list."""
        if not self.log_prior.size:
            return (self.donors >= 0) / self.counts[:, None]
        weights = np.where(self.donors >= 0, np.exp(self.log_prior), 0)
        return weights / weights.sum(axis=1, keepdims=True)

    def gap(self, psi: np.ndarray) -> np.ndarray:
        """Σ_j d_j Σ_i ψ_ij a_ij, (q,): equation (15), left side minus right, standardised."""
        return _gap(self, psi)

    def gap_of_draw(self, slots: np.ndarray) -> np.ndarray:
        """The gap if each recipient takes the donor in one slot of its list: equation (8)."""
        a = self.x.take(at_slots(self.donors, slots), axis=0)
        a -= self.own
        a *= self.unit
        return np.einsum("j,jq->q", self.d, a)

    def largest_gap(self, slots: np.ndarray) -> float:
        return float(np.abs(self.gap_of_draw(slots)).max(initial=0))

    def covariance(self, psi: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One triangle of Σ_j weights_j Cov(a_ij) under ψ, and each j's share of its diagonal."""
        shares = np.zeros(self.own.shape)
        parts = on_threads(
            lambda span: _covariance(self, psi, weights, span.start, span.stop, shares),
            self.blocks(),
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
            mass = cells.d[j] * psi[j, c]
            i = cells.donors[j, c]
            for s in range(len(gap)):
                gap[s] += mass * (cells.x[i, s] - cells.own[j, s]) * cells.unit[j, s]
    return gap


class Packed(NamedTuple):
    """One recipient's a_ij without zeros or repeats: column varying[s] is factor[s] * a[row[s]].

    Dummies are mostly constant among neighbours, and several targets repeat the same variables, so
    `a` needs far fewer rows than there are columns.
    """

    a: np.ndarray  # (q, k)
    varying: np.ndarray  # (q,)
    row: np.ndarray  # (q,)
    factor: np.ndarray  # (q,)
    first: np.ndarray  # (q,) for each source variable, its first place in `varying`
    moments: np.ndarray  # (q + 1, q) scratch: the covariance of a's rows, then their means


@kernel
def empty_packed(q: int, k: int) -> Packed:
    varying = np.empty(q, np.int64)
    row = np.empty(q, np.int64)
    first = np.empty(q, np.int64)
    return Packed(np.empty((q, k)), varying, row, np.empty(q), first, np.empty((q + 1, q)))


@inner_kernel
def pack(cells: Cells, j: int, out: Packed) -> tuple[int, int]:
    """Pack recipient j's a_ij. Returns the numbers of rows used and of varying columns."""
    rows = 0
    columns = 0
    for column in range(len(cells.source)):
        out.first[column] = _UNSEEN
    for column in range(len(cells.source)):
        unit = cells.unit[j, column]
        first = out.first[cells.source[column]]
        if unit == 0 or first == _CONSTANT:
            continue
        if first == _UNSEEN:
            own = cells.own[j, column]
            size = 0.0
            for c in range(cells.counts[j]):
                out.a[rows, c] = (cells.x[cells.donors[j, c], column] - own) * unit
                size += abs(out.a[rows, c])
            out.first[cells.source[column]] = columns if size > 0 else _CONSTANT
            if size == 0:
                continue
            out.row[columns] = rows
            out.factor[columns] = 1.0
            rows += 1
        else:
            out.row[columns] = out.row[first]
            out.factor[columns] = unit / cells.unit[j, out.varying[first]]
        out.varying[columns] = column
        columns += 1
    return rows, columns


@inner_kernel
def add_moments(
    packed: Packed,
    sizes: tuple[int, int],
    psi: np.ndarray,
    weight: float,
    mean: np.ndarray,
    covariance: np.ndarray,
) -> None:
    """Add `weight` times the mean and covariance (lower triangle) of a_ij under ψ.

    `sizes` is what `pack` returned. `packed.a` is left centred.
    """
    a, varying, row, factor, _, moments = packed
    for s in range(sizes[0]):
        centre = 0.0
        for c in range(len(psi)):
            centre += psi[c] * a[s, c]
        for c in range(len(psi)):
            a[s, c] -= centre
        moments[-1, s] = centre
        for t in range(s + 1):
            product = 0.0
            for c in range(len(psi)):
                product += psi[c] * a[s, c] * a[t, c]
            moments[s, t] = moments[t, s] = product
    for s in range(sizes[1]):
        share = weight * factor[s]
        products = moments[row[s]]
        mean[varying[s]] += share * moments[-1, row[s]]
        for t in range(s + 1):
            covariance[varying[s], varying[t]] += share * factor[t] * products[row[t]]


@kernel
def _covariance(
    cells: Cells, psi: np.ndarray, weights: np.ndarray, start: int, stop: int, shares: np.ndarray
) -> np.ndarray:
    """`Cells.covariance` for the recipients from `start` to `stop`."""
    q = cells.x.shape[1]
    packed = empty_packed(q, psi.shape[1])
    mean = np.zeros(q)
    covariance = np.zeros((q, q))
    for j in range(start, stop):
        sizes = pack(cells, j, packed)
        add_moments(packed, sizes, psi[j, : cells.counts[j]], weights[j], mean, covariance)
        for s in range(sizes[1]):
            a = packed.a[packed.row[s]]
            square = 0.0
            for c in range(cells.counts[j]):
                square += psi[j, c] * a[c] ** 2
            shares[j, packed.varying[s]] = weights[j] * square * packed.factor[s] ** 2
    return covariance
