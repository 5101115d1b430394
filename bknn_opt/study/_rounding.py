"""What exact balance buys and what it costs, measured by many draws on the user's data."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import joblib
import numpy as np
import pandas as pd

from bknn_opt._api import calibrate_or_raise
from bknn_opt._checks import Names, several, whole_number
from bknn_opt._compute.parallel import on_workers
from bknn_opt._compute.random import substream
from bknn_opt._engine.records import Calibrated
from bknn_opt._engine.run import calibrate_all
from bknn_opt._results.base import Result, warn
from bknn_opt._step import Step
from bknn_opt._survey.build import build_survey
from bknn_opt._survey.groups import constraints_of
from bknn_opt._survey.survey import Survey
from bknn_opt._wording import counted, free_name
from bknn_opt.errors import ImbalanceWarning, InputError
from bknn_opt.study import _rounding_frontier, _rounding_plots
from bknn_opt.study._rounding_advice import advise, figure, on_smaller_k, setting
from bknn_opt.study._rounding_budget import Clock, Share, draw_within, shares
from bknn_opt.study._rounding_rows import measure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = ["method", "draws", "imbalance", "variance", "variance_se", "bias", "bias_se", "departure"]
# Claims on the time, where that of a method that repairs is 1.
_QUICK = {"cube, LP": 0.4, "cube, drop": 0.25, "independent": 0.15}
_LOTTERY = 2.0
_FRONTIER = 2.0
_OWN = 1.3  # times as much at the user's own setting


@dataclass(frozen=True, eq=False, repr=False)
class RoundingStudy(Result):
    """The result of `rounding`."""

    table: pd.DataFrame
    """A row per `target`, `k`, `class_size` and `method`. The manual explains each column."""
    seed: int
    """The `rng` that reproduces the draws. How many fit into the time limit may vary."""
    frontier: pd.DataFrame
    """A row per `target`, `k`, `class_size` and `price`: the lottery that has the least
    `squared_gap` + `price` · `departure`, with its `imbalance`, `variance` and `bias`. The first
    has no price, and follows ψ. `proved` says that no way of drawing donors does better."""
    notes: tuple[str, ...]
    """Where there is no frontier or only part of one, and whether the time limit was kept."""
    _flags: pd.Series  # beside the table; a spreadsheet would take them for formulas

    def plot(self, target: Any = None) -> Figure:
        """The frontier as a curve and the methods as points, for the first or one target."""
        return _rounding_plots.tradeoff(self._of(target), self._of(target, self.frontier))

    def figures(self, target: Any = None) -> dict[str, Figure]:
        """That picture as "tradeoff", and a plot for each measure under its column's name."""
        return _rounding_plots.each_measure(self._of(target)) | {"tradeoff": self.plot(target)}

    @property
    def recommendations(self) -> pd.DataFrame:
        """For each target and setting, the `method` to use at `use_k`, the `reason`, and the
        `flags`. A setting that does not beat the k that `impute` chooses is referred to that k.
        `best` marks each target's one advice."""
        advice = [advise(settings) for settings in self._settings()]
        rows = [row for same_setting in zip(*advice, strict=True) for row in same_setting]
        return pd.DataFrame(rows).astype({"class_size": "Int64"})

    def summary(self) -> str:
        """The main columns of the table, and the one piece of advice for each target."""
        lines = ["Rounding study. A Monte Carlo error (se) of 0 marks a computed figure."]
        targets = self._settings()
        for settings in targets:
            for rows in settings:
                lines += _described(rows)
        lines += ["", *self.notes, on_smaller_k(targets[0]), f"Seed: {self.seed}"]
        best = [row for settings in targets for row in advise(settings) if row["best"]]
        if len({row["flags"] for row in best}) > 1:
            lines.append("One donor gives all targets, so follow the one that matters most.")
        for row in best:
            k = ", at the k that impute chooses" if row["use_k"] == "auto" else ""
            lines.append(f"\nAdvice for {row['target']}{k}. {row['reason']}")
            lines.append(f"Add to bknn impute: {row['flags']}")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return self._main_table().to_html(index=False, border=0, na_rep="")

    def _main_table(self) -> pd.DataFrame:
        return self.table

    def _settings(self) -> list[list[pd.DataFrame]]:
        """For each target, the rows of each setting."""
        targets = self.table.assign(flags=self._flags).groupby("target", sort=False)
        return [_rounding_plots.by_setting(rows) for _, rows in targets]

    def _of(self, target: Any, table: pd.DataFrame | None = None) -> pd.DataFrame:
        targets = self.table["target"].tolist()
        if target is not None and target not in targets:
            raise InputError(f"{target!r} is not a target of this study.")
        if target is None:
            target = targets[0]
        table = self.table if table is None else table
        return table.loc[[each == target for each in table["target"]]]


