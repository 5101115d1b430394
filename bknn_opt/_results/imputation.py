"""Step two's result: the completed data, and how they came about."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bknn_opt._checks import Names
from bknn_opt._engine.plausibility import Check, check_run
from bknn_opt._engine.records import Run
from bknn_opt._estimation.imputation_variance import rounding_bound
from bknn_opt._estimation.request import Request
from bknn_opt._messages import notices, summaries
from bknn_opt._messages.checks import describe_checks, of_checks
from bknn_opt._results import base, tables
from bknn_opt._results.estimates import Estimates
from bknn_opt._table.ledger import filled
from bknn_opt.errors import BknnWarning

if TYPE_CHECKING:
    from bknn_opt._results.plan import Plan


@dataclass(frozen=True, eq=False, repr=False)
class Imputation(base.View[Run]):
    """One completed data set. Made by `impute` and `Plan.draw`."""

    plan: Plan
    """The probabilities that the donors were drawn with."""

    @property
    def seed(self) -> int:
        """The `rng` that reproduces this draw."""
        return self._record.seed

    @cached_property
    def data(self) -> pd.DataFrame:
        """The completed copy, with the index, columns and dtypes of the input."""
        return filled(self._record.survey.data, self._record.ledger)

    @cached_property
    def imputed(self) -> pd.DataFrame:
        """True where a cell was filled: the data's index, and a column per target."""
        survey = self._record.survey
        targets = pd.Index(tables.objects(survey.step.target)).infer_objects()
        return pd.DataFrame(survey.empty.copy(), index=survey.data.index, columns=targets)

    @cached_property
    def donors(self) -> pd.DataFrame:
        """A row per recipient, with the columns of `Plan.probabilities`."""
        return tables.pairs(self._record.survey, self._record.records, drawn=True)

    @cached_property
    def ledger(self) -> pd.DataFrame:
        """A row per filled cell: its `column`, `recipient` and `donor`, and `how` it was made:
        "copied", "shared" within a unit, "scaled", "prorated" or "deduced"."""
        entries = [(1, entry) for entry in self._record.ledger]
        return tables.ledger(self._record.survey.columns, entries).drop(columns="step")

    @cached_property
    def classes(self) -> pd.DataFrame:
        """A row per class with recipients, on how its donors were selected.

        `method` is "cube", "lottery", "exact" or "independent". `landed` recipients were undecided
        after the flight, and the landing gave up `dropped` balancing columns. `gap_before` and
        `gap_after` are the largest standardised gaps around the repair, which `changed` some
        donors. Its `outcome` is "met", "unreachable", "work_limit" or "solver_failure", and
        `proved` says whether its optimum was proved; where "auto" kept the cube's draw, whether the
        tolerance is provably out of reach. These two are empty where no repair was called for.
        """
        return tables.selection([self._record]).drop(columns="draw")

    @cached_property
    def balance(self) -> pd.DataFrame:
        """A row per class, target and variable, with totals over that target's recipients.

        `wanted` is their own weighted total, `expected` their donors' under ψ, and `achieved` their
        donors' in this draw. `gap` is achieved less wanted, and `std_gap` is |gap| / (Σd · sd),
        with Σd over the same recipients. No cube draw is further than `rounding_bound` from
        `expected`; under `max_uses` there is no such bound.
        """
        found: dict[str, list[np.ndarray]] = {
            name: []
            for name in ("wanted", "expected", "achieved", "gap", "std_gap", "rounding_bound")
        }
        for each in self._record.records:
            problem, cells, chosen = each.problem, each.cells, each.chosen
            wanted, achieved = problem.totals(problem.recipients), problem.totals(chosen)
            found["wanted"].append(wanted)
            raw = cells._replace(x=problem.raw, own=problem.raw[problem.recipients])
            found["expected"].append(wanted + raw.gap(each.psi) * problem.gap_unit)
            found["achieved"].append(achieved)
            found["gap"].append(achieved - wanted)
            found["std_gap"].append(np.abs(problem.gap(chosen)))
            bounds = rounding_bound(each.group.extended.cells(each.donors), each.psi, problem.d)
            bounds = bounds * np.nan if each.cap else bounds
            found["rounding_bound"].append(bounds[: len(wanted)])
        survey = self._record.survey
        return tables.by_class_and_variable(survey, survey.active, **found)

    @cached_property
    def overall_balance(self) -> pd.DataFrame:
        """`balance` over all classes together: a row per target and variable, without the bound."""
        survey, names = self._record.survey, ["wanted", "expected", "achieved", "gap"]
        table = self.balance[["target", "variable"]][: len(survey.balance)].copy()
        by_class = (
            self.balance[names].to_numpy().reshape(len(survey.active), len(table), len(names))
        )
        table[names] = by_class.sum(axis=0)
        unit = (
            survey.overall_scale() / survey.balance_weights[survey.recipients].sum()
            if len(table)
            else 0.0
        )
        return table.assign(std_gap=table["gap"].abs() * unit)

    @cached_property
    def lottery(self) -> pd.DataFrame:
        """A row for each lottery of `selection="lottery"`, summed over its `draws`.

        `imbalance` is the expected largest standardised gap, and `chance` that of meeting the
        tolerance. `cost` is what the lottery minimises, and `proved` says that none costs less.
        Where `exact` is false, the lottery only landed this draw's flight: its figures are then
        unbiased, but vary from draw to draw.
        """
        return tables.lottery(self._record)

    @cached_property
    def variance(self) -> pd.DataFrame:
        """The imputation variance of each numeric target's total.

        `paper` is the paper's approximation, which misses the rounding. `flight` and `landing` are
        summed along this draw; their `total` is unbiased but noisy, so see `Draws.variance`.
        Where `before_repair` is true, exact selection may change donors, and the figures describe
        the cube's draw before it did. A lottery's variance is an exact sum, and counts as
        `landing`.
        """
        return tables.variance([self._record])

    @cached_property
    def checks(self) -> pd.DataFrame:
        """A row per check of plausibility: its `target` and `subject`, a `value` beside its
        `reference`, whether it `passed`, and if not, a `message`.

        "association" gives the rank correlation with another column that fell most, among the
        imputed rows and among their donors. "distance" gives the donors' mean distance and the
        nearest ones', in the class with the largest k. "donor_share" gives the busiest donor's
        share of the imputed weight, and an even share. "weights" gives the bias of the mean, in
        standard errors, that comes of not matching on the weights.
        """
        return tables.checks((self._record, each) for each in self._checks)

    @cached_property
    def warnings(self) -> tuple[BknnWarning, ...]:
        """Every guarantee that was weakened, in the plan or in the draw."""
        return (
            *self.plan.warnings,
            *notices.of_draws([self._record]),
            *of_checks(self._record, self._checks),
        )

    def estimate(
        self,
        statistic: str = "total",
        strata: Names | None = None,
        clusters: Names | None = None,
        fpc: Hashable | None = None,
        by: Names | None = None,
        level: float = 0.95,
        *,
        q: float | Sequence[float] | None = None,
        over: Hashable | None = None,
        replicates: Names | None = None,
        replicate_method: str | None = None,
        replicate_scale: float | Sequence[float] | None = None,
        fay: float | None = None,
    ) -> pd.DataFrame:
        """Estimate a statistic of each target, with standard errors that allow for the imputation.

        Args:
            statistic: "total", "mean", "ratio", "median" or "quantile". A categorical target gives
                counts or shares by level.
            strata: Column(s) of sampling strata.
            clusters: Column(s) of first-stage clusters, nested in the strata.
            fpc: Column of the stratum's population size, counted in clusters if there are any.
            by: Column(s) of domains.
            level: Coverage of the interval: Student's t for amounts, and Korn and Graubard's for
                shares and counts. A domain with no degrees of freedom gets none, and a warning.
            q: One or more shares between 0 and 1, for "quantile".
            over: The denominator's column, for "ratio". It may be imputed too.
            replicates: Columns of replicate weights, or a pattern such as "REPWT*", in place of
                strata, clusters and fpc.
            replicate_method: "jk1", "jkn", "brr", "fay", "sdr" or "bootstrap".
            replicate_scale: The factor on a replicate's squared deviation, or one for each, in
                place of the method's own. "jkn" needs it.
            fay: Fay's coefficient, such as 0.5.

        Returns:
            A row per `target`, `level` and `domain`: `estimate`, `se`, `low`, `high`, `naive_se`
            (as if nothing had been imputed), `imputed_share` (of the domain's weight) and `df`.
            Quantiles have a column `q` too, and ratios `over`.
        """
        return self._estimates.table(self._record.step.target, Request.among(locals()))

    def linearised(
        self, statistic: str = "total", by: Names | None = None, *, over: Hashable | None = None
    ) -> pd.DataFrame:
        """The values z for other survey software: a column for each row of `estimate`.

        The design standard error of the weighted *total* of a column is that row's `se`, where
        it has one, without a finite population correction.
        """
        return self._estimates.linearised(
            self._record.step.target, Request.linear(statistic, by, over)
        )

    def summary(self) -> str:
        """Who was imputed, the k used, the balance reached, the seed, and any warnings."""
        run = self._record
        seeds = f"{self.seed}" + (f", draw {run.number}" if run.number else "")
        if self.seed != self.plan.seed:
            seeds += f" (neighbours: {self.plan.seed})"
        return base.summary_text(
            [*summaries.describe_run(run), *[describe_checks(self._checks)] * bool(self._checks)],
            seeds,
            self.warnings,
        )

    def _main_table(self) -> pd.DataFrame:
        return self.balance

    @cached_property
    def _checks(self) -> list[Check]:
        return check_run(self._record, filled(self._record.survey.data, self._record.ledger))

    @cached_property
    def _estimates(self) -> Estimates:
        survey = self._record.survey
        # Not self.data, which the user may have changed.
        return Estimates(
            filled(survey.data, self._record.ledger),
            survey.columns,
            survey.step.weights,
            [self._record],
        )
