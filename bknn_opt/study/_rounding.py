"""What exact balance buys and what it costs, measured by many draws on the user's data."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bknn_opt._api import calibrate_or_raise
from bknn_opt._checks import Names, several, whole_number
from bknn_opt._compute.parallel import on_workers
from bknn_opt._compute.random import substream
from bknn_opt._engine import run as engine
from bknn_opt._engine.records import Calibrated
from bknn_opt._results.base import Result, record_of, warn
from bknn_opt._results.draws import Draws
from bknn_opt._results.plan import Plan
from bknn_opt._selection.methods import method_of
from bknn_opt._step import Step
from bknn_opt._survey.build import build_survey
from bknn_opt._survey.survey import Survey
from bknn_opt._wording import counted, free_name, number
from bknn_opt.errors import ImbalanceWarning, InputError
from bknn_opt.study import _rounding_plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BALANCED = ("feasible", "overall")
_SHOWN = ["method", "imbalance", "variance", "rounding_share", "bias", "bias_se", "drift"]


@dataclass(frozen=True, eq=False, repr=False)
class RoundingStudy(Result):
    """The result of `rounding`."""

    table: pd.DataFrame
    """A row per `target`, `k`, `class_size` and `method`. The manual explains each column."""
    seed: int
    """The `rng` that reproduces the study, its times aside."""

    def plot(self, target: Any = None) -> Figure:
        """One picture of what exact balance buys and what it costs, for the first or one target."""
        return _rounding_plots.tradeoff(self._of(target))

    def figures(self, target: Any = None) -> dict[str, Figure]:
        """That picture as "tradeoff", and a plot for each measure under its column's name."""
        return _rounding_plots.each_measure(self._of(target)) | {"tradeoff": self.plot(target)}

    def summary(self) -> str:
        """The main columns of the table."""
        lines = [f"Rounding study, {counted(self.table['draws'].iloc[0], 'draw')} a method"]
        for _, rows in self.table.groupby(["target", "k", "class_size"], sort=False, dropna=False):
            first = rows.iloc[0]
            lines += [
                f"\n{first['target']}, {_rounding_plots.setting(first)}: "
                f"{counted(first['classes'], 'class', 'classes')}, {first['relaxed']} infeasible",
                rows[_SHOWN].to_string(index=False, na_rep="", float_format=number),
            ]
        return "\n".join([*lines, f"\nSeed: {self.seed}"])

    def _repr_html_(self) -> str:
        return self._main_table().to_html(index=False, border=0, na_rep="")

    def _main_table(self) -> pd.DataFrame:
        return self.table

    def _of(self, target: Any) -> pd.DataFrame:
        targets = self.table["target"].tolist()
        if target is not None and target not in targets:
            raise InputError(f"{target!r} is not a target of this study.")
        return self.table[[each == (targets[0] if target is None else target) for each in targets]]


def rounding(
    data: pd.DataFrame,
    target: Names,
    auxiliaries: Names,
    *,
    k: int | str | Sequence[int | str] = 10,
    class_sizes: int | Sequence[int | None] | None = None,
    tolerances: float | Sequence[float] = (0.01, 0.001, 0.0),
    draws: int = 200,
    work_limit: float = 0.5,
    on_infeasible: str = "relax",
    n_jobs: int | None = None,
    rng: Any = None,
    **options: Any,
) -> RoundingStudy:
    """Compare independent draws, the cube with each landing, and exact selection.

    Args:
        data: The survey, with its gaps.
        target: Column(s) to fill.
        auxiliaries: Column(s) that define distance and are balanced.
        k: One or more values of k.
        class_sizes: For each number, the classes are split at random into parts with about that
            many recipients. `None` stands for the classes as they are.
        tolerances: One exact selection is tried for each.
        draws: For each method and setting.
        work_limit: As in `impute`.
        on_infeasible: As in `impute`. Small classes are often infeasible, so the default relaxes.
        n_jobs: Workers that share the methods and settings, through joblib.
        rng: As in `impute`.
        **options: Any other option of `calibrate`, such as `weights` or `classes`.

    Examples:
        >>> study = bk.study.rounding(bk.datasets.example(), "RMT85", "P85", draws=5, rng=1)
        >>> study.table["method"].tolist()[:3]
        ['independent', 'cube, drop', 'cube, LP']
    """
    draws = whole_number("draws", draws, 2)
    given: dict[str, Any] = {
        "on_infeasible": on_infeasible,
        "work_limit": work_limit,
        "n_jobs": n_jobs,
    }
    survey = build_survey(data, Step(target, auxiliaries, rng=rng, **given, **options))
    if not survey.active:
        raise InputError("Nothing is missing, so there are no draws to study.")
    methods: dict[str, dict[str, Any]] = {
        "independent": {"selection": "independent"},
        "cube, drop": {"selection": "cube", "landing": "drop"},
        "cube, LP": {"selection": "cube", "landing": "lp"},
    }
    for asked in several("tolerances", tolerances):
        tolerance = survey.step.but(tolerance=asked).tolerance
        methods[f"exact, {tolerance:g}"] = {"selection": "exact", "tolerance": tolerance}

    plans = []
    for size in several("class_sizes", class_sizes) or (None,):
        split = survey if size is None else _split(survey, whole_number("class_sizes", size))
        for each in several("k", k) or ("auto",):
            varied = replace(split, step=split.step.but(k=each, n_jobs=1))
            plans.append((calibrate_or_raise(varied), size))
    if any(each.status not in _BALANCED for plan, _ in plans for each in plan.records):
        message = "Some classes cannot be balanced; the column 'relaxed' counts them."
        warn([ImbalanceWarning(message)])
    work = [(*each, name, changes, draws) for each in plans for name, changes in methods.items()]
    rows = on_workers(_measure, work, n_jobs, "Rounding study")
    table = pd.DataFrame([row for some in rows for row in some]).astype({"class_size": "Int64"})
    return RoundingStudy(table, survey.seed)


