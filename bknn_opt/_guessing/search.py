"""Which columns may form an equality with a given one, when few rows are complete."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.stats import rankdata

from bknn_opt._guessing.observed import FEWEST_ROWS, Amount, correlations, side_by_side

MOST_TERMS = 48

_MOST_CELLS = 1_500_000  # of the table that is searched
_FEWEST_SEARCHED = 3000  # rows, however wide the table
_SAMPLE = 400  # rows of one regression
_WIDE_SAMPLE = 1000  # rows for correlations and for medians
_POOL = 80  # columns that are tried for one target
_FEW_INCOMPLETE = 20
_PATIENCE = 60  # targets in a row without a find
_WIDE_PATIENCE = 20
_CHECKED = 400  # targets of a wide table that are ranked by a small regression
_LEAST_PATIENCE = 4
_LONG = 30  # rows a column, from which one regression on all columns can be trusted
_HOPELESS = 0.3  # the share of a target's variance that this regression leaves
_USUAL = 4.0  # a row with a larger standardised value is shrunk
_SPARE_ROWS = 8  # beyond the number of columns
_ENTER = 9.0  # the F statistic with which a column enters
_STAY = 3.0
_RIDGE = 1e-11
_EXACT = 1e-5  # a residual that sums of squares cannot tell from zero
_PROMISING = 0.15  # a residual, in typical deviations, that is worth a robust fit


class Space:
    """Columns as they are, or their logarithms, standardised.

    A row with large values is shrunk, together with its intercept. That keeps every linear
    equality, and bounds the influence of large units and of gross errors.
    """

    def __init__(self, amounts: Sequence[Amount], *, logs: bool) -> None:
        self.amounts = amounts
        self.logs = logs
        values = side_by_side(amounts, slice(_FEWEST_SEARCHED))
        if np.sum(~np.isnan(values).any(axis=1)) < _SAMPLE:
            more = slice(max(_MOST_CELLS // len(amounts), _FEWEST_SEARCHED))
            values = side_by_side(amounts, more)
        values = self.transformed(values)
        self._correlated = _WIDE_SAMPLE if len(amounts) > _POOL else _FEWEST_SEARCHED
        self.seen = np.asfortranarray(~np.isnan(values))
        self.centre, self.scale = np.array([_centre_and_scale(each) for each in values.T]).T
        scores = (values - self.centre) / self.scale
        self.correlation = correlations(scores[: self._correlated].clip(-_USUAL, _USUAL))
        scores[~self.seen] = 0.0
        self._intercept = 1 / np.maximum(np.abs(scores).max(axis=1) / _USUAL, 1)
        self._scores = np.ascontiguousarray(scores * self._intercept[:, None])
        self._nearest = np.abs(self.correlation).argmax(axis=1)

    def transformed(self, values: np.ndarray) -> np.ndarray:
        return np.where(values == 0, np.nan, np.log(np.abs(values))) if self.logs else values

    def targets(self) -> list[tuple[int, int]]:
        """The columns, best explained first, each with the failures in a row that rule it out.

        An equality can be found from any of its columns, and usually from one of the first.
        """
        n, width = self.seen[: self._correlated].shape
        everyone = np.arange(width)
        first = self.correlation[everyone, self._nearest]
        partial = self._partial(everyone)
        unexplained = (1 - first**2) * (1 - partial.max(axis=1) ** 2)
        patience = np.full(width, _PATIENCE)
        if width > _POOL:
            # Among so many correlations from different rows, the best are often flukes.
            for target in np.argsort(unexplained, kind="stable")[:_CHECKED].tolist():
                helpers = [self._nearest[target], *np.argsort(-partial[target], kind="stable")[:2]]
                unexplained[target] = self._unexplained(target, helpers)
            # If only a few columns are incomplete, their equalities matter most.
            incomplete = ~self.seen.all(axis=0)
            urgent = incomplete & (incomplete.sum() <= _FEW_INCOMPLETE)
            unexplained -= urgent
            patience[:] = _WIDE_PATIENCE + urgent.sum()
        elif n >= _LONG * width:
            # Correlations from different rows may contradict each other, hence the floor.
            sizes, axes = np.linalg.eigh(self.correlation + np.eye(width))
            unexplained = np.minimum(unexplained, 1 / (axes**2 @ (1 / sizes.clip(min=0.01))))
            patience[unexplained > _HOPELESS] = _LEAST_PATIENCE
        return [(int(each), patience[each]) for each in np.argsort(unexplained, kind="stable")]

    def candidates(self, target: int, allowed: np.ndarray) -> Iterator[list[int]]:
        """Sets of `allowed` columns that nearly determine the target, each led by the target."""
        pool = np.flatnonzero(allowed)
        pool = pool[pool != target]
        if len(pool) > _POOL:
            partial = self._partial(np.array([target]))[0]
            closeness = np.maximum(np.abs(self.correlation[target]), partial)
            pool = np.sort(pool[np.argsort(-closeness[pool], kind="stable")[:_POOL]])
        if not len(pool):
            return
        chosen, residual = self._stepwise(target, pool)
        if chosen and residual < _PROMISING:
            yield [target, *chosen]
            for column in self._by_ranks(target, chosen, pool):
                yield [target, *chosen, column]
        # No single one of many parts stands out in a short table, but all of them together do.
        block, residual = self._block(target, pool)
        if residual < _PROMISING and not set(block) <= set(chosen):
            yield [target, *block]

    def _unexplained(self, target: int, columns: list[int]) -> float:
        """The share of the target's variance that a regression on these columns leaves."""
        _, design, y = self._regression(target, columns)
        # A target that seldom leaves its median is easily fitted.
        varied = np.count_nonzero(y)
        if varied < FEWEST_ROWS:
            return 1.0
        residual = y - design @ np.linalg.lstsq(design, y)[0]
        return float(np.var(residual) / np.var(y) + len(columns) / varied)

    def _partial(self, targets: np.ndarray) -> np.ndarray:
        """The size of each column's correlation with each target, given the target's nearest."""
        nearest = self._nearest[targets]
        first = self.correlation[targets, nearest][:, None]
        through = self.correlation[nearest]
        spread = np.sqrt((1.001 - first**2) * (1.001 - through**2))
        partial = np.abs(self.correlation[targets] - first * through) / spread
        partial[np.arange(len(targets)), targets] = 0.0
        partial[np.arange(len(targets)), nearest] = 0.0
        return partial.clip(0, 0.999)

    def _regression(
        self, target: int, columns: list[int]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A sample of the complete rows, their design with the intercept first, and the target."""
        rows = np.flatnonzero(self.seen[:, [target, *columns]].all(axis=1))
        rows = rows[: _SAMPLE + 10 * len(columns)]
        design = np.column_stack([self._intercept[rows], self._scores[rows[:, None], columns]])
        return rows, design, self._scores[rows, target]

    def _stepwise(self, target: int, pool: np.ndarray) -> tuple[list[int], float]:
        """Stepwise regression, each step on rows that are complete in the columns chosen so far."""
        chosen: list[int] = []
        size = np.inf
        seen = self.seen[:, pool]
        for _ in range(MOST_TERMS + 8):
            rows, design, y = self._regression(target, chosen)
            if len(rows) < len(chosen) + _SPARE_ROWS:
                break
            residual, weights, strength = _resistant(design, y)
            size = _typical(residual / self._intercept[rows])
            if np.abs(residual).max() < _EXACT or len(chosen) == MOST_TERMS:
                break
            # A column that only stood in for later ones costs rows.
            if len(chosen) > 2 and strength[1:-1].min() < _STAY:
                del chosen[int(strength[1:-1].argmin())]
                continue
            gains = _gains(
                design * weights[:, None],
                residual * weights,
                self._scores[np.ix_(rows, pool)] * weights[:, None],
                seen[rows],
            )
            if gains.max() < _ENTER or pool[gains.argmax()] in chosen:
                break
            chosen.append(int(pool[gains.argmax()]))
        return chosen, size

    def _by_ranks(self, target: int, chosen: list[int], pool: np.ndarray) -> list[int]:
        """A column, if any, whose ranks follow the residual's: its own gross errors hid it."""
        rows, design, y = self._regression(target, chosen)
        pool = np.setdiff1d(pool, chosen)
        if not len(pool) or len(rows) < FEWEST_ROWS:
            return []
        residual = _resistant(design, y)[0]
        seen = self.seen[np.ix_(rows, pool)]
        x = _centred_ranks(self._scores[np.ix_(rows, pool)] / design[:, :1], seen)
        y = _centred_ranks(residual[:, None] / design[:, :1], seen)
        shares = np.sum(x * y, axis=0) ** 2 / np.sum(x**2, axis=0) / np.sum(y**2, axis=0)
        gains = np.nan_to_num(-seen.sum(axis=0) * np.log1p(-shares.clip(max=0.999)))
        return [int(pool[gains.argmax()])] if gains.max() > _STAY else []

    def _block(self, target: int, pool: np.ndarray) -> tuple[list[int], float]:
        """One regression on as many columns as leave enough complete rows."""
        rows = np.flatnonzero(self.seen[:, target])[:_WIDE_SAMPLE]
        seen = self.seen[np.ix_(rows, pool)]
        order = np.lexsort((-np.abs(self.correlation[target, pool]), -seen.sum(axis=0)))
        left = np.logical_and.accumulate(seen[:, order], axis=1).sum(axis=0)
        block = pool[order][left >= 1.2 * np.arange(len(pool)) + FEWEST_ROWS].tolist()
        if not block:
            return block, np.inf
        rows, design, y = self._regression(target, block)
        residual = _resistant(design, y)[0] / self._intercept[rows]
        return block, _typical(residual) * len(rows) / (len(rows) - len(block))


def _centre_and_scale(values: np.ndarray) -> tuple[float, float]:
    """The median, and the median distance from it of the values that differ from it."""
    seen = values[~np.isnan(values)]
    if not len(seen):
        return 0.0, 1.0
    centre = _quantile(seen[:_WIDE_SAMPLE], 0.5)
    distances = np.abs(seen[seen != centre][:_WIDE_SAMPLE] - centre)
    return centre, _quantile(distances, 0.5) if len(distances) else 1.0


def _centred_ranks(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Among the cells of each column that are seen, and 0 for the others."""
    ranks = rankdata(np.where(seen, values, np.inf), axis=0)
    return (ranks - (seen.sum(axis=0) + 1) / 2) * seen


def _quantile(values: np.ndarray, share: float) -> float:
    place = int(share * len(values))
    return float(np.partition(values, place)[place])


def _typical(residual: np.ndarray) -> float:
    """The size of a residual, whatever happens in the worst rows."""
    return _quantile(np.abs(residual), 0.6)


def _resistant(design: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Residuals, weights that cap the large ones, and each column's F statistic."""
    weights = np.ones(len(y))
    for _ in range(3):
        weighted = design * weights[:, None]
        gram = weighted.T @ weighted
        inverse = np.linalg.inv(gram + np.diag(_RIDGE * gram.diagonal() + 1e-100))
        slopes = inverse @ (weighted.T @ (y * weights))
        residual = y - design @ slopes
        weights = 1 / np.maximum(np.abs(residual) / (3 * _typical(residual) + _EXACT), 1)
        if weights.min() > 0.5:
            break
    variance = np.mean((residual * weights) ** 2)
    return residual, weights, slopes**2 / (inverse.diagonal() * variance)


def _gains(design: np.ndarray, y: np.ndarray, others: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The F statistic for adding each of `others` to the design, in the rows where it is seen."""
    n, k = design.shape
    # An orthonormal design keeps the small systems below well conditioned.
    basis = np.linalg.qr(design)[0]
    mask = seen.astype(float)
    crossed = np.stack([others.T @ basis, mask.T @ (basis * y[:, None])], axis=2)
    if seen.all():
        solved = crossed
    else:
        products = (basis[:, :, None] * basis[:, None, :]).reshape(n, -1)
        grams = (mask.T @ products).reshape(-1, k, k)
        solved = np.linalg.solve(grams + _RIDGE * np.eye(k), crossed)
    explained = crossed.transpose(0, 2, 1) @ solved
    squares = np.einsum("ij,ij->j", others, others)
    xx = squares - explained[:, 0, 0]
    xy = y @ others - explained[:, 0, 1]
    yy = y**2 @ mask - explained[:, 1, 1]
    share = np.clip(xy**2 / (xx * yy), 0, 1 - 1e-9)
    spare = mask.sum(axis=0) - k - 1
    usable = (xx > 1e-9 * squares) & (yy > 0) & (spare >= _SPARE_ROWS - 2)
    # As a likelihood ratio, so that a fit on few rows does not outdo a good one on many.
    return np.where(usable, -spare * np.log1p(-share), 0.0)
