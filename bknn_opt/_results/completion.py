"""A whole table, completed by a chain of steps."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._chain.chain import Chain
from bknn_opt._chain.new_rows import FittedChain
from bknn_opt._chain.planning import Planned
from bknn_opt._chain.structure import Followed, followed
from bknn_opt._checks import Names, at_least_one
from bknn_opt._compute.random import seed_from
from bknn_opt._engine.plausibility import Check, check_rounds
from bknn_opt._engine.records import Run
from bknn_opt._estimation.request import Request
from bknn_opt._grouping.likeness import check_likeness
from bknn_opt._job import Job
from bknn_opt._messages.checks import describe_checks, of_checks
from bknn_opt._messages.columns import (
    describe_columns,
    of_chain,
    of_columns_without_a_step,
    of_new_rows,
)
from bknn_opt._messages.groups import AGAINST_IMPUTED, describe_groups, of_groups
from bknn_opt._messages.structure import describe_rules, of_adjusted, of_rules
from bknn_opt._results import base, tables
from bknn_opt._results.chain_errors import run_or_raise
from bknn_opt._results.estimates import Estimates
from bknn_opt._step import Step
from bknn_opt._survey.roles import rows_in_scope
from bknn_opt._table.columns import Columns
from bknn_opt._table.frames import private_copy
from bknn_opt._table.stacking import in_own_type
from bknn_opt._wording import listed
from bknn_opt.errors import BknnWarning, InfeasibleError, InputError, RuleWarning


@dataclass(frozen=True)
class Completed:
    chain: Chain
    planned: Planned
    shared: Step  # the options that were given for all steps
    sweeps: int | None = None  # as they were asked for
    scope_known: bool = True  # a job of version 1 may not say which rows its run covered

    @cached_property
    def fitted(self) -> FittedChain:
        return FittedChain(self.chain, self.planned)

    def write_job(self, path: str | os.PathLike[str], **changes: Any) -> None:
        """`changes` are to the fields of the `Job`."""
        job = Job.of(self.chain, self.shared if self.scope_known else None)
        structure = followed(self.chain, self.planned, self.shared, len(self.chain.table.data))
        replace(job, **changes).write(path, structure, self.planned.left)


class Completion(base.View[Completed]):
    """A table with all its columns filled. Made by `complete`."""

    @cached_property
    def data(self) -> pd.DataFrame:
        """The completed copy, with the index, columns and dtypes of the input."""
        return self._chain.completed()

    @cached_property
    def imputed(self) -> pd.DataFrame:
        """True where a cell was filled, with the index and columns of the data."""
        data = self._table.data
        marks = np.zeros(data.shape, np.bool_)
        places = {n: s for s, n in enumerate(data.columns)}
        for _, entry in self._chain.ledger:
            marks[entry.rows, places[entry.column]] = True
        return pd.DataFrame(marks, data.index, data.columns)

    @cached_property
    def ledger(self) -> pd.DataFrame:
        """A row per filled cell: its `step` (from 1), `column`, `recipient` and `donor`, `how` it
        was made, and the places of the two rows in the data, `recipient_row` and `donor_row`."""
        return tables.ledger(self._chain.table, self._chain.ledger)

    @property
    def steps(self) -> tuple[Step, ...]:
        """The steps that were run, in order."""
        return self._chain.steps

    @property
    def sweeps(self) -> int:
        """How many times the steps were run."""
        return self._chain.sweeps

    @property
    def seed(self) -> int:
        """The `rng` that reproduces this result."""
        return self._chain.seed

    @cached_property
    def columns(self) -> pd.DataFrame:
        """A row per `column`: its cells that were `missing` and `imputed`, the condition under
        which it `applies` and whether that was `guessed`, `k`, the draw's largest `std_gap`, and a
        `note` on why a column was left as it is. Of the imputed cells, some may be `deduced` from
        their row, or `adjusted` to a limit."""
        table = self._table.data
        made = Counter[tuple[Hashable, str]]()
        for _, entry in self._chain.ledger:
            made[entry.column, entry.how] += len(entry.rows)
        rows = []
        for place, name in enumerate(table.columns):
            runs = [run for run in self._chain.runs if name in run.step.target]
            records = [each for run in runs for each in run.records]
            k = max((each.k for each in records), default=None)
            gap = max((each.selected.gap_after for each in records), default=np.nan)
            steps = [step for step in self.steps if name in step.target]
            applies = " or ".join(step.where for step in steps if step.where) or None
            counts = table.iloc[:, place].isna().sum(), self.imputed.iloc[:, place].sum()
            guessed = name in self._record.planned.guessed
            note = self._record.planned.left.get(name)
            computed = made[name, "deduced"], made[name, "adjusted"]
            rows.append((name, *counts, applies, guessed, k, gap, note, *computed))
        names = ["column", "missing", "imputed", "applies", "guessed", "k", "std_gap", "note"]
        return pd.DataFrame(rows, columns=[*names, "deduced", "adjusted"]).astype({"k": "Int64"})

    @cached_property
    def structure(self) -> pd.DataFrame:
        """A row per group, fixed column, skip pattern and rule that was followed.

        It has its `kind`, the `rule` or condition, its `columns`, and whether it was `guessed`.
        `support` counts the rows whose observed values meet it, and `exceptions` those whose
        observed values cannot, which `exception_rows` names. `broken` and `broken_rows` are any
        other rows that break it once they are completed.
        """
        return tables.structure(self._table, self._structure)

    @cached_property
    def checks(self) -> pd.DataFrame:
        """`Imputation.checks` for every step, on the completed table."""
        return tables.checks(self._checks)

    @cached_property
    def strain(self) -> pd.DataFrame:
        """`Diagnosis.strain` for every step."""
        return tables.strain(run.plan for run in self._chain.runs)

    @cached_property
    def influential(self) -> pd.DataFrame:
        """`Imputation.influential` for every step."""
        return tables.influential(self._chain.draws)

    @cached_property
    def warnings(self) -> tuple[BknnWarning, ...]:
        """Every guarantee that was weakened, every failed check, and every cell left empty."""
        found = of_chain(self._chain, self._record.shared, self._record.planned, self._table)
        every = (
            *of_groups(self._structure, self._table),
            *of_rules(self._structure, self._table),
            *of_adjusted(self._chain),
            *found,
            *of_checks(self._checks),
        )
        # The rounds of a step may each say the same.
        return tuple({str(each): each for each in every}.values())

    def estimate(
        self,
        statistic: str = "total",
        strata: Names | None = None,
        clusters: Names | None = None,
        fpc: Hashable | None = None,
        by: Names | None = None,
        level: float = 0.95,
        *,
        columns: Names | None = None,
        q: float | Sequence[float] | None = None,
        over: Hashable | None = None,
        replicates: Names | None = None,
        replicate_method: str | None = None,
        replicate_scale: float | Sequence[float] | None = None,
        fay: float | None = None,
    ) -> pd.DataFrame:
        """As `Imputation.estimate`, for some `columns`; by default, those that were imputed.

        Each is estimated over the rows that it applies to. The errors allow for predictors that
        were themselves imputed. With groups, the outermost is the cluster unless `clusters` names
        others, or is `[]` for none.
        """
        return self._estimates.table(self._named(columns), Request.among(locals()))

    def linearised(
        self,
        statistic: str = "total",
        by: Names | None = None,
        *,
        columns: Names | None = None,
        over: Hashable | None = None,
    ) -> pd.DataFrame:
        """As `Imputation.linearised`."""
        return self._estimates.linearised(self._named(columns), Request.linear(statistic, by, over))

    def apply(self, new_rows: pd.DataFrame, *, rng: Any = None) -> Completion:
        """Fill other rows, from the fits and the donors of this table.

        The new rows only receive, and are balanced among themselves. If the steps were automatic,
        a column that was complete here is filled too. A level that this table lacks stays in its
        row, counts as missing in a prediction, and gets a warning.

        Args:
            new_rows: A table with each column that the steps use. It is never modified.
            rng: As in `impute`. By default the same rows always get the same donors.

        Returns:
            A `Completion` of the new rows. In its ledger, `donor_row` is a place in this table,
            unless the value was shared within a unit. It gives no estimates, since its donors are
            not in its sample.

        Raises:
            InputError: A column is absent, or holds another kind of value than it did here.
            InfeasibleError: A step that has no fallback cannot be balanced on the new rows.

        Examples:
            >>> data = bk.datasets.example()
            >>> late = bk.complete(data[::2], id="LABEL", rng=1).apply(data[1::2])
            >>> len(late.data), late.data["RMT85"].hasnans, bool((late.ledger["donor"] % 2).all())
            (142, False, True)
        """
        result = apply_to(self._origin, new_rows, rng)
        base.warn(result.warnings)
        return result

    @property
    def _origin(self) -> Completed:
        """The run that the fits and the donors come from."""
        return self._record

    def write_job(self, path: str | os.PathLike[str]) -> None:
        """Save the seed and the steps as a job file, for `complete(data, job=path)` or `--job`."""
        self._record.write_job(path)

    def summary(self) -> str:
        """One line for each column, group and rule, the checks, the seed, and any warnings."""
        lines = list(describe_columns(self.columns, len(self._table.data), self.sweeps))
        lines += describe_groups(self._structure)
        lines += describe_rules(self._structure, self._table)
        lines += describe_checks(self._checks)
        return base.summary_text(lines, self.seed, self.warnings)

    def _main_table(self) -> pd.DataFrame:
        return self.columns

    @property
    def _chain(self) -> Chain:
        return self._record.chain

    @property
    def _table(self) -> Columns:
        """The user's, as it came."""
        return self._chain.table

    def _named(self, columns: Names | None) -> tuple[Hashable, ...]:
        targets = {name for step in self.steps for name in step.target}
        imputed = [name for name in self._chain.table.data.columns if name in targets]
        if columns is None and not imputed:
            raise InputError("No column was filled. Name the columns to estimate.")
        return at_least_one("columns", imputed if columns is None else columns)

    @cached_property
    def _structure(self) -> list[Followed]:
        record = self._record
        return followed(record.chain, record.planned, record.shared, len(self._table.data))

    @cached_property
    def _checks(self) -> list[tuple[Run, Check]]:
        data = self._chain.completed()
        found = [pair for runs in self._chain.draws for pair in check_rounds(runs, data)]
        table = self._chain.table
        first_runs = {name: d.first for d in self._chain.draws for name in d.first.step.target}
        for name, run in first_runs.items():
            found += [(run, each) for each in check_likeness(table, table.over(data), name)]
        return found

    @cached_property
    def _estimates(self) -> Estimates:
        weights = {step.weights for step in self.steps}
        # A step that turns the shared weights off must not make the estimates unweighted.
        if not weights or None in weights:
            weights.add(self._record.shared.weights)
        if len(weights) > 1:
            names = sorted("none" if name is None else repr(name) for name in weights)
            raise InputError(
                f"The run has different weights ({listed(names)}), and an estimate needs one "
                "column of them. Give it to complete, and take weights out of the steps."
            )
        data = self._chain.completed()
        table = self._table.within(rows_in_scope(self._table.over(data), self._record.shared))
        return Estimates(data, table, weights.pop(), self._chain.runs, self._record.scope_known)


