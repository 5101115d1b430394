"""How a rounding study keeps to its time limit.

Work limits come from the time limit and the number of workers, so that a seed gives the same
lotteries and draws on any run. The clock decides how many draws are made, and where a frontier
stops. It moves a work limit only if it cuts short the pilot of a very slow exact selection.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba.core import event

from bknn_opt._checks import not_negative
from bknn_opt._engine import run as engine
from bknn_opt._engine.records import Calibrated, Run
from bknn_opt._selection.methods import ByLottery, method_of
from bknn_opt._step import Step

FEWEST = 10  # draws; from fewer, a simulated variance is often far too small, and so is its error
_USED = 0.92  # of the limit; the rest is for the last method's tables, and for errors of judgement
_FOR_DRAWS = 0.8  # of a method's time; the rest is for its figures
_STRETCH = 4  # times its share, is the most that a method may take to reach the fewest draws
_GRACE = 1.0  # seconds past the limit, after which even the quick methods are left out
_PILOT = 12  # classes that are drawn first, to see whether the others fit into the time
_MANY = 200  # classes; among fewer, a method that follows ψ is quick enough to need no pilot
_SEARCHES = 12  # an unproved repair makes six searches, and each may take twice its work in seconds
_LEAST_WORK = 0.001


class Clock(event.Listener):
    """Seconds since the study began, without those in which numba compiled.

    It reads the time of day, which workers share. `reserve` is for what the caller does afterwards.
    """

    def __init__(self, limit: float, started: float | None = None, reserve: float = 0.0) -> None:
        self.limit = limit
        self.compiling = 0.0
        self._started = time.time() if started is None else started
        self._reserve = min(reserve, limit / 4)
        self._compilations: list[float] = []  # the starts of those under way, which nest

    @staticmethod
    def of(time_limit: Any) -> Clock:
        """For a user's limit. The command passes its own clock, which has run since its start."""
        if isinstance(time_limit, Clock):
            return time_limit
        return Clock(np.inf if time_limit is None else not_negative("time_limit", time_limit))

    @property
    def elapsed(self) -> float:
        return time.time() - self._started - self.compiling

    @property
    def left(self) -> float:
        return _USED * self.limit - self._reserve - self.elapsed

    def watching(self) -> AbstractContextManager[Any]:
        """Within this, the clock stops while a kernel compiles, as it does only in a first run."""
        return event.install_listener("numba:compile", self)

    def on_start(self, _: Any) -> None:
        self._compilations.append(time.time())

    def on_end(self, _: Any) -> None:
        start = self._compilations.pop()
        if not self._compilations:
            self.compiling += time.time() - start

    def remarks(self) -> list[str]:
        """Why the study took longer than its limit, if it did."""
        found = []
        if self.elapsed > self.limit:
            found.append(
                f"The study took {self.elapsed:.2f} s, over its time limit of {self.limit:g} s. "
                "Finding ψ at each k and making the fewest draws did not fit."
            )
        if self.compiling > 1 and self.elapsed + self.compiling > self.limit:
            found.append(
                f"Compiling took another {self.compiling:.0f} s, which the time limit does not "
                "count. Later runs skip it."
            )
        return found


@dataclass(frozen=True)
class Share:
    """One task's part of the time. What a task leaves goes to those after it."""

    clock: Clock
    of_rest: float  # the part of whatever is left when it starts
    work: float  # what its work limits may come to; most classes finish well within theirs

    def seconds(self) -> tuple[float, float]:
        """What the task should take from now on, and the most that it may."""
        left = self.clock.left
        return left * self.of_rest, left * min(_STRETCH * self.of_rest, 1)


def shares(clock: Clock, weights: Sequence[float], workers: int) -> list[Share]:
    """For tasks that start in this order."""
    rest = np.cumsum(weights[::-1])[::-1]
    return [
        Share(
            clock,
            of_rest=min(workers * weight / later, 1),
            work=clock.limit * min(workers * weight / rest[0], 1),
        )
        for weight, later in zip(weights, rest, strict=True)
    ]


def follows_psi(plan: Calibrated, step: Step) -> bool:
    method = method_of(step)
    drawn = [plan.whole] if plan.whole else plan.records
    return all(method.keeps_psi(len(each.psi), bool(each.cap)) for each in drawn)


