"""What exact balance buys and what it costs, measured by many draws on the user's data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import joblib
import numpy as np
import pandas as pd

from bknn_opt._api import calibrate_or_raise
from bknn_opt._checks import Names, not_negative, several, whole_number
from bknn_opt._compute.parallel import on_workers
from bknn_opt._compute.random import substream
from bknn_opt._results.base import Result, warn
from bknn_opt._step import Step
from bknn_opt._survey.build import build_survey
from bknn_opt._survey.groups import constraints_of
from bknn_opt._survey.survey import Survey
from bknn_opt._wording import counted, free_name, number
from bknn_opt.errors import ImbalanceWarning, InputError
from bknn_opt.study import _rounding_plots
from bknn_opt.study._rounding_rows import FEWEST, measure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = ["method", "draws", "imbalance", "variance", "variance_se", "bias", "bias_se", "drift"]
_SETTING = ["target", "k", "class_size"]
_LOTTERY_WORK = 0.6  # of a method's seconds, so that some are left for drawing
_WORTH = 0.8  # to be recommended, a slower method must cut the variance to this share
_WORTH_BIAS = 0.5  # and one that departs from ψ must cut the mean squared error to this share


@dataclass(frozen=True, eq=False, repr=False)
class RoundingStudy(Result):
    """The result of `rounding`."""

    table: pd.DataFrame
    """A row per `target`, `k`, `class_size` and `method`. The manual explains each column."""
    seed: int
    """The `rng` that reproduces the draws. How many fit into the time limit may vary."""
    _flags: pd.Series | None = None  # beside the table; a spreadsheet would take them for formulas

    def plot(self, target: Any = None) -> Figure:
        """The frontier, variance against departure from ψ, for the first or one target."""
        return _rounding_plots.frontier(self._of(target))

    def figures(self, target: Any = None) -> dict[str, Figure]:
        """That picture as "tradeoff", and a plot for each measure under its column's name."""
        return _rounding_plots.each_measure(self._of(target)) | {"tradeoff": self.plot(target)}

    @property
    def recommendations(self) -> pd.DataFrame:
        """For each target and setting, the `method` to use, the `reason`, and its `flags`."""
        rows = [(*key, *recommend(rows)) for key, rows in self._settings()]
        return pd.DataFrame(rows, columns=[*_SETTING, "method", "reason", "flags"])

    def summary(self) -> str:
        """The main columns of the table, and what they speak for."""
        lines = ["Rounding study. A Monte Carlo error (se) of 0 marks a computed figure."]
        for _, rows in self._settings():
            first = rows.iloc[0]
            _, reason, flags = recommend(rows)
            lines += [
                f"\n{first['target']}, {_rounding_plots.setting(first)}: "
                f"{counted(first['classes'], 'class', 'classes')}, {first['relaxed']} infeasible",
                rows[_SHOWN].to_string(index=False, na_rep="", float_format=_figure),
            ]
            slow = rows[rows["drift"].isna()]
            if len(slow):
                times = "; ".join(f"{r.method}: {r.seconds:.2g} s" for r in slow.itertuples())
                lines.append(
                    f"Too slow for the time limit to show a variance. A draw takes: {times}."
                )
            lines += [reason, f"Add to bknn impute: {flags}"]
        return "\n".join([*lines, f"\nSeed: {self.seed}"])

    def _repr_html_(self) -> str:
        return self._main_table().to_html(index=False, border=0, na_rep="")

    def _main_table(self) -> pd.DataFrame:
        return self.table

    def _settings(self) -> Any:
        return self.table.assign(flags=self._flags).groupby(_SETTING, sort=False, dropna=False)

    def _of(self, target: Any) -> pd.DataFrame:
        targets = self.table["target"].tolist()
        if target is not None and target not in targets:
            raise InputError(f"{target!r} is not a target of this study.")
        if target is None:
            target = targets[0]
        return self.table[[each == target for each in targets]]


def recommend(rows: pd.DataFrame) -> tuple[str, str, str]:
    """For one target and setting: the method, the reason, and the flags."""
    rows = rows.set_index("method")
    numeric = rows["variance"].notna().any()
    column = "variance" if numeric else "imbalance"
    what = "the total's variance" if numeric else "the mean imbalance"
    cube = rows.loc["cube, LP", column]
    lottery = rows.loc["lottery", column]
    name = "lottery" if lottery < _WORTH * cube else "cube, LP"
    before = _figure(cube)
    after = _figure(lottery)
    reason = f"Use the cube: it has no bias, and {what} is {before}, or {after} by lottery."
    if name == "lottery":
        reason = f"Use the lottery: it has no bias, and cuts {what} from {before} to {after}."
    exact = rows[rows["tolerance"].notna() & (rows["draws"] >= FEWEST)]
    bias = exact["bias"].abs() + 2 * exact["bias_se"]
    error = (exact["variance"] + 2 * exact["variance_se"] + bias**2).dropna()
    if len(error) and error.min() < _WORTH_BIAS * min(cube, lottery):
        name = str(error.idxmin())
        reason = (
            "Use exact selection if the total matters most: its variance and squared bias sum to "
            f"at most {number(error.min())}, against {number(min(cube, lottery))} without bias. "
            "Donors then depart from ψ."
        )
    return name, reason, str(rows.loc[name, "flags"])