@dataclass(frozen=True, eq=False, repr=False)
class _Applied(Completion):
    """Of new rows. The table of its chain has those in front of the donors' rows."""

    _new: Columns
    _fitted_on: Completed

    @cached_property
    def data(self) -> pd.DataFrame:
        data = self._new.data.copy(deep=False)
        completed = self._chain.table.over(self._chain.completed())
        changed = {entry.column for _, entry in self._chain.ledger if len(entry.rows)}
        for place, name in enumerate(data.columns):
            if name in changed:
                column = completed.get(name, "target").iloc[: len(data)]
                data.isetitem(place, in_own_type(data.iloc[:, place], column))
        return data

    @cached_property
    def ledger(self) -> pd.DataFrame:
        n = len(self._new.data)
        trace = self._fitted_on.fitted.from_respondents
        entries = [(number, trace(entry, n)) for number, entry in self._chain.ledger]
        table = tables.ledger(self._chain.table, entries)
        table.loc[table["donor_row"] >= n, "donor_row"] -= n
        return table

    @cached_property
    def influential(self) -> pd.DataFrame:
        # The ledger has traced each donor to the row that answered.
        table = super().influential
        ledger = self.ledger
        cells = pd.MultiIndex.from_frame(ledger[["column", "recipient_row"]])
        places = cells.get_indexer(pd.MultiIndex.from_frame(table[["target", "recipient_row"]]))
        return table.assign(**{n: ledger[n].to_numpy()[places] for n in ("donor", "donor_row")})

    @cached_property
    def warnings(self) -> tuple[BknnWarning, ...]:
        first = self._fitted_on.chain
        found = list(of_new_rows(self._new, first.table, self.steps))
        if self._fitted_on.planned.questionnaire is None:
            found += of_columns_without_a_step(self._new, first)
        own = super().warnings
        if first.table.grouping and any(isinstance(each, RuleWarning) for each in own):
            found.append(RuleWarning(AGAINST_IMPUTED))
        return (*found, *own)

    def write_job(self, path: str | os.PathLike[str]) -> None:
        raise InputError(
            "A job cannot repeat apply, whose donors are in another table. Write the job of that "
            "table, run it, and apply the result."
        )

    @property
    def _origin(self) -> Completed:
        return self._fitted_on

    @property
    def _table(self) -> Columns:
        return self._new

    @property
    def _estimates(self) -> Estimates:
        raise InputError(
            "These rows were filled from the donors of another table, whose sampling error their "
            "standard errors would miss. To estimate, complete both tables as one, and use by."
        )


def apply_to(
    origin: Completed, new_rows: Any, rng: Any, sweeps: int | None = None, **changes: Any
) -> Completion:
    """`Completion.apply` without its warnings, and with any `changes` to the steps' options."""
    steps = origin.chain.steps or [origin.shared]
    new = Columns(private_copy(new_rows), steps[0].id)
    both = origin.fitted.on(new, changes)
    seed = origin.fitted.seed_for(new) if rng is None else seed_from(rng)
    sweeps = sweeps or origin.sweeps or both.planned.sweeps
    try:
        encodings = dict(origin.fitted.encodings)
        chain = run_or_raise(both.table, both.steps, sweeps, seed, both.rules, encodings)
    except InfeasibleError as error:
        error.add_note(
            "New rows take the options of the first run: make the change there, and apply again. "
            "For small batches, that is usually on_infeasible='relax'."
        )
        raise
    return _Applied(Completed(chain, both.planned, origin.shared), new, origin)