def draw_within(
    plan: Calibrated, step: Step, most: int, share: Share, essential: bool
) -> tuple[Step, list[Run], float]:
    """The step with a work limit that fits, as many of its draws as fit, and the seconds for one.

    An `essential` method makes two draws whatever the time.
    """
    clock = share.clock
    start = clock.elapsed
    seconds, longest = share.seconds()
    follows = follows_psi(plan, step)
    fewest = 2 if follows else min(FEWEST, most)
    if not essential and clock.left < (-_GRACE if follows else 0):
        return step, [], np.nan
    step, needed = _affordable(plan, step, follows, share.work, longest)
    # A lottery's first draw is nearly all that it needs.
    if not essential and (needed > max(longest, _GRACE) if follows else fewest * needed > longest):
        return step, [], needed

    # The first draw is not timed, since it also loads solvers and builds lotteries.
    before = clock.elapsed
    runs = engine.draw(plan, step)
    timed = clock.elapsed
    runs += engine.draw(plan, step, 1, first=1)
    if follows and method_of(step).preparation() is None:
        # A new worker loads for longer than a quick method's share, so the later tasks bear that.
        start += max((timed - before) - (clock.elapsed - timed), 0)
    while True:
        now = clock.elapsed
        each = max((now - timed) / (len(runs) - 1), 1e-9)
        # Draws differ in time, so a batch takes only half of what seems to fit.
        seconds_left = start + _FOR_DRAWS * seconds - now
        fitting = np.floor(min(seconds_left / each, 2 * most))
        n = np.ceil(fitting / 2)
        # Once half of the fewest draws are made, to stop would waste more than it saves.
        allowed = clock.left if 2 * len(runs) >= fewest else start + longest - now
        if (fewest - len(runs)) * each <= allowed:
            n = max(n, fewest - len(runs))
        elif len(runs) < fewest:
            return step, runs, each
        n = int(min(n, most - len(runs), len(runs)))
        if n < 1:
            return step, runs, each
        runs += engine.draw(plan, step, n, first=len(runs))


def _affordable(
    plan: Calibrated, step: Step, follows: bool, work: float, seconds: float
) -> tuple[Step, float]:
    """The step with a work limit that fits into `work`, and the seconds that a pilot says a draw
    will take; 0 without a pilot. "auto" keeps its limit, since it stands for the default."""

    def limited(allowed: float) -> Step:
        return step.but(work_limit=min(step.work_limit, float(f"{max(allowed, _LEAST_WORK):.1g}")))

    if np.isinf(work):
        return step, 0.0
    drawn = [plan.whole] if plan.whole else plan.records
    method = method_of(step)
    if isinstance(method, ByLottery):
        # A small class has one lottery, and a large one a lesser lottery in every draw.
        small = sum(len(each.psi) <= step.exact_limit for each in drawn)
        step = limited(work / (small + (len(drawn) - small) * method.landing_share * FEWEST))
    if follows and len(drawn) <= _MANY:
        return step, 0.0
    if not method.insists:
        return step, _pilot(plan, step, seconds)[0] if len(drawn) > _PILOT else 0.0
    # Only the classes in which the search does not finish spend their work limit.
    for_a_draw = work / FEWEST / _SEARCHES
    needed, unproved = _pilot(plan, limited(for_a_draw / len(drawn)), seconds)
    return limited(for_a_draw / max(unproved, 1)), needed


def _pilot(plan: Calibrated, step: Step, seconds: float) -> tuple[float, float]:
    """The seconds that a draw will take and its unproved repairs, judged from some classes."""
    if plan.whole or len(plan.records) == 1:
        return 0.0, 1.0
    times: list[float] = []
    unproved = 0
    for each in plan.records[:: max(len(plan.records) // _PILOT, 1)]:
        start = time.time()
        (run,) = engine.draw(Calibrated(plan.survey, (each,)), step)
        times.append(time.time() - start)
        unproved += run.records[0].selected.proved is False
        if sum(times) - max(times) > seconds / FEWEST and len(times) > 2:
            break
    # The longest may have loaded or compiled a solver.
    typical = (sum(times) - max(times)) / (len(times) - 1)
    return typical * len(plan.records), unproved / len(times) * len(plan.records)
