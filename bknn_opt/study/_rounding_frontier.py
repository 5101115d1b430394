"""The frontier of a rounding study: the classes' own frontiers, joined at a common price.

Classes are drawn independently, and both the squared gap and the departure are means over them.
So the file's optimum at a price is that of each class at the same price.
"""

from __future__ import annotations

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from bknn_opt._engine.records import Calibrated, Record, Run
from bknn_opt._engine.run import sampling_problem
from bknn_opt._problem import BALANCED
from bknn_opt._selection.frontier import Point, is_balanced, point_of, sweep
from bknn_opt._selection.lottery import LotterySampler, fits_the_lp
from bknn_opt._selection.methods import method_of
from bknn_opt._selection.sampling import Selected
from bknn_opt._wording import counted
from bknn_opt.study._rounding_budget import Share

COLUMNS = [
    "target",
    "k",
    "class_size",
    "price",
    "departure",
    "squared_gap",
    "imbalance",
    "variance",
    "variance_se",
    "bias",
    "proved",
    "bound",
]
# Times the lottery's squared gap. At the first price no departure beyond 1/256 pays, and at the
# last no more than 1/512 of that squared gap is left to gain.
_PRICES = 2.0 ** np.array([8, 7, 6, 5, 4, 3, 2, 1, 0, -1, -2, -4, -6, -9])
_WORK_LIMITS = 3  # the most for all prices of one class; each starts warm, and so needs little
_NO_DEPARTURE = 1e-8  # a lottery keeps ψ only to rounding


class _Class(NamedTuple):
    """A class that may leave its lottery."""

    record: Record
    sampler: LotterySampler | None  # None in a large class, where each draw had its own
    start: Point


def trace(
    plan: Calibrated,
    runs: list[Run],
    lottery: list[dict[str, Any]],
    work_limit: float,
    share: Share,
) -> tuple[list[dict[str, Any]], str | None]:
    """The frontier's rows, and a sentence on what it leaves out.

    The `runs` drew by lottery, and `lottery` has their row of the table for each target. The
    frontier adds to these what each class gains or loses by leaving its lottery.
    """
    if not runs:
        return [], "there is no frontier, since the time limit left no room for the lottery."
    if plan.whole:
        return [], "there is no frontier, since the classes are drawn together."
    classes, obstacles = _that_may_move(plan, runs)
    n = len(plan.records)
    d = np.array([plan.survey.roles.d[each.group.recipients].sum() for each in plan.records])
    shares = d / d.sum()
    prices = _PRICES * sum(each.start.squared_gap for each in classes.values()) / n
    work = _work_for_each(classes, work_limit, share.work)
    end = share.clock.elapsed + share.seconds()[0]

    def in_time() -> bool:
        return share.clock.elapsed < end

    curves = {}
    for c in sorted(classes, key=lambda c: -classes[c].start.squared_gap):
        record, sampler, start = classes[c]
        if c not in work:  # it has no gap to lose
            curves[c] = [start, *[start._replace(proved=True)] * len(prices)]
            continue
        solved = 0
        if in_time():
            if sampler is None:
                work[c] /= 2
                problem = sampling_problem(plan.survey, record)
                sampler = LotterySampler(problem, np.arange(len(record.psi)), record.psi, work[c])
            own_prices = prices * n * shares[c]
            points, solved = sweep(sampler, record.cells.d, start, own_prices, work[c], in_time)
            curves[c] = [start, *points]
        if solved < len(prices):
            obstacles["the time or the work ran out"] += 1

    why = "; ".join(
        f"{what} in {counted(count, 'class', 'classes')}" for what, count in obstacles.items()
    )
    # If most of the gap is in classes that cannot move, a curve would only mislead.
    covered = sum(each.start.squared_gap for each in classes.values()) / n
    too_little = not work.keys() & curves.keys() or covered < lottery[0]["squared_gap"] / 2
    if not curves or (why and too_little):
        return [], f"there is no frontier, since {why}."
    remark = f"the frontier is only the best found, since {why}." if why else None
    return _joined(plan, lottery, curves, shares, prices), remark


