"""The balanced lottery: chances p for whole draws s that keep ψ and stray least.

    minimise    Σ_s p_s ‖gap(s) - gap(ψ)‖²
    subject to  Σ_s p_s [s gives j donor i] = ψ_ij,    p ≥ 0

1. Make many equally likely draws with the frequencies of ψ, and let them exchange donors.
2. If the LP is small enough, go on by column generation: HiGHS finds the best chances for the draws
   so far, and its prices guide a search for draws that would do better. Among equally good chances
   for the last set of draws, take those under which the targets' totals vary least.
3. Scale the chances down until no cell exceeds its ψ, and add draws for what is missing, by
   systematic sampling. So the lottery keeps ψ to rounding, wherever the work stopped.

`frontier.py` uses the same column generation, and lets the lottery depart from ψ at a price.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from bknn_opt._problem import BALANCED, Cells
from bknn_opt._selection.branch_and_bound import cheaper_draws
from bknn_opt._selection.sampling import OPERATIONS, Draw, LotterySummary, SamplingProblem
from bknn_opt._selection.swaps import descend, exchange

_MOST_ROWS = 400  # in a larger LP, the simplex method gains less than exchanges do
_NEGLIGIBLE = 1e-9  # a probability that is left to step 3
_NO_GAIN = 1e-8  # as a share of the cost of independent draws
_SLOW = 0.01  # three rounds that gain less than this share of the cost end a search without proof
_SMALL = 1e-6  # and so does a cost below this share of that of independent draws
_NODES = 2_000_000  # for one attempt at a proof; it lists a million draws even without a bound
_WORTH_PROOF = 1e8  # draws; among no more, a frontier goes on to a proof however slowly it gains
_FEW_NODES = 20_000  # for such an attempt when the work is all but spent
_TRIES = 400  # exchanges offered to each draw


class Lottery(NamedTuple):
    draws: np.ndarray  # (n, n_m) slots
    chances: np.ndarray
    proved: bool = False  # that no lottery costs less

    def sums(self, v: np.ndarray) -> np.ndarray:
        """For each draw, the sum of its cells' values: (n_m, k, q) → (n, q)."""
        start = np.zeros((len(self.draws), v.shape[2]))
        return sum((own[slots] for own, slots in zip(v, self.draws.T, strict=True)), start)

    def cost(self, v: np.ndarray) -> float:
        return float((self.chances * (self.sums(v) ** 2).sum(axis=1)).sum())

    def marginals(self, k: int) -> np.ndarray:
        return np.array([np.bincount(slots, self.chances, k) for slots in self.draws.T])


class LotterySampler:
    """The lottery of some recipients, the `members`, who have the probabilities φ."""

    def __init__(
        self, problem: SamplingProblem, members: np.ndarray, phi: np.ndarray, work_limit: float
    ) -> None:
        phi = phi / phi.sum(axis=1, keepdims=True)

        def centred(values: np.ndarray) -> np.ndarray:
            return values - np.einsum("jc,jcq->jq", phi, values)[:, None]

        def added_to_gaps(cells: Cells) -> np.ndarray:
            own = cells.of(members)
            return centred(own.a() * own.d[:, None, None])

        targets = problem.targets.of(members)
        self.phi = phi
        self.v = added_to_gaps(problem.extended)
        self.y = centred(targets.y[targets.at] * targets.weight[:, None])
        self.lottery = lottery = build(phi, self.v, self.y, work_limit)
        self._members = members
        self._expected_gap = problem.cells.gap(problem.psi)
        self._reported = added_to_gaps(problem.cells)
        self._largest_gaps = self.largest_gaps(lottery)
        self._variance = np.einsum("s,st->t", lottery.chances, lottery.sums(self.y) ** 2)
        self._cost = lottery.cost(self.v)
        self._cumulative = lottery.chances.cumsum()

    def largest_gaps(self, lottery: Lottery) -> np.ndarray:
        """Of each draw in a lottery of the same members."""
        return np.abs(self._expected_gap + lottery.sums(self._reported)).max(axis=1, initial=0)

    def land(self, flown: Draw, seed: int) -> Draw:
        """The draw, with donors for the members too."""
        uniform = np.random.default_rng(seed).random() * self._cumulative[-1]
        slots = flown.slots.copy()
        winner = self._cumulative[:-1].searchsorted(uniform, "right")
        slots[self._members] = self.lottery.draws[winner]
        return flown._replace(slots=slots, landing=self._variance, landed=len(self._members))

    def summary(self, tolerance: float, exact: bool) -> LotterySummary:
        chances = self.lottery.chances
        met = min(float(chances[self._largest_gaps <= max(tolerance, BALANCED)].sum()), 1.0)
        imbalance = float((chances * self._largest_gaps).sum())
        return LotterySummary(len(chances), imbalance, met, self._cost, self.lottery.proved, exact)


