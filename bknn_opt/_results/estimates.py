"""Estimates as tables: a row, or a column of z, for each target, level and domain."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._checks import OptionError, matching
from bknn_opt._engine.records import Run
from bknn_opt._estimation.design import Design
from bknn_opt._estimation.domain import Domain
from bknn_opt._estimation.intervals import Measured, measure
from bknn_opt._estimation.outcomes import Outcome, has_total, outcome_of
from bknn_opt._estimation.quantiles import quantiles
from bknn_opt._estimation.replicates import read_replicates
from bknn_opt._estimation.request import Request
from bknn_opt._estimation.sampling import read_design
from bknn_opt._estimation.statistics import LINEAR, sample_of
from bknn_opt._messages import caveats
from bknn_opt._results.base import warn
from bknn_opt._table.columns import MISSING, Columns, as_numbers, group_rows
from bknn_opt._wording import counted, free_name, label_text, listed
from bknn_opt.errors import IncompleteDataWarning, InputError

_COLUMNS = ["estimate", "se", "low", "high", "naive_se", "imputed_share", "df"]


class Estimates:
    """From the runs that completed a table. Predictions are made once for each column."""

    def __init__(
        self,
        completed: pd.DataFrame,
        table: Columns,
        weights: Hashable,
        runs: Sequence[Run],
        scope_known: bool = True,
    ) -> None:
        self._scope_known = scope_known
        self._runs = runs
        self._weights = weights
        self._columns = table.over(completed)
        self._table = table
        self._columns.scope = table.scope
        self._d = np.where(table.scope, self._columns.weights(weights), 0.0)
        self._outcomes: dict[Hashable, Outcome] = {}

    def table(self, names: Sequence[Hashable], ask: Request) -> pd.DataFrame:
        design = self._design(names, ask)
        d = self._d
        lines = []
        unmeasured: dict[Hashable, dict[Any, np.ndarray]] = {}
        for outcomes, label, rows in self._domains(names, ask):
            first = outcomes[0]
            imputed = np.any([each.imputed[rows] for each in outcomes], axis=0)
            share = d[rows[imputed]].sum() / d[rows].sum()
            for key, (estimate, errors, domain) in self._measured(outcomes, design, rows, ask):
                lines.append(
                    (first.name, key[0], label, *key[1:], estimate, *errors[:4], share, errors.df)
                )
                if not domain.measurable:
                    unmeasured.setdefault(first.name, {})[label] = rows
        for name, domains in unmeasured.items():
            which = f" where {listed(ask.by)} is {listed(list(domains))}" if ask.by else ""
            named = self._columns.rows(np.sort(np.concatenate(list(domains.values()))))
            unit = "cluster" if ask.clusters or ask.replicates else "row"
            warn([caveats.no_interval(name, which, named, unit)])
        keys = [
            "target",
            "level",
            "domain",
            *["q"] * bool(ask.q),
            *["over"] * (ask.over is not None),
        ]
        table = pd.DataFrame(lines, columns=[*keys, *_COLUMNS])
        warn(caveats.of_table(table))
        return table

    def linearised(self, names: Sequence[Hashable], ask: Request) -> pd.DataFrame:
        columns: dict[str, np.ndarray] = {}
        for outcomes, label, rows in self._domains(names, ask):
            sample = sample_of(outcomes, self._d, rows)
            for place, level in enumerate(outcomes[0].levels):
                parts = ["z", outcomes[0].name, level, label if ask.by else None]
                name = "_".join(label_text(part) for part in parts if part is not None)
                columns[free_name(name, columns)] = z = np.zeros(len(self._d))
                weighted = LINEAR[ask.statistic](sample, place).weighted
                z[sample.window.rows] = weighted / np.where(sample.d, sample.d, 1.0)
        return pd.DataFrame(columns, index=self._columns.data.index)

    def _measured(
        self, outcomes: list[Outcome], design: Design, rows: np.ndarray, ask: Request
    ) -> Iterator[tuple[tuple[Any, ...], tuple[float, Measured, Domain]]]:
        """For each level or quantile: its labels, and its figures."""
        if ask.q:
            found = quantiles(outcomes[0], design, self._d, rows, ask.q, ask.level)
            yield from zip([(None, q) for q in ask.q], found, strict=True)
            return
        domain = (sample := sample_of(outcomes, self._d, rows)).domain(design)
        for place, level in enumerate(outcomes[0].levels):
            spread = LINEAR[ask.statistic](sample, place)
            over = [each.name for each in outcomes[1:]]
            errors = Measured(np.nan, np.nan, np.nan, np.nan, 0)
            if not np.isnan(spread.estimate):
                errors = measure(domain, spread, ask.level)
            yield (level, *over), (spread.estimate, errors, domain)

    def _design(self, names: Sequence[Hashable], ask: Request) -> Design:
        steps = [run.step for run in self._runs if {*names, ask.over} & set(run.step.target)]
        if ask.replicates:
            found = matching("replicates", ask.replicates, self._table.data.columns)
            found = [name for name in found if name != self._weights]
            given = ask.replicate_method, ask.replicate_scale, ask.fay
            d = self._columns.weights(self._weights)
            replicates = read_replicates(self._table, d, found, *given)
            warn(caveats.of_replicates(found, steps))
            return replicates
        clusters = ask.clusters or tuple(step.unit for step in steps if step.unit is not None)[:1]
        design = read_design(self._table, ask.strata, clusters, ask.fpc)
        right = 1.0 if ask.statistic == "total" else design.fraction[0]
        if ask.fpc is not None and self._weights is None and (design.fraction != right).any():
            raise InputError(
                f"{ask.fpc!r} says that this is a sample, but it was imputed without weights, so "
                f"the {ask.statistic} would be wrong. Impute with weights."
            )
        return design

    def _domains(
        self, names: Sequence[Hashable], ask: Request
    ) -> Iterator[tuple[list[Outcome], Any, np.ndarray]]:
        """Each outcome, and any denominator, with each domain's label and rows."""
        columns = self._columns
        over = [] if ask.over is None else [ask.over]
        domain, labels = group_rows(columns, ask.by, "by", gaps=MISSING)
        order = np.argsort(domain, kind="stable")
        members = np.split(order, np.bincount(domain + 1).cumsum()[:-1])[1:]
        warn(each for name in ask.by for each in caveats.of_domain(name, self._runs, self._d))
        names = self._estimable(names, bool(ask.q))
        if over and columns.finite(ask.over, "over") is None:
            raise OptionError("over", f"names {ask.over!r}, which does not hold numbers.")
        steps = (run.step for run in self._runs if {*names, *over} & set(run.step.target))
        if excluded := {row for step in steps for row in step.exclude}:
            left = counted(len(excluded), "excluded row")
            warn([IncompleteDataWarning(f"The estimates leave out {left}. Add them by hand.")])
        if not self._scope_known:
            self._warn_of_open_scope(names)
        below = [self._outcome(name) for name in over]
        for name in names:
            outcomes = [self._outcome(name), *below]
            self._refuse_split_units(outcomes, ask.by)
            asked = np.all([each.asked for each in outcomes], axis=0)
            for label, rows in zip(labels, members, strict=True):
                if len(inside := rows[asked[rows]]):
                    yield outcomes, label, inside

    def _warn_of_open_scope(self, names: Sequence[Hashable]) -> None:
        """A column that a step filled has that step's rows, whatever the scope was."""
        filled = {name for run in self._runs for name in run.step.target}
        if others := [name for name in names if name not in filled]:
            message = (
                f"The estimates of {listed(others)} cover all rows, but the run that wrote this "
                "job may have had a where, an exclude or weights that version 1 does not record. "
                "Set version = 2 in the job, and add a table [scope] that holds them, if any."
            )
            warn([IncompleteDataWarning(message)])

    def _estimable(self, names: Sequence[Hashable], ranked: bool) -> list[Hashable]:
        columns = self._columns
        why = caveats.no_quantile if ranked else caveats.no_total
        series = {name: columns.get(name, "columns")[columns.scope] for name in names}
        fit = [
            n
            for n, each in series.items()
            if (as_numbers(each) is not None if ranked else has_total(each))
        ]
        if not fit:
            raise InputError(why(names))
        if skipped := [name for name in names if name not in fit]:
            warn([IncompleteDataWarning(why(skipped))])
        return fit

    def _outcome(self, name: Hashable) -> Outcome:
        """After the warnings about it."""
        columns = self._columns
        if name not in self._outcomes:
            self._outcomes[name] = outcome_of(columns, name, self._runs)
        if not (outcome := self._outcomes[name]).parts:
            gaps = columns.missing(name) & ~columns.skipped(name)
            columns.refuse(
                name, gaps, "is still missing", "Complete it too, or estimate another column."
            )
        warn(each for part in outcome.parts for each in caveats.of_target(*part))
        warn(caveats.of_unserved(name, [run for run, _ in outcome.parts], outcome.asked))
        return outcome

    def _refuse_split_units(self, outcomes: list[Outcome], by: Sequence[Hashable]) -> None:
        """A unit's leader stands for it, which is right only for columns that its members share."""
        for outcome in outcomes:
            for units in (run.survey.units for run, _ in outcome.parts if run.survey.units):
                members = self._columns.over(self._columns.data)
                members.scope = units.leader >= 0
                advice = (
                    f"{outcome.name!r} counts once a unit. Use a column or domain of whole units."
                )
                for name in (*by, *(each.name for each in outcomes if each is not outcome)):
                    codes = pd.factorize(members.get(name, "a column"))[0]
                    members.refuse(
                        name, codes != codes[units.leader], "differs within a unit,", advice
                    )