def _described(rows: pd.DataFrame) -> list[str]:
    first = rows.iloc[0]
    classes = counted(first["classes"], "class", "classes")
    lines = [
        f"\n{first['target']}, {setting(first)}: {classes}, {first['relaxed']} infeasible",
        rows[_SHOWN].to_string(index=False, na_rep="", float_format=figure),
    ]
    if len(unproved := rows[rows["proved"] < 1]):
        limits = "; ".join(f"{row.method}: {row.work_limit:g}" for row in unproved.itertuples())
        lines.append(
            f"Not proved best in every class, so a higher work limit may help. It was: {limits}."
        )
    slow = rows[rows["drift"].isna()]
    timed = slow[slow["seconds"].notna()]
    if len(timed):
        times = "; ".join(f"{row.method}: {row.seconds:.2g} s" for row in timed.itertuples())
        lines.append(f"Too slow for the time limit to show a variance. A draw takes: {times}.")
    if untried := slow["method"][slow["seconds"].isna()].tolist():
        lines.append(f"The time limit left no room for: {'; '.join(untried)}.")
    return lines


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
    """Compare the selections with each other, and with the best that any draw could do.

    They are independent draws, the cube's two landings, the lottery, "auto" and exact selection.

    Args:
        data: The survey, with its missing values.
        target: Column(s) to fill.
        auxiliaries: Column(s) that define distance and are balanced.
        k: One or more values of k. `"auto"`, the k that `impute` would choose, is always added.
        class_sizes: For each number, the classes are split at random into parts with about that
            many recipients. `None` stands for the classes as they are, which are always studied
            at `"auto"`.
        tolerances: One exact selection is tried for each.
        draws: The most for each method and setting.
        time_limit: Seconds for the whole call, except compiling in a first run. A method that is
            too slow for ten draws shows no variance or bias. `None` makes every draw.
        work_limit: As in `impute`. The lottery and exact selection may get less, to fit the time.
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
    clock = Clock.of(time_limit)
    given: dict[str, Any] = {
        "on_infeasible": on_infeasible,
        "work_limit": work_limit,
        "n_jobs": n_jobs,
    }
    with clock.watching():
        survey = build_survey(data, Step(target, auxiliaries, rng=rng, **given, **options))
        if not survey.active:
            raise InputError("Nothing is missing, so there are no draws to study.")
        methods = _methods(survey.step, tolerances)
        settings = _calibrated(survey, k, class_sizes)
    if any(not record.feasible for each in settings for record in each.plan.records):
        message = "Some classes cannot be balanced; the column 'relaxed' counts them."
        warn([ImbalanceWarning(message)])

    tasks = _in_order(settings, methods)
    claims = [_claims(settings[place], name) for place, name in tasks]
    every_claim = [each for claim in claims for each in claim]
    parts = iter(shares(clock, every_claim, joblib.effective_n_jobs(n_jobs)))
    work = [
        (settings[place], name, methods[name], draws, *(next(parts) for _ in claim))
        for (place, name), claim in zip(tasks, claims, strict=True)
    ]
    done = dict(zip(tasks, on_workers(_run, work, n_jobs, "Rounding study"), strict=True))

    found = [done[place, name] for place in range(len(settings)) for name in methods]
    table = pd.DataFrame([row for each in found for row in each.rows])
    table = table.astype({"class_size": "Int64"})
    points = [row for each in found for row in each.frontier]
    frontier = pd.DataFrame(points, columns=_rounding_frontier.COLUMNS)
    frontier = frontier.astype({"class_size": "Int64", "proved": bool})
    notes = (*(each.note for each in found if each.note), *clock.remarks())
    return RoundingStudy(table.drop(columns="flags"), survey.seed, frontier, notes, table["flags"])


class _Setting(NamedTuple):
    plan: Calibrated
    size: int | None  # of the random parts that the classes were split into

    @property
    def is_own(self) -> bool:
        """Whether it is what `impute` would do with the user's options."""
        return self.size is None and self.plan.survey.step.k == "auto"