def build(psi: np.ndarray, v: np.ndarray, y: np.ndarray, work_limit: float) -> Lottery:
    """The best lottery that the work allows.

    `v` (n_m, k, q) is what each cell adds to the gaps, and `y` to the targets' totals. Both are
    centred on each recipient's mean under ψ.
    """
    psi = psi / psi.sum(axis=1, keepdims=True)
    rng = np.random.default_rng(0)
    independent = independent_cost(psi, v)
    work = work_limit * OPERATIONS
    v = np.ascontiguousarray(v / np.sqrt(independent or 1.0))
    m, k = psi.shape
    rows = _rows(psi)
    if not independent or rows == 1:
        return _by_exchange(psi, v, 50 * k, 0, rng)._replace(proved=True)
    solvable = fits_the_lp(psi)
    n = 3 * rows + 50 if solvable else 100 * k
    per_try = 3 * m * (v.shape[2] + 2)
    tries = int(min(_TRIES * n * (1 if solvable else 4), work / per_try / (3 if solvable else 1)))
    start = _by_exchange(psi, v, n, tries, rng)
    if not solvable:
        return start
    generation = ColumnGeneration(psi, v, start, rng)
    found = _with_exact_marginals(psi, generation.best(work - tries * per_try, y), rng)
    return found if found.proved or found.cost(v) < start.cost(v) else start


def independent_cost(psi: np.ndarray, v: np.ndarray) -> float:
    """The cost of drawing each donor on its own."""
    return float(np.einsum("jc,jcq->", psi, v**2))


def fits_the_lp(psi: np.ndarray) -> bool:
    return _rows(psi) <= _MOST_ROWS


def _rows(psi: np.ndarray) -> int:
    return int((psi > _NEGLIGIBLE).sum()) - len(psi) + 1


