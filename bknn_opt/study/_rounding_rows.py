"""One method's rows in a rounding study. What can be computed is not simulated."""

from __future__ import annotations

import time
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._compute.random import substream
from bknn_opt._engine import run as engine
from bknn_opt._engine.records import Calibrated, Run
from bknn_opt._results.base import record_of
from bknn_opt._results.imputation import Draws, Plan
from bknn_opt._selection.methods import method_of
from bknn_opt._step import Step
from bknn_opt._wording import flag_for

FEWEST = 10  # draws; from fewer, a simulated variance is often far too small, and so is its error
_PILOT = 12  # classes that are drawn first, to see whether the others fit into the time
_FIGURES = (
    "imbalance",
    "expected",
    "variance",
    "variance_se",
    "rounding_share",
    "bias",
    "bias_se",
    "drift",
    "drift_low",
    "drift_high",
    "distance",
    "changed",
    "met",
    "proved",
    "seconds",
)


def measure(
    plan: Calibrated,
    size: int | None,
    name: str,
    changes: dict[str, Any],
    most: int,
    seconds: float,
) -> list[dict[str, Any]]:
    """A row for each target, from at most so many draws and about so many seconds."""
    # One seed for all methods, so that each exact draw starts from the LP landing's draw.
    step = plan.survey.step.but(rng=substream(plan.survey.seed, "study"), **changes)
    method = method_of(step)
    ks = [each.k for each in plan.records]
    row: dict[str, Any] = {
        "k": step.k,
        "class_size": size,
        "method": name,
        "tolerance": step.tolerance if method.insists else np.nan,
        "draws": 0,
        "classes": len(plan.records),
        "relaxed": sum(not each.feasible for each in plan.records),
        **dict.fromkeys(_FIGURES, np.nan),
        "k_least": min(ks),
        "k_most": max(ks),
        "recipients": len(plan.survey.recipients),
        "computed": False,
        "flags": _flags(plan, step, changes),
    }
    drawn = [plan.whole] if plan.whole else plan.records
    follows = all(method.keeps_psi(len(each.psi), bool(each.cap)) for each in drawn)
    if not follows:
        needed = _pilot(plan, step, seconds / 3)
        if 2 * needed > 1.5 * seconds:  # even two draws would overrun by half
            return [{"target": target} | row | {"seconds": needed} for target in step.target]
    runs, seconds_each = _within(plan, step, most, seconds)
    draws = Draws(runs, Plan(plan))
    classes = draws.classes
    selected = [record.selected for run in runs for record in run.balanced]
    lotteries = [each.lottery for each in selected if each.lottery]
    exact_lotteries = bool(lotteries) and all(each.exact for each in lotteries)
    computed = step.selection == "independent" or exact_lotteries
    row |= {
        "draws": len(runs),
        "seconds": seconds_each,
        "computed": computed,
        "imbalance": classes["gap_after"].mean(),
        "changed": classes["changed"].sum() / len(runs),
    }
    if lotteries:
        row["met"] = np.mean([each.chance for each in lotteries])
        row["proved"] = np.mean([each.proved for each in lotteries])
        if not plan.whole:
            row["imbalance"] = np.mean([each.imbalance for each in lotteries])
    elif method.insists:
        row["met"] = (classes["outcome"] == "met").mean()
        row["proved"] = float(classes["proved"].mean())
    if follows:
        cells = draws.plan.probabilities
        row |= dict.fromkeys(("drift", "drift_low", "drift_high"), 0.0)
        row["distance"] = (cells["distance"] * cells["probability"]).sum() / len(runs[0].donors)
    elif len(runs) < min(FEWEST, most):
        return [{"target": target} | row for target in step.target]
    else:
        row |= _drift_and_distance(draws)
    return [{"target": t} | row | _total(draws, t, follows, computed) for t in step.target]


def _flags(plan: Calibrated, step: Step, changes: dict[str, Any]) -> str:
    options = {} if step.k == "auto" else {"k": step.k}
    if any(not each.feasible for each in plan.records):
        options["on_infeasible"] = step.on_infeasible
    options |= changes
    if hasattr(method_of(step), "work_limit"):
        options["work_limit"] = step.work_limit
    return " ".join(f"{flag_for(name)} {value}" for name, value in options.items())


