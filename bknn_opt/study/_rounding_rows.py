"""One method's rows in a rounding study. What can be computed is not simulated."""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._engine.records import Calibrated, Run
from bknn_opt._engine.run import sampling_problem
from bknn_opt._problem import Cells
from bknn_opt._results.base import record_of
from bknn_opt._results.imputation import Draws, Plan
from bknn_opt._selection.methods import method_of
from bknn_opt._step import Step
from bknn_opt._wording import flag_for
from bknn_opt.study._rounding_budget import FEWEST, follows_psi

_SMALL = 300  # recipients; among more, the others can make up for any one donor
_DEPARTURE = ("departure", "departure_low", "departure_high")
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
    plan: Calibrated, step: Step, changes: dict[str, Any], runs: list[Run], most: int
) -> list[dict[str, Any]]:
    """A row for each target, from the `runs` of a step that has these `changes` to the user's."""
    method = method_of(step)
    ks = [each.k for each in plan.records]
    donors = np.concatenate([1 / (each.psi**2).sum(axis=1) for each in plan.records])
    row: dict[str, Any] = {
        "tolerance": step.tolerance if method.insists else np.nan,
        "draws": len(runs),
        "classes": len(plan.records),
        "relaxed": sum(not each.feasible for each in plan.records),
        **dict.fromkeys(_FIGURES, np.nan),
        "k_least": min(ks),
        "k_most": max(ks),
        "recipients": len(plan.survey.recipients),
        "computed": False,
        **dict.fromkeys((*_DEPARTURE, "squared_gap", "squared_gap_se"), np.nan),
        "effective_donors": donors.mean(),
        "work_limit": getattr(method, "work_limit", np.nan),
        "flags": _flags(plan, step, changes),
    }
    if not runs:
        return [row for _ in step.target]
    follows = follows_psi(plan, step)
    draws = Draws(runs, Plan(plan))
    classes = draws.classes
    selected = [record.selected for run in runs for record in run.balanced]
    lotteries = [each.lottery for each in selected if each.lottery]
    exact_lotteries = bool(lotteries) and all(each.exact for each in lotteries)
    computed = step.selection == "independent" or exact_lotteries
    row |= {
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
        row |= dict.fromkeys(("drift", "drift_low", "drift_high", *_DEPARTURE), 0.0)
        row["distance"] = (cells["distance"] * cells["probability"]).sum() / len(runs[0].donors)
    elif len(runs) < min(FEWEST, most):
        return [row for _ in step.target]
    else:
        row |= _drift_and_distance(draws) | _departure(runs)
    row |= _squared_gap(runs, computed)
    return [row | _total(draws, t, computed) for t in step.target]


def _flags(plan: Calibrated, step: Step, changes: dict[str, Any]) -> str:
    options = {} if step.k == "auto" else {"k": step.k}
    if any(not each.feasible for each in plan.records):
        options["on_infeasible"] = step.on_infeasible
    options |= changes
    if hasattr(method_of(step), "work_limit"):
        options["work_limit"] = step.work_limit
    return " ".join(f"{flag_for(name)} {value}" for name, value in options.items())


def _squared_gap(runs: list[Run], computed: bool) -> dict[str, float]:
    """‖gap - gap(ψ)‖², averaged over the classes and the draws. It is what a lottery minimises."""
    survey = runs[0].survey
    squares = np.zeros(len(runs))
    for place, record in enumerate(runs[0].balanced):
        cells = record.group.extended.cells(record.donors)
        selected = [run.balanced[place].selected for run in runs]
        if runs[0].step.selection == "independent":
            squares += cells.covariance(record.psi, cells.d**2)[0].trace()
        elif record.selected.lottery and not sampling_problem(survey, record).cap_can_break:
            squares += [each.lottery.cost for each in selected if each.lottery]
        else:
            draws = np.array([each.draw.slots for each in selected])
            gaps = np.array([cells.gap_of_draw(slots) for slots in draws])
            squares += ((gaps - cells.gap(record.psi)) ** 2).sum(axis=1)
            if len(record.psi) <= _SMALL and not any(each.changed for each in selected):
                forced = _forced_squares(cells, record.psi)
                drawn = forced[np.arange(len(forced)), draws].sum(axis=1)
                squares += (forced * record.psi).sum() - drawn
    squares /= len(runs[0].balanced)
    error = 0.0 if computed else squares.std(ddof=1) / np.sqrt(len(runs))
    return {"squared_gap": max(squares.mean(), 0), "squared_gap_se": error}


def _forced_squares(cells: Cells, psi: np.ndarray) -> np.ndarray:
    """For each cell, the squared gap that it leaves whatever the other recipients' donors are.

    A rare, far donor can hold much of a small class's squared gap. Few draws would miss it, and
    show too small an error as well. Where donors follow ψ, this part is summed and not simulated.
    """
    v = cells.a() * cells.d[:, None, None]
    v -= np.einsum("jc,jcq->jq", psi, v)[:, None]
    v[psi == 0] = 0
    low = v.min(axis=1, keepdims=True)
    high = v.max(axis=1, keepdims=True)
    return ((v + np.clip(-v, low.sum(axis=0) - low, high.sum(axis=0) - high)) ** 2).sum(axis=2)


def _departure(runs: list[Run]) -> dict[str, float]:
    """The weighted mean over recipients of ½ Σ_i |P(i is drawn) - ψ_ij|, and its limits.

    The draw before a repair follows ψ, so P - ψ is the mean of what repairs add to a cell and take
    from it. That leaves far less noise than the frequencies would, but |noise| still counts as
    departure, so this estimate errs upwards. If each draw's changes take their signs from the
    other draws alone, it errs downwards. The figure is midway, and the limits lie two Monte Carlo
    errors beyond the two.
    """
    first = runs[0]
    selected = [[each.selected for each in run.balanced] for run in runs]
    after = np.array([np.concatenate([each.draw.slots for each in run]) for run in selected])
    before = np.array(
        [
            np.concatenate(
                [each.draw.slots if each.before is None else each.before for each in run]
            )
            for run in selected
        ]
    )
    d = np.concatenate([first.survey.roles.d[each.group.recipients] for each in first.balanced])
    k = max(each.k for each in first.balanced)
    draw, j = np.nonzero(after != before)
    gains = j * k + after[draw, j]
    loses = j * k + before[draw, j]
    net = np.bincount(gains, minlength=len(d) * k) - np.bincount(loses, minlength=len(d) * k)

    def by_draw(own: int) -> np.ndarray:
        signs = np.sign(net[gains] - own) - np.sign(net[loses] + own)
        return np.bincount(draw, signs * d[j] / d.sum() / 2, len(runs))

    upper = by_draw(0)
    lower = by_draw(1)
    margin = 2 * max(upper.std(ddof=1), lower.std(ddof=1)) / np.sqrt(len(runs))
    # In the lower estimate each draw counts twice: by its changes, and in the others' signs.
    low = lower.mean() - 2 * margin
    figures = (upper.mean() + lower.mean()) / 2, low, upper.mean() + margin
    return dict(zip(_DEPARTURE, np.clip(figures, 0, 1), strict=True))


def _total(draws: Draws, name: Hashable, computed: bool) -> dict[str, float]:
    runs = record_of(draws)
    n = len(draws)
    survey = runs[0].survey
    cells = draws.plan.probabilities
    if name not in survey.values.numeric:
        return {}
    recipient, donor = (cells[role].to_numpy() for role in ("recipient_row", "donor_row"))
    y = survey.values.numeric[name]
    weight = survey.roles.d[recipient] * cells["probability"].to_numpy()
    imputed = weight * survey.values.imputed(name, recipient, donor)
    expected = np.nansum((survey.roles.d * y)[survey.roles.scope]) + imputed.sum()
    # Each draw's path gives an unbiased variance, far less noisy than the spread of the totals.
    t = list(survey.values.numeric).index(name)
    method = method_of(runs[0].step)
    keeps = np.array([method.keeps_psi(len(each.psi), bool(each.cap)) for each in runs[0].balanced])
    paths = np.array([_flight_and_landing(run, t)[keeps].sum(axis=0) for run in runs])
    variances = paths.sum(axis=1)
    has_landing = runs[0].step.selection == "cube" and variances.any()
    found = {
        "expected": expected,
        "variance": variances.mean(),
        "variance_se": 0.0 if computed else variances.std(ddof=1) / np.sqrt(n),
        "rounding_share": paths[:, 1].sum() / variances.sum() if has_landing else np.nan,
        "bias": 0.0,
        "bias_se": 0.0,
    }
    if keeps.all():
        return found
    # The other classes are drawn independently, so each tells its own variance, even from a few
    # draws.
    totals = _imputed_totals(runs, name)[:, ~keeps]
    spreads = totals.var(axis=0, ddof=1)
    squares = (totals - totals.mean(axis=0)) ** 2
    # Few draws show no tails, so the error is at least that of normal totals.
    errors = np.maximum(squares.var(axis=0, ddof=1) / n, 2 * spreads**2 / (n - 1))
    repaired = [each.group.recipients for each in itertools.compress(runs[0].balanced, ~keeps)]
    return found | {
        "variance": found["variance"] + spreads.sum(),
        "variance_se": np.sqrt(found["variance_se"] ** 2 + errors.sum()),
        "bias": totals.sum(axis=1).mean()
        - imputed[np.isin(recipient, np.concatenate(repaired))].sum(),
        "bias_se": np.sqrt(spreads.sum() / n),
    }


def _flight_and_landing(run: Run, t: int) -> np.ndarray:
    """The variances that these two phases add to numeric target `t`, (classes, 2)."""
    draws = [each.selected.draw for each in run.balanced]
    return np.array([(each.flight[t], each.landing[t]) for each in draws])


def _imputed_totals(runs: list[Run], name: Hashable) -> np.ndarray:
    """The weighted sum of the imputed values, (draws, classes)."""
    survey = runs[0].survey
    rows = survey.recipients
    given = survey.values.imputed(name, rows, np.array([run.donors for run in runs]))
    starts = np.cumsum([0, *(len(each.psi) for each in runs[0].balanced[:-1])])
    return np.add.reduceat(given * survey.roles.d[rows], starts, axis=1)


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
