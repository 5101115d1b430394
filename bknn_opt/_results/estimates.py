"""Estimates as tables: a row, or a column of z, for each target, domain and term."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._checks import matching
from bknn_opt._engine.records import Run
from bknn_opt._estimation.design import Design, read_design
from bknn_opt._estimation.replicates import read_replicates
from bknn_opt._estimation.request import Request
from bknn_opt._estimation.statistics import REGISTRY, Statistic
from bknn_opt._estimation.variables import CompletedColumn, CompletedTable, has_total
from bknn_opt._messages import caveats
from bknn_opt._results.base import warn
from bknn_opt._step import Step
from bknn_opt._table.columns import MISSING, Columns, as_numbers, group_rows
from bknn_opt._table.grouping import first_rows
from bknn_opt._wording import counted, free_name, label_text, listed
from bknn_opt.errors import IncompleteDataWarning, InputError

_FIGURES = ["estimate", "se", "low", "high", "naive_se", "imputed_share", "df"]


class Estimates:
    """Estimates from a completed table and the runs that filled it. Each column is read once."""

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
        self._table = table
        self._completed = table.over(completed)
        self._d = np.where(table.scope, self._completed.weights(weights), 0.0)
        self._variables = CompletedTable(self._completed, runs)

    def table(self, names: Sequence[Hashable], request: Request) -> pd.DataFrame:
        statistic = REGISTRY[request.statistic](request)
        design = self._design(names, statistic)
        lines = []
        without_interval: dict[Hashable, dict[Any, np.ndarray]] = {}
        for variables, label, rows in self._domains(names, statistic):
            target = variables[0].name
            sample = statistic.sample(variables, self._d, rows)
            domain = sample.domain(design)
            if not domain.measurable:
                without_interval.setdefault(target, {})[label] = rows
            imputed = np.any([each.imputed[rows] for each in variables], axis=0)
            share = self._d[rows[imputed]].sum() / self._d[rows].sum()
            estimates = statistic.estimates(sample, domain)
            for term, found in zip(statistic.terms(variables), estimates, strict=True):
                keys = [target, term.get("level"), label, *(term[key] for key in statistic.labels)]
                errors = [found.se, found.low, found.high, found.naive_se]
                lines.append((*keys, found.value, *errors, share, found.df))
        for target, domains in without_interval.items():
            self._warn_of_no_interval(target, domains, request)
        header = ["target", "level", "domain", *statistic.labels, *_FIGURES]
        table = pd.DataFrame(lines, columns=header)
        warn(caveats.of_table(table))
        return table

    def linearised(self, names: Sequence[Hashable], request: Request) -> pd.DataFrame:
        statistic = REGISTRY[request.statistic](request)
        columns: dict[str, np.ndarray] = {}
        for variables, label, rows in self._domains(names, statistic):
            sample = statistic.sample(variables, self._d, rows)
            weighted = (each for block in statistic.influence(sample) for each in block.values.T)
            for term, values in zip(statistic.terms(variables), weighted, strict=True):
                parts = ["z", variables[0].name, statistic.name_of(term)]
                if request.by:
                    parts.append(label)
                name = "_".join(label_text(part) for part in parts if part is not None)
                z = np.zeros(len(self._d))
                z[sample.rows] = values / np.where(sample.d, sample.d, 1.0)
                columns[free_name(name, columns)] = z
        return pd.DataFrame(columns, index=self._completed.data.index)

    def _steps(self, names: Sequence[Hashable]) -> list[Step]:
        """The steps that filled any of the columns."""
        return [run.step for run in self._runs if set(names) & set(run.step.target)]

    def _design(self, names: Sequence[Hashable], statistic: Statistic) -> Design:
        request = statistic.request
        steps = self._steps([*names, *statistic.other_columns])
        if request.replicates:
            found = matching("replicates", request.replicates, self._table.data.columns)
            found = [name for name in found if name != self._weights]
            d = self._completed.weights(self._weights)
            replicates = read_replicates(self._table, d, found, request)
            warn(caveats.of_replicates(found, steps))
            return replicates
        # The rows of a unit were sampled together, so it is the cluster unless one is named.
        units = tuple(step.unit for step in steps if step.unit is not None)
        design = self._by_groups(request) or read_design(
            self._table, request.strata, request.clusters or units[:1], request.fpc
        )
        if request.fpc is not None and self._weights is None:
            # Without weights a total needs a census, and a mean needs equal sampling fractions.
            needed = 1.0 if statistic.is_total else design.fraction[0]
            if (design.fraction != needed).any():
                raise InputError(
                    f"{request.fpc!r} says that this is a sample, but it was imputed without "
                    f"weights, so the {request.statistic} would be wrong. Impute with weights."
                )
        return design

    def _by_groups(self, request: Request) -> Design | None:
        """With the outermost group as the cluster, unless the user has said otherwise.

        A guess gives way to an fpc, which then counts rows, and to strata that it does not suit.
        """
        if self._table.grouping is None or request.names_clusters:
            return None
        groups = self._table.groups
        label = groups.labels[0]
        for name in (*request.strata, *filter(None, [request.fpc])):
            self._table.get(name, "part of the design")
        design = None
        if label not in groups.guessed or request.fpc is None:
            try:
                self._refuse_groups_across_strata(label, request.strata)
                design = read_design(self._table, request.strata, (label,), request.fpc)
            except InputError as error:
                if label not in groups.guessed:
                    raise InputError(f"{error} {caveats.cluster_taken(label)}") from None
        warn([caveats.of_default_cluster(label, taken=design is not None)])
        return design

    def _refuse_groups_across_strata(self, label: Hashable, strata: Sequence[Hashable]) -> None:
        """Each part of such a group would count as a cluster of its own."""
        table = self._table
        assert table.grouping is not None
        first = first_rows(table.grouping.levels[0], np.flatnonzero(table.scope))
        for name in strata:
            codes = pd.factorize(table.get(name, "strata"))[0]
            advice = "Give each group the stratum in which it was sampled."
            table.refuse(name, codes != codes[first], f"differs within {label!r},", advice)

    def _domains(
        self, names: Sequence[Hashable], statistic: Statistic
    ) -> Iterator[tuple[list[CompletedColumn], Any, np.ndarray]]:
        """Each target with the statistic's other columns, and each domain's label and rows."""
        by = statistic.request.by
        codes, labels = group_rows(self._completed, by, "by", if_missing=MISSING)
        order = np.argsort(codes, kind="stable")
        _out_of_scope, *members = np.split(order, np.bincount(codes + 1).cumsum()[:-1])
        for name in by:
            warn(caveats.of_domain(name, self._variables.imputed(name), self._d))
        names = self._estimable(names, statistic.numbers_only)
        statistic.check(self._completed)
        steps = self._steps([*names, *statistic.other_columns])
        if excluded := {row for step in steps for row in step.exclude}:
            left = counted(len(excluded), "excluded row")
            warn([IncompleteDataWarning(f"The estimates leave out {left}. Add them by hand.")])
        if not self._scope_known:
            self._warn_of_open_scope(names)
        others = [self._variable(name) for name in statistic.other_columns]
        for name in names:
            variables = [self._variable(name), *others]
            self._refuse_split_units(variables, by)
            asked = np.all([each.asked for each in variables], axis=0)
            for label, rows in zip(labels, members, strict=True):
                inside = rows[asked[rows]]
                if len(inside):
                    yield variables, label, inside

    def _estimable(self, names: Sequence[Hashable], numbers_only: bool) -> list[Hashable]:
        """The names that have the statistic, after a warning about the others."""
        columns = self._completed
        series = {name: columns.get(name, "columns")[columns.scope] for name in names}
        if numbers_only:
            fit = [name for name, each in series.items() if as_numbers(each) is not None]
            why = caveats.no_quantile
        else:
            fit = [name for name, each in series.items() if has_total(each)]
            why = caveats.no_total
        if not fit:
            raise InputError(why(names))
        if skipped := [name for name in names if name not in fit]:
            warn([IncompleteDataWarning(why(skipped))])
        return fit

    def _variable(self, name: Hashable) -> CompletedColumn:
        """The column, after the warnings about it."""
        columns = self._completed
        variable = self._variables.column(name)
        if not variable.filled_by:
            missing = columns.missing(name) & ~columns.skipped(name)
            advice = "Complete it too, or estimate another column."
            columns.refuse(name, missing, "is still missing", advice)
        for each in (variable, *(source.column for source in variable.sources)):
            for run, t in each.filled_by:
                warn(caveats.of_target(run, t))
        warn(caveats.of_unserved(name, [run for run, _ in variable.filled_by], variable.asked))
        return variable

    def _refuse_split_units(self, variables: list[CompletedColumn], by: Sequence[Hashable]) -> None:
        """A unit's leader stands for it, which is right only for columns that its members share."""
        for variable in variables:
            others = [each.name for each in variables if each is not variable]
            advice = f"{variable.name!r} counts once a unit. Use a column or domain of whole units."
            for leader in variable.unit_leaders:
                members = self._completed.within(leader >= 0)
                for name in (*by, *others):
                    codes, _ = pd.factorize(members.get(name, "a column"))
                    members.refuse(name, codes != codes[leader], "differs within a unit,", advice)

    def _warn_of_no_interval(
        self, target: Hashable, domains: dict[Any, np.ndarray], request: Request
    ) -> None:
        which = f" where {listed(request.by)} is {listed(list(domains))}" if request.by else ""
        rows = self._completed.rows(np.sort(np.concatenate(list(domains.values()))))
        by_groups = self._table.grouping and not request.names_clusters
        unit = "cluster" if request.clusters or request.replicates or by_groups else "row"
        warn([caveats.no_interval(target, which, rows, unit)])

    def _warn_of_open_scope(self, names: Sequence[Hashable]) -> None:
        """A column that a step filled has that step's rows, whatever the scope was."""
        if others := [name for name in names if not self._steps([name])]:
            message = (
                f"The estimates of {listed(others)} cover all rows, but the run that wrote this "
                "job may have had a where, an exclude or weights that version 1 does not record. "
                "Set version = 2 in the job, and add a table [scope] that holds them, if any."
            )
            warn([IncompleteDataWarning(message)])