class _Measured(NamedTuple):
    rows: list[dict[str, Any]]
    frontier: list[dict[str, Any]]
    note: str | None


def _methods(step: Step, tolerances: Any) -> dict[str, dict[str, Any]]:
    """Each method's name, and its changes to the step."""
    methods: dict[str, dict[str, Any]] = {
        "independent": {"selection": "independent"},
        "cube, drop": {"selection": "cube", "landing": "drop"},
        "cube, LP": {"selection": "cube"},
        "lottery": {"selection": "lottery"},
        "auto": {"selection": "auto", "work_limit": Step.work_limit},
    }
    if constraints_of(step):  # independent draws would break a cap
        del methods["independent"]
    for asked in several("tolerances", tolerances):
        tolerance = step.but(tolerance=asked).tolerance
        methods[f"exact, {tolerance:g}"] = {"selection": "exact", "tolerance": tolerance}
    return methods


def _calibrated(survey: Survey, k: Any, class_sizes: Any) -> list[_Setting]:
    """The settings that were asked for, and then those at the k that `impute` would choose."""
    ks = [survey.step.but(k=each).k for each in several("k", k)] or ["auto"]
    sizes = [
        None if size is None else whole_number("class_sizes", size)
        for size in several("class_sizes", class_sizes) or (None,)
    ]
    splits = {size: survey if size is None else _split(survey, size) for size in [*sizes, None]}
    asked = [(size, each) for size in sizes for each in ks]
    settings = []
    for size, each in dict.fromkeys([*asked, *((size, "auto") for size in splits)]):
        varied = replace(splits[size], step=splits[size].step.but(k=each, n_jobs=1))
        if (size, each) in asked:
            plan = calibrate_or_raise(varied)
        else:  # a setting that the user did not ask for must not stop the study
            relaxed = replace(varied, step=varied.step.but(on_infeasible="relax"))
            plan = calibrate_all(varied) or calibrate_or_raise(relaxed)
        settings.append(_Setting(plan, size))
    return settings


def _in_order(settings: list[_Setting], methods: Iterable[str]) -> list[tuple[int, str]]:
    """Each setting's place with each method's name, in the order in which they run.

    The quick methods come first, so that the others get what they leave. Among those others the
    user's own setting goes first, since the advice rests on it.
    """
    places = sorted(range(len(settings)), key=lambda place: not settings[place].is_own)
    quick = [name for name in _QUICK if name in methods]
    slow = [name for name in methods if name not in _QUICK]
    tasks = [(place, name) for name in quick for place in places]
    return tasks + [(place, name) for place in places for name in slow]


def _claims(chosen: _Setting, name: str) -> list[float]:
    """A task's weights in sharing out the time. The lottery has a second, for its frontier."""
    claims = [_LOTTERY, _FRONTIER] if name == "lottery" else [_QUICK.get(name, 1.0)]
    return [each * (_OWN if chosen.is_own else 1) for each in claims]


def _run(
    chosen: _Setting,
    name: str,
    changes: dict[str, Any],
    most: int,
    share: Share,
    for_frontier: Share | None = None,
) -> _Measured:
    """One method in one setting, from at most so many draws."""
    plan = chosen.plan
    # One seed for all methods, so that each exact draw starts from the LP landing's draw.
    asked = plan.survey.step.but(rng=substream(plan.survey.seed, "study"), **changes)
    essential = chosen.is_own and name == "cube, LP"
    with share.clock.watching():
        step, runs, seconds = draw_within(plan, asked, most, share, essential)
        keys = {"k": step.k, "class_size": chosen.size, "method": name}
        figures = zip(step.target, measure(plan, step, changes, runs, most), strict=True)
        rows = [{"target": target} | keys | row | {"seconds": seconds} for target, row in figures]
        if for_frontier is None:
            return _Measured(rows, [], None)
        points, remark = _rounding_frontier.trace(plan, runs, rows, asked.work_limit, for_frontier)
    return _Measured(rows, points, remark and f"At {setting(pd.Series(rows[0]))}: {remark}")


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
