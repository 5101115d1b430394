"""A whole table, completed by a chain of steps."""

from __future__ import annotations

import os
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bknn_opt._checks import Names, at_least_one
from bknn_opt._engine.chain import Chain
from bknn_opt._engine.plausibility import Check, check_run
from bknn_opt._engine.records import Run
from bknn_opt._estimation.request import Request
from bknn_opt._job import Job
from bknn_opt._messages.checks import describe_checks, of_checks
from bknn_opt._messages.columns import describe_columns, of_chain
from bknn_opt._results import base, tables
from bknn_opt._results.estimates import Estimates
from bknn_opt._step import Step
from bknn_opt._survey.build import rows_in_scope
from bknn_opt._table.ledger import filled
from bknn_opt._wording import listed
from bknn_opt.errors import BknnWarning, InputError


class Completed(NamedTuple):
    chain: Chain
    left: dict[Hashable, str]
    guessed: dict[Hashable, str]
    shared: Step  # the options that were given for all steps
    suspected: dict[Hashable, str]  # skip patterns that were not followed
    scope_known: bool = True  # a job of version 1 may not say which rows its run covered


class Completion(base.View[Completed]):
    """A table with all its columns filled. Made by `complete`."""

    @cached_property
    def data(self) -> pd.DataFrame:
        """The completed copy, with the index, columns and dtypes of the input."""
        return self._filled()

    @cached_property
    def imputed(self) -> pd.DataFrame:
        """True where a cell was filled, with the index and columns of the data."""
        data = self._chain.table.data
        marks, places = np.zeros(data.shape, np.bool_), {n: s for s, n in enumerate(data.columns)}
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
        `note` on why a column was left as it is."""
        table, rows = self._chain.table.data, []
        for place, name in enumerate(table.columns):
            runs = [run for run in self._chain.runs if name in run.step.target]
            records = [each for run in runs for each in run.records]
            k = max((each.k for each in records), default=None)
            gap = max((each.selected.gap_after for each in records), default=np.nan)
            applies = " or ".join(run.step.where for run in runs if run.step.where) or None
            counts = table.iloc[:, place].isna().sum(), self.imputed.iloc[:, place].sum()
            guessed, note = name in self._record.guessed, self._record.left.get(name)
            rows.append((name, *counts, applies, guessed, k, gap, note))
        names = ["column", "missing", "imputed", "applies", "guessed", "k", "std_gap", "note"]
        return pd.DataFrame(rows, columns=names).astype({"k": "Int64"})

    @cached_property
    def checks(self) -> pd.DataFrame:
        """`Imputation.checks` for every step, on the completed table."""
        return tables.checks((run, each) for run, found in self._checks for each in found)

    @cached_property
    def warnings(self) -> tuple[BknnWarning, ...]:
        """Every guarantee that was weakened, every failed check, and every gap that had to stay."""
        record = self._record
        found = list(of_chain(self._chain, record.shared, record.left, record.suspected))
        return (*found, *(each for run, checks in self._checks for each in of_checks(run, checks)))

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
        were themselves imputed.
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

    def write_job(self, path: str | os.PathLike[str]) -> None:
        """Save the seed and the steps as a job file, for `complete(data, job=path)` or `--job`."""
        record = self._record
        job = Job.of(self._chain, record.shared if record.scope_known else None)
        job.write(path, record.guessed, record.left)

    def summary(self) -> str:
        """One line for each column, the checks, the seed, and any warnings."""
        lines = list(describe_columns(self.columns, len(self._chain.table.data), self.sweeps))
        checks = [each for _, found in self._checks for each in found]
        return base.summary_text(
            lines + [describe_checks(checks)] * bool(checks), self.seed, self.warnings
        )

    def _main_table(self) -> pd.DataFrame:
        return self.columns

    @property
    def _chain(self) -> Chain:
        return self._record.chain

    def _filled(self) -> pd.DataFrame:
        return filled(self._chain.table.data, (entry for _, entry in self._chain.ledger))

    def _named(self, columns: Names | None) -> tuple[Hashable, ...]:
        targets = {name for step in self.steps for name in step.target}
        imputed = [name for name in self._chain.table.data.columns if name in targets]
        if columns is None and not imputed:
            raise InputError("No column was filled. Name the columns to estimate.")
        return at_least_one("columns", imputed if columns is None else columns)

    @cached_property
    def _checks(self) -> list[tuple[Run, list[Check]]]:
        data = self._filled()
        return [(run, check_run(run, data)) for run in self._chain.runs]

    @cached_property
    def _estimates(self) -> Estimates:
        weights = {step.weights for step in self.steps} or {self._record.shared.weights}
        if len(weights) > 1:
            raise InputError(
                f"The steps have different weights ({listed(list(weights))}). Give one."
            )
        table = self._chain.table.over(self._chain.table.data)
        data = self._filled()
        table.scope = rows_in_scope(table.over(data), self._record.shared)
        return Estimates(data, table, weights.pop(), self._chain.runs, self._record.scope_known)