def _pilot(plan: Calibrated, step: Step, seconds: float) -> float:
    """The seconds that a draw will take, judged from some classes; 0 if there are few."""
    if plan.whole or len(plan.records) <= _PILOT:
        return 0.0
    times: list[float] = []
    for each in plan.records[:: len(plan.records) // _PILOT]:
        start = time.perf_counter()
        engine.draw(Calibrated(plan.survey, (each,)), step)
        times.append(time.perf_counter() - start)
        if sum(times) > seconds and len(times) > 2:
            break
    # The longest may have loaded the solver.
    return (sum(times) - max(times)) / (len(times) - 1) * len(plan.records)


def _within(plan: Calibrated, step: Step, most: int, seconds: float) -> tuple[list[Run], float]:
    """As many draws as fit into the time, but at least two, and the seconds that one takes.

    The first draw is not timed, since it also loads solvers and builds lotteries.
    """
    end = time.perf_counter() + seconds
    runs = engine.draw(plan, step)
    start = time.perf_counter()
    runs += engine.draw(plan, step, 1, first=1)
    while True:
        now = time.perf_counter()
        each = (now - start) / (len(runs) - 1)
        n = int(min(most - len(runs), len(runs), (end - now) / each))
        if n < 1:
            return runs, each
        runs += engine.draw(plan, step, n, first=len(runs))


def _total(draws: Draws, name: Hashable, follows: bool, computed: bool) -> dict[str, float]:
    runs = record_of(draws)
    n = len(draws)
    survey = runs[0].survey
    cells = draws.plan.probabilities
    if name not in survey.values.numeric:
        return {}
    recipient, donor = (cells[role].to_numpy() for role in ("recipient_row", "donor_row"))
    y = survey.values.numeric[name]
    weight = survey.roles.d[recipient] * cells["probability"].to_numpy()
    imputed = (weight * survey.values.imputed(name, recipient, donor)).sum()
    expected = np.nansum((survey.roles.d * y)[survey.roles.scope]) + imputed
    if not follows:
        return {"expected": expected} | _simulated(draws, name, expected)
    # Each draw's path gives an unbiased variance, far less noisy than the spread of the totals.
    t = list(survey.values.numeric).index(name)
    paths = np.array([_flight_and_landing(run, t) for run in runs])
    variances = paths.sum(axis=1)
    has_landing = runs[0].step.selection == "cube" and variances.any()
    return {
        "expected": expected,
        "variance": variances.mean(),
        "variance_se": 0.0 if computed else variances.std(ddof=1) / np.sqrt(n),
        "rounding_share": paths[:, 1].sum() / variances.sum() if has_landing else np.nan,
        "bias": 0.0,
        "bias_se": 0.0,
    }


def _flight_and_landing(run: Run, t: int) -> np.ndarray:
    """The variances that these two phases add to numeric target `t`, summed over the classes."""
    draws = [each.selected.draw for each in run.balanced]
    return np.sum([(each.flight[t], each.landing[t]) for each in draws], axis=0)


def _simulated(draws: Draws, name: Hashable, expected: float) -> dict[str, float]:
    """Classes are drawn independently, so each tells its own variance, even from a few draws."""
    runs = record_of(draws)
    n = len(draws)
    survey = runs[0].survey
    rows = survey.recipients
    given = survey.values.imputed(name, rows, np.array([run.donors for run in runs]))
    starts = np.cumsum([0, *(len(each.psi) for each in runs[0].balanced[:-1])])
    totals = np.add.reduceat(given * survey.roles.d[rows], starts, axis=1)
    squares = (totals - totals.mean(axis=0)) ** 2
    variances = totals.var(axis=0, ddof=1)
    # Few draws show no tails, so the error is at least that of normal totals.
    errors = np.maximum(squares.var(axis=0, ddof=1) / n, 2 * variances**2 / (n - 1))
    return {
        "variance": variances.sum(),
        "variance_se": np.sqrt(errors.sum()),
        "bias": draws.totals[name].mean() - expected,
        "bias_se": np.sqrt(variances.sum() / n),
    }


def _drift_and_distance(draws: Draws) -> dict[str, Any]:
    """Drift is the root of the mean over recipients of Σ_i (P(i is drawn) - psi_ij)².

    Two different draws are independent, so the product of their (phi - psi) is unbiased for that
    square, with no sampling noise in it. The jackknife gives its error.
    """
    runs = record_of(draws)
    cells = draws.plan.probabilities
    survey = runs[0].survey
    donors = np.array([run.donors for run in runs])
    n, n_m = donors.shape
    size = len(survey.roles.d)
    psi = cells["probability"].to_numpy()
    keys = pd.Index(cells["recipient_row"] * size + cells["donor_row"])
    drawn = keys.get_indexer((survey.recipients * size + donors).ravel()).reshape(n, -1)
    excess = np.bincount(drawn.ravel(), minlength=len(psi)) - n * psi
    with_all = excess[drawn].sum(axis=1) - (excess * psi).sum()
    with_itself = n_m - 2 * psi[drawn].sum(axis=1) + (psi**2).sum()
    products = (with_all - with_itself) / (n - 1) / n_m
    margin = 4 * products.std(ddof=1) / np.sqrt(n)
    drift, low, high = np.sqrt(np.maximum(products.mean() + np.array([0, -margin, margin]), 0))
    distance = cells["distance"].take(drawn.ravel()).mean()
    return {"drift": drift, "drift_low": low, "drift_high": high, "distance": distance}