def _that_may_move(plan: Calibrated, runs: list[Run]) -> tuple[dict[int, _Class], Counter[str]]:
    """These classes by their places, and what keeps how many others at their lottery."""
    samplers = plan.prepared[method_of(runs[0].step).preparation()]
    classes = {}
    obstacles: Counter[str] = Counter()
    for c, (record, sampler) in enumerate(zip(plan.records, samplers, strict=True)):
        if record.cap and sampling_problem(plan.survey, record).cap_can_break:
            obstacles["a cap on donors must be kept"] += 1
        elif not fits_the_lp(record.psi):
            obstacles["recipients and donors are too many for its LP"] += 1
        elif sampler is None:
            classes[c] = _Class(record, None, _mean_of([run.records[c].selected for run in runs]))
        else:
            classes[c] = _Class(record, sampler, point_of(sampler, record.cells.d, sampler.lottery))
    return classes, obstacles


def _mean_of(draws: list[Selected]) -> Point:
    """The part that a large class has in the lottery's row."""
    lotteries = [each.lottery for each in draws if each.lottery]
    variance = np.mean([each.draw.flight + each.draw.landing for each in draws], axis=0)
    return Point(
        departure=0.0,
        squared_gap=float(np.mean([each.cost for each in lotteries])),
        imbalance=float(np.mean([each.imbalance for each in lotteries])),
        variance=variance,
        bias=np.zeros_like(variance),
        proved=False,
    )


def _work_for_each(classes: dict[int, _Class], work_limit: float, work: float) -> dict[int, float]:
    """For each class that has a gap to lose. It gets more if that gap or its LP is large."""
    claims = {
        c: np.sqrt(start.squared_gap) * np.count_nonzero(record.psi)
        for c, (record, sampler, start) in classes.items()
        if start.squared_gap > BALANCED**2 and not (sampler and is_balanced(sampler))
    }
    total = sum(claims.values())
    parts = {c: (claim / total + 1 / len(claims)) / 2 for c, claim in claims.items()}
    return {c: min(part * work, _WORK_LIMITS * work_limit) for c, part in parts.items()}


def _joined(
    plan: Calibrated,
    lottery: list[dict[str, Any]],
    curves: dict[int, list[Point]],
    shares: np.ndarray,
    prices: np.ndarray,
) -> list[dict[str, Any]]:
    """A row for each target and each price at which something changes. The first has no price."""

    def each(name: str) -> np.ndarray:
        """(classes, points), and for a total's figures, targets."""
        return np.array([[getattr(point, name) for point in curve] for curve in curves.values()])

    def moved(name: str) -> np.ndarray:
        return (each(name) - each(name)[:, :1]).sum(axis=0)

    n = len(shares)
    departures = np.where(each("departure") > _NO_DEPARTURE, each("departure"), 0)
    departures *= shares[list(curves), None]
    proved = each("proved")
    # A class without proof is bounded only by zero.
    bounds = (proved * (each("squared_gap") / n + np.append(0, prices) * departures)).sum(axis=0)
    shared = {
        "price": np.append(np.nan, prices),
        "departure": departures.sum(axis=0),
        "squared_gap": np.maximum(lottery[0]["squared_gap"] + moved("squared_gap") / n, 0),
        "imbalance": np.maximum(lottery[0]["imbalance"] + moved("imbalance") / n, 0),
        "proved": proved.all(axis=0) & (len(curves) == n),
        "bound": bounds,
    }
    new = (np.diff(shared["departure"]) != 0) | (np.diff(shared["squared_gap"]) != 0)
    numeric = list(plan.survey.values.numeric)
    rows = []
    for start in lottery:
        figures = dict(shared)
        if start["target"] in numeric:
            t = numeric.index(start["target"])
            figures["variance"] = np.maximum(start["variance"] + moved("variance")[:, t], 0)
            figures["bias"] = moved("bias")[:, t]
        same = {name: start[name] for name in ("target", "k", "class_size", "variance_se")}
        for point in np.flatnonzero(np.append(True, new)):
            rows.append(same | {name: values[point] for name, values in figures.items()})
    return rows