def _split(survey: Survey, size: int) -> Survey:
    """Deal each class's recipients, and then its other rows, evenly into parts."""
    rng, part = np.random.default_rng(substream(survey.seed, size)), np.zeros(len(survey.d))
    for group in survey.active:
        own = group.rows[: len(group.rows) - group.borrowed]
        gives = survey.may_donate(own, slice(None))
        parts = max(1, min(round(len(group.recipients) / size), gives.sum()))
        first = part.max() + 1
        for rows in (own[gives], own[~gives]):
            part[rng.permutation(rows)] = first + np.arange(len(rows)) % parts
    data, name = survey.data.copy(), free_name("part", survey.data.columns)
    data[name] = part
    return build_survey(data, survey.step.but(classes=name, merge=(), rng=survey.seed))


def _measure(
    plan: Calibrated, size: int | None, method: str, changes: dict[str, Any], n: int
) -> list[dict[str, Any]]:
    # One seed for all methods, so that each exact draw starts from the LP landing's draw.
    step = plan.survey.step.but(rng=substream(plan.survey.seed, "study"), **changes)
    engine.draw(plan, step)  # so that loading the kernels and the solver is not timed
    start = time.perf_counter()
    draws = Draws(engine.draw(plan, step, n), Plan(plan))
    seconds = (time.perf_counter() - start) / n
    classes, exact = draws.classes, method_of(step).insists
    setting = {
        "k": step.k,
        "class_size": size,
        "method": method,
        "tolerance": step.tolerance if exact else np.nan,
        "draws": n,
        "classes": len(plan.records),
        "relaxed": sum(each.status not in _BALANCED for each in plan.records),
        "imbalance": classes["gap_after"].mean(),
    }
    costs = _drift_and_distance(draws) | {
        "changed": classes["changed"].sum() / n,
        "met": (classes["outcome"] == "met").mean() if exact else np.nan,
        "proved": float(classes["proved"].mean()) if exact else np.nan,
        "seconds": seconds,
    }
    return [{"target": name} | setting | total | costs for name, total in _totals(draws)]


def _totals(draws: Draws) -> Iterator[tuple[Any, dict[str, float]]]:
    run, n = record_of(draws)[0], len(draws)
    survey = run.survey
    fractional = draws.plan.probabilities
    recipient, donor = (fractional[name].to_numpy() for name in ("recipient_row", "donor_row"))
    for name in survey.step.target:
        names = ("expected", "variance", "variance_se", "rounding_share", "bias", "bias_se")
        found = dict.fromkeys(names, np.nan)
        if name in survey.numeric:
            y, totals = survey.numeric[name], draws.totals[name].to_numpy()
            weight = survey.d[recipient] * fractional["probability"].to_numpy()
            imputed = (weight * y[donor])[survey.lacking(name)[recipient]].sum()
            expected = np.nansum((survey.d * y)[survey.scope]) + imputed
            squares, parts = (totals - totals.mean()) ** 2, draws.variance.loc[name]
            split = run.step.selection == "cube" and parts["total"] > 0
            found = {
                "expected": expected,
                "variance": totals.var(ddof=1),
                "variance_se": squares.std(ddof=1) / np.sqrt(n),
                "rounding_share": parts["landing"] / parts["total"] if split else np.nan,
                "bias": totals.mean() - expected,
                "bias_se": totals.std(ddof=1) / np.sqrt(n),
            }
        yield name, found


def _drift_and_distance(draws: Draws) -> dict[str, float]:
    """Drift is the root of the mean over recipients of Σ_i (P(i is drawn) - psi_ij)².

    Two different draws are independent, so the product of their (phi - psi) is unbiased for that
    square, with no sampling noise in it. The jackknife gives its error.
    """
    runs, cells = record_of(draws), draws.plan.probabilities
    survey, donors = runs[0].survey, np.array([run.donors for run in runs])
    n, n_m = donors.shape
    size, psi = len(survey.d), cells["probability"].to_numpy()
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
