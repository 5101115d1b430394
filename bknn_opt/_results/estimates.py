"""Estimates as tables: a row, or a column of z, for each target, level and domain."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._checks import OptionError, one_of, several
from bknn_opt._engine.records import Run
from bknn_opt._estimation.domain import Domain
from bknn_opt._estimation.intervals import measure
from bknn_opt._estimation.linearised import carried_weights
from bknn_opt._estimation.outcomes import Outcome, has_total, outcome_of
from bknn_opt._estimation.sampling import read_design
from bknn_opt._estimation.statistics import STATISTICS
from bknn_opt._messages import caveats
from bknn_opt._results.base import warn
from bknn_opt._table.columns import MISSING, Columns, group_rows
from bknn_opt._wording import counted, free_name, label_text, listed
from bknn_opt.errors import IncompleteDataWarning, InputError

_COLUMNS = ["target", "level", "domain", "estimate", "se", "low", "high", "naive_se"]


class Estimates:
    """From the runs that completed a table. Predictions are made once for each column."""

    def __init__(
        self, completed: pd.DataFrame, table: Columns, weights: Hashable, runs: Sequence[Run]
    ) -> None:
        self._runs, self._weights, self._columns = runs, weights, table.over(completed)
        self._table, self._columns.scope = table, table.scope
        self._d = np.where(table.scope, self._columns.weights(weights), 0.0)
        self._outcomes: dict[Hashable, Outcome] = {}

    def table(
        self,
        names: Sequence[Hashable],
        statistic: str,
        strata: Any,
        clusters: Any,
        fpc: Any,
        by: Any,
        level: float,
    ) -> pd.DataFrame:
        if not isinstance(level, Real) or not 0 < level < 1:
            raise OptionError("level", f"must lie between 0 and 1, such as 0.95, not {level!r}.")
        by, clusters = several("by", by), several("clusters", clusters)
        clusters = clusters or self._units(names)[:1]
        estimate = STATISTICS[one_of("statistic", statistic, STATISTICS)]
        design = read_design(self._table, several("strata", strata), clusters, fpc)
        right = 1.0 if statistic == "total" else design.fraction[0]
        if fpc is not None and self._weights is None and (design.fraction != right).any():
            raise InputError(
                f"{fpc!r} says that this is a sample, but it was imputed without weights, so "
                f"the {statistic} would be wrong. Impute with weights."
            )
        rows, unmeasured = [], dict[Hashable, dict[Any, np.ndarray]]()
        for outcome, label, inside in self._domains(names, by):
            own = self._d * inside
            domain = Domain(design, own, carried_weights(outcome.donations, own))
            share = own[outcome.imputed].sum() / own.sum()
            for place, name in enumerate(outcome.levels):
                spread = estimate(outcome, place, self._d, inside)
                *errors, df = measure(domain, spread, float(level))
                rows.append((outcome.name, name, label, spread.estimate, *errors, share, df))
            if not domain.measurable:
                unmeasured.setdefault(outcome.name, {})[label] = domain.rows
        for name, domains in unmeasured.items():
            which = f" where {listed(by)} is {listed(list(domains))}" if by else ""
            named = self._columns.rows(np.sort(np.concatenate(list(domains.values()))))
            warn([caveats.no_interval(name, which, named, "cluster" if clusters else "row")])
        return pd.DataFrame(rows, columns=[*_COLUMNS, "imputed_share", "df"])

    def linearised(self, names: Sequence[Hashable], statistic: str, by: Any) -> pd.DataFrame:
        estimate, by = STATISTICS[one_of("statistic", statistic, STATISTICS)], several("by", by)
        columns: dict[str, np.ndarray] = {}
        for outcome, label, inside in self._domains(names, by):
            for place, level in enumerate(outcome.levels):
                parts = ["z", outcome.name, level, label if by else None]
                name = "_".join(label_text(part) for part in parts if part is not None)
                weighted = estimate(outcome, place, self._d, inside).weighted
                columns[free_name(name, columns)] = weighted / np.where(self._d, self._d, 1.0)
        return pd.DataFrame(columns, index=self._columns.data.index)

    def _units(self, names: Sequence[Hashable]) -> tuple[Hashable, ...]:
        steps = (run.step for run in self._runs if not set(names).isdisjoint(run.step.target))
        return tuple(step.unit for step in steps if step.unit is not None)

    def _domains(
        self, names: Sequence[Hashable], by: tuple[Hashable, ...]
    ) -> Iterator[tuple[Outcome, Any, np.ndarray]]:
        """Each outcome with each domain's label and rows, after the warnings about them."""
        columns = self._columns
        parts = [(run, t, name) for run in self._runs for t, name in enumerate(run.step.target)]
        for run, t, name in (part for part in parts if part[2] in by):
            advice = "These standard errors need domains that are observed. Use another column."
            columns.refuse(name, run.survey.lacks[:, t], "was imputed", advice)
        domain, labels = group_rows(columns, by, "by", gaps=MISSING)
        for run, _, name in parts:
            if by and name in names and (units := run.survey.units):
                members = columns.over(columns.data)
                members.scope = units.leader >= 0
                own = group_rows(members, by, "by", gaps=MISSING)[0]
                advice = f"{name!r} counts once for each unit, so use a domain of whole units."
                members.refuse(by[0], own != own[units.leader], "differs within a unit,", advice)
        skipped = [n for n in names if not has_total(columns.get(n, "columns")[columns.scope])]
        if len(skipped) == len(names):
            raise InputError(caveats.no_total(names))
        warn([IncompleteDataWarning(caveats.no_total(skipped))] * bool(skipped))
        if excluded := {row for run, _, name in parts if name in names for row in run.step.exclude}:
            left = counted(len(excluded), "excluded row")
            warn([IncompleteDataWarning(f"The estimates leave out {left}. Add them by hand.")])
        for name in (each for each in names if each not in skipped):
            if not (filling := [part[:2] for part in parts if part[2] == name]):
                advice = "Complete it too, or estimate another column."
                columns.refuse(
                    name, columns.gaps(name) & ~columns.skipped(name), "is still missing", advice
                )
            warn(each for part in filling for each in caveats.of_target(*part))
            if name not in self._outcomes:
                self._outcomes[name] = outcome_of(columns, name, self._runs)
            for place, label in enumerate(labels):
                if (inside := (domain == place) & self._outcomes[name].asked).any():
                    yield self._outcomes[name], label, inside