def _by_exchange(
    psi: np.ndarray, v: np.ndarray, n: int, tries: int, rng: np.random.Generator
) -> Lottery:
    """Step 1. What whole numbers of draws leave of ψ is shared out once more, in smaller shares."""
    draws = []
    chances = []
    rest = psi
    for size, offered in ((n, tries * 3 // 4), (n // 3, tries // 4)):
        if (share := rest.sum(axis=1).min() / size) < _NEGLIGIBLE:
            break
        counts = (rest / share).astype(np.int64)
        shuffled = [rng.permutation(np.repeat(np.arange(len(own)), own)) for own in counts]
        least = min(map(len, shuffled))
        batch = np.column_stack([slots[:least] for slots in shuffled])
        if least:
            exchange(v, batch, offered, rng.integers(2**63, size=1, dtype=np.uint64))
        draws.append(batch)
        chances.append(np.full(least, share))
        rest = np.maximum(rest - Lottery(batch, chances[-1]).marginals(psi.shape[1]), 0)
    return _with_exact_marginals(psi, Lottery(np.concatenate(draws), np.concatenate(chances)), rng)


def _with_exact_marginals(psi: np.ndarray, near: Lottery, rng: np.random.Generator) -> Lottery:
    """Step 3. Each recipient's cells are in random order, or far donors would come together."""
    m, k = psi.shape
    each = np.arange(len(psi))
    room = np.minimum(psi / np.maximum(near.marginals(k), 1e-300), 1)
    chances = near.chances * room[each, near.draws].min(axis=1)
    order = rng.permuted(np.tile(np.arange(k), (m, 1)), axis=1)
    rest = np.maximum(psi - Lottery(near.draws, chances).marginals(k), 0)
    ends = np.take_along_axis(rest, order, axis=1).cumsum(axis=1)
    cuts = np.unique(np.append(np.minimum(ends, ends[:, -1].min()), 0))
    systematic = [
        own[np.searchsorted(end, cuts[:-1], "right")] for own, end in zip(order, ends, strict=True)
    ]
    draws = np.concatenate([near.draws, np.column_stack(systematic)])
    chances = np.concatenate([chances, np.diff(cuts)])
    used = chances > 1e-13
    draws, same = np.unique(draws[used], axis=0, return_inverse=True)
    return Lottery(draws, np.bincount(same.ravel(), chances[used]), near.proved)


class ColumnGeneration:
    """Step 2. Row 0 of the LP sums the chances, so each recipient's likeliest cell needs none.

    With the recipients' `weights`, the marginals may depart from ψ. The LP's first columns are then
    slacks, two for each cell, which add to its ψ and take from it. Another row for each recipient
    has them cancel.
    """

    def __init__(
        self,
        psi: np.ndarray,
        v: np.ndarray,
        start: Lottery,
        rng: np.random.Generator,
        weights: np.ndarray | None = None,
    ) -> None:
        import highspy

        self._psi = psi
        self._v = v
        self._rng = rng
        self._work = 0.0
        # A lottery that departs from ψ may make much of a cell that ψ all but shuts.
        self._open = psi > (_NEGLIGIBLE if weights is None else 0)
        self._each = np.arange(len(psi))
        self._draws = np.zeros((0, len(psi)), np.int64)
        own = self._open.copy()
        own[self._each, psi.argmax(axis=1)] = False
        self._row = np.where(own, own.cumsum().reshape(own.shape), 0)
        usable = self._open[self._each, start.draws].all(axis=1)
        start = Lottery(start.draws[usable], start.chances[usable])
        wanted = np.append(start.chances.sum(), start.marginals(psi.shape[1])[own])
        self._lp = lp = highspy.Highs()
        options: dict[str, Any] = {"output_flag": False, "presolve": "off", "simplex_strategy": 4}
        tolerances = {f"{side}_feasibility_tolerance": 1e-9 for side in ("primal", "dual")}
        for name, value in (options | tolerances).items():
            lp.setOptionValue(name, value)
        self._add_rows(wanted)
        self._slack_weights = np.zeros(0) if weights is None else self._add_slacks(weights)
        self._add(start.draws)

    def set_price(self, price: float) -> None:
        """Charge this much for departure. What one cell gains another loses, so each pays half."""
        self._set_costs(price * self._slack_weights / 2)

    def best(self, work: float, y: np.ndarray | None = None) -> Lottery:
        """The best chances that this much more work finds; none if it cannot solve the LP once.

        If the targets' `y` breaks the ties, the LP is of no further use.
        """
        best = Lottery(self._draws[:0], np.zeros(0))
        costs = []
        most = _WORTH_PROOF if len(self._slack_weights) else _NODES / 2
        listable = np.log(self._open.sum(axis=1)).sum() <= np.log(most)
        rows = self._lp.getNumRow()
        self._work += work
        while solution := self._solve():
            best, duals, reduced = solution
            costs.append(cost := self._lp.getObjectiveValue())
            slow = len(costs) > 3 and costs[-4] < (1 + _SLOW) * cost
            new = self._draws[:0]
            proved = cost <= _NO_GAIN
            if not proved and (listable or not (slow or cost < _SMALL)):
                new, proved = self._new_draws(best, duals)
            if not len(new):
                steadied = None if y is None else self._least_variance(reduced, y)
                return (steadied or best)._replace(proved=proved)
            self._drop(reduced, 3 * rows)
            self._add(new)
        return best

    def _new_draws(self, best: Lottery, duals: np.ndarray) -> tuple[np.ndarray, bool]:
        """Draws that would lower the LP's cost, and whether it is proved that there are none."""
        price = np.where(self._open, np.append(0, duals[1:])[self._row], -np.inf)
        below = duals[0] - _NO_GAIN
        tried = np.concatenate([best.draws, self._random(len(duals) // 2 + 10)])
        self._work -= descend(self._v, price, tried)
        new = self._unknown(self._cheaper(np.unique(tried, axis=0), price, below))
        if len(new):
            return new, False
        per_node = 4 * (self._v.shape[2] + 2)
        nodes = int(np.clip(self._work / per_node, _FEW_NODES, _NODES))
        new, left = cheaper_draws(self._v, price, below, nodes)
        self._work -= (nodes - left) * per_node
        new = self._unknown(new)
        return new, left > 0 and not len(new)

    def _unknown(self, draws: np.ndarray) -> np.ndarray:
        """Those that the LP lacks. Where costs differ by many orders of size, rounding can make one
        of its own draws look cheap, and it would be added for ever."""
        known = {each.tobytes() for each in self._draws}
        return draws[[each.tobytes() not in known for each in draws]]

    def _solve(self) -> tuple[Lottery, np.ndarray, np.ndarray] | None:
        """The best chances, the rows' prices and the draws' reduced costs; None if the work ran
        out."""
        if self._work < 0:
            return None
        lp = self._lp
        pivot = 5000 + 2 * lp.getNumRow() ** 2 + 3 * self._draws.size
        lp.setOptionValue("simplex_iteration_limit", int(np.clip(self._work / pivot, 0, 1e9)))
        lp.run()
        self._work -= pivot * (lp.getInfo().simplex_iteration_count + 10)
        if lp.getModelStatus().name != "kOptimal":
            return None
        found = lp.getSolution()
        slacks = len(self._slack_weights)
        chances = np.array(found.col_value)[slacks:]
        best = Lottery(self._draws[chances > 0], chances[chances > 0])
        return best, np.array(found.row_dual), np.array(found.col_dual)[slacks:]

    def _least_variance(self, reduced: np.ndarray, y: np.ndarray) -> Lottery | None:
        """Any lottery over draws of no reduced cost is as well balanced as the best."""
        self._drop(reduced, 0)
        variance = np.einsum("jc,jct->t", self._psi, y**2)  # under independent draws
        totals = y[self._each, self._draws].sum(axis=1)
        self._set_costs((totals**2 / np.where(variance > 0, variance, 1)).sum(axis=1))
        solution = self._solve()
        return solution[0] if solution else None

    def _set_costs(self, costs: np.ndarray) -> None:
        """Of the LP's first columns."""
        self._lp.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)

    def _costs(self, draws: np.ndarray) -> np.ndarray:
        return (self._v[self._each, draws].sum(axis=1) ** 2).sum(axis=1)

    def _cheaper(self, draws: np.ndarray, price: np.ndarray, below: float) -> np.ndarray:
        return draws[self._costs(draws) - price[self._each, draws].sum(axis=1) < below]

    def _random(self, n: int) -> np.ndarray:
        return (self._rng.random((n, *self._open.shape)) + self._open).argmax(axis=2)

    def _add_rows(self, wanted: np.ndarray) -> None:
        nothing = np.zeros(0, np.int32)
        self._lp.addRows(len(wanted), wanted, wanted, 0, nothing, nothing, np.zeros(0))

    def _add_columns(
        self, costs: np.ndarray, rows: np.ndarray, held: np.ndarray, entry: float
    ) -> None:
        """A column for each line of `rows`, with the entry in those of them that are `held`."""
        n = len(costs)
        sizes = held.sum(axis=1)
        starts = (sizes.cumsum() - sizes).astype(np.int32)
        index = rows[held].astype(np.int32)
        matrix = len(index), starts, index, np.full(len(index), entry)
        self._lp.addCols(n, costs, np.zeros(n), np.full(n, np.inf), *matrix)

    def _add_slacks(self, weights: np.ndarray) -> np.ndarray:
        """Returns the weight of each slack's recipient."""
        recipient, slot = np.nonzero(self._open)
        rows = np.column_stack([self._row[recipient, slot], self._lp.getNumRow() + recipient])
        self._add_rows(np.zeros(len(weights)))
        for entry in (1.0, -1.0):
            self._add_columns(np.zeros(len(rows)), rows, rows > 0, entry)
        return np.tile(weights[recipient], 2)

    def _add(self, draws: np.ndarray) -> None:
        rows = np.column_stack([np.zeros(len(draws), np.int64), self._row[self._each, draws]])
        held = (rows > 0) | (np.arange(rows.shape[1]) == 0)
        self._add_columns(self._costs(draws), rows, held, 1.0)
        self._draws = np.concatenate([self._draws, draws])

    def _drop(self, reduced: np.ndarray, keep: int) -> None:
        """Every pivot prices every draw, so the least promising make way."""
        worst = np.sort(np.argsort(reduced, kind="stable")[keep:])
        worst = worst[reduced[worst] > _NO_GAIN].astype(np.int32)
        self._lp.deleteCols(len(worst), worst + len(self._slack_weights))
        self._draws = np.delete(self._draws, worst, axis=0)