def _figure(value: float) -> str:
    return number(float(f"{value:.3g}"))


def rounding(
    data: pd.DataFrame,
    target: Names,
    auxiliaries: Names,
    *,
    k: int | str | Sequence[int | str] = 10,
    class_sizes: int | Sequence[int | None] | None = None,
    tolerances: float | Sequence[float] = (0.01, 0.001, 0.0),
    draws: int = 200,
    time_limit: float | None = 20.0,
    work_limit: float = 0.5,
    on_infeasible: str = "relax",
    n_jobs: int | None = None,
    rng: Any = None,
    **options: Any,
) -> RoundingStudy:
    """Compare the selections: independent, the cube's landings, the lottery, "auto" and exact.

    Args:
        data: The survey, with its missing values.
        target: Column(s) to fill.
        auxiliaries: Column(s) that define distance and are balanced.
        k: One or more values of k. `"auto"` is the k that `impute` would choose.
        class_sizes: For each number, the classes are split at random into parts with about that
            many recipients. `None` stands for the classes as they are.
        tolerances: One exact selection is tried for each.
        draws: The most for each method and setting.
        time_limit: Seconds for all the draws, shared evenly among the slow methods. A method that
            is too slow for ten draws shows no variance or bias. `None` makes every draw.
        work_limit: As in `impute`. With many classes, the lottery gets less, to fit the time.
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
    total = np.inf if time_limit is None else not_negative("time_limit", time_limit)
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
        "cube, LP": {"selection": "cube"},
        "lottery": {"selection": "lottery"},
        "auto": {"selection": "auto", "work_limit": Step.work_limit},
    }
    if constraints_of(survey.step):  # independent draws would break a cap
        del methods["independent"]
    for asked in several("tolerances", tolerances):
        tolerance = survey.step.but(tolerance=asked).tolerance
        methods[f"exact, {tolerance:g}"] = {"selection": "exact", "tolerance": tolerance}

    plans = []
    for size in several("class_sizes", class_sizes) or (None,):
        split = survey if size is None else _split(survey, whole_number("class_sizes", size))
        for each in several("k", k) or ("auto",):
            varied = replace(split, step=split.step.but(k=each, n_jobs=1))
            plans.append((calibrate_or_raise(varied), size))
    if any(not each.feasible for plan, _ in plans for each in plan.records):
        message = "Some classes cannot be balanced; the column 'relaxed' counts them."
        warn([ImbalanceWarning(message)])
    slow = len(methods.keys() - {"independent", "cube, drop", "cube, LP"})  # they share the time
    workers = min(joblib.effective_n_jobs(n_jobs), slow)
    seconds = total * workers / len(plans) / slow
    work = []
    for plan, size in plans:
        affordable = float(f"{max(_LOTTERY_WORK * seconds / len(plan.records), 0.01):.1g}")
        lottery = methods["lottery"] | {"work_limit": min(survey.step.work_limit, affordable)}
        for name, changes in (methods | {"lottery": lottery}).items():
            work.append((plan, size, name, changes, draws, seconds))
    rows = on_workers(measure, work, n_jobs, "Rounding study")
    table = pd.DataFrame([row for some in rows for row in some]).astype({"class_size": "Int64"})
    return RoundingStudy(table.drop(columns="flags"), survey.seed, table["flags"])


def _split(survey: Survey, size: int) -> Survey:
    """Split each class at random into parts, with the donors and the other rows spread evenly."""
    rng = np.random.default_rng(substream(survey.seed, size))
    part = np.zeros(len(survey.roles.d))
    for group in survey.active:
        own = group.rows[: len(group.rows) - group.borrowed]
        is_donor = survey.roles.may_donate(own, slice(None))
        parts = max(1, min(round(len(group.recipients) / size), is_donor.sum()))
        first = part.max() + 1
        for rows in (own[is_donor], own[~is_donor]):
            part[rng.permutation(rows)] = first + np.arange(len(rows)) % parts
    data = survey.data.copy()
    name = free_name("part", survey.data.columns)
    data[name] = part
    return build_survey(data, survey.step.but(classes=name, merge=(), rng=survey.seed))
