"""The results of one step: the probabilities, one draw from them, and many draws.

Each leads to the others, so they share a module.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._checks import Names, whole_number
from bknn_opt._engine import run as engine
from bknn_opt._engine.diagnose import remedies_for
from bknn_opt._engine.finder import VerifiedRemedy
from bknn_opt._engine.plausibility import Check, check_run, check_values
from bknn_opt._engine.records import Calibrated, Run, Runs
from bknn_opt._estimation.request import Request
from bknn_opt._messages import notices, summaries
from bknn_opt._messages.checks import describe_checks, of_checks
from bknn_opt._results import base, tables
from bknn_opt._results.diagnosis import Remedy, labelled
from bknn_opt._results.estimates import Estimates
from bknn_opt._selection.variance import rounding_bound
from bknn_opt._step import Step, options_in
from bknn_opt._table.ledger import filled
from bknn_opt._wording import counted, free_name, listed
from bknn_opt.errors import BknnWarning, InfluenceWarning, StrainWarning


class Plan(base.View[Calibrated]):
    """Each recipient's possible donors and their probabilities ψ. Made by `calibrate`."""

    @property
    def k(self) -> int:
        """The largest k over the classes; 0 if nothing is missing."""
        return max((each.k for each in self._record.records), default=0)

    @property
    def seed(self) -> int:
        """The `rng` that reproduces these neighbour lists."""
        return self._record.survey.seed

    @cached_property
    def warnings(self) -> tuple[BknnWarning, ...]:
        """Every guarantee that was weakened, any strain, and any donor with an outlying value."""
        failed = [(self._record, each) for each in check_values(self._record)]
        return (*self._notices, *of_checks(failed))

    @cached_property
    def _notices(self) -> tuple[BknnWarning, ...]:
        """The warnings that no draw changes."""
        survey = self._record.survey
        # An auxiliary that is named like a weight was named on purpose.
        unweighted = notices.of_weights(survey.table, [survey.step], survey.step.auxiliaries)
        return (*notices.of_plan(self._record), *unweighted)

    @cached_property
    def strain(self) -> pd.DataFrame:
        """As `Diagnosis.strain`."""
        return tables.strain([self._record])

    @property
    def left_out(self) -> pd.Index:
        """The respondents that cannot donate because they lack an auxiliary."""
        survey = self._record.survey
        return survey.names(np.flatnonzero(survey.roles.left_out))

    @cached_property
    def classes(self) -> pd.DataFrame:
        """A row per class: `rows`, `recipients`, `donors`, `k`, `status`, `solver`, `iterations`,
        `boundary`, and the largest standardised gap under ψ, `std_gap`.

        The status is "feasible", "relaxed", "knn", "complete" where nothing is missing, or
        "overall" where a class's gap is offset by the others'. The solver is the one that found ψ,
        which is another than the one asked for if that one stalled.
        """
        found = {}
        for each in self._record.records:
            solution = each.solution
            solved = solution.solver, solution.iterations, solution.boundary
            found[each.group.key] = (each.k, each.status, *solved, each.gaps.max(initial=0))
        complete = (0, "complete", None, 0, False, 0.0)
        names = ["k", "status", "solver", "iterations", "boundary", "std_gap"]
        details = [found.get(group.key, complete) for group in self._record.survey.classes]
        return tables.class_sizes(self._record.survey).join(pd.DataFrame(details, columns=names))

    @cached_property
    def probabilities(self) -> pd.DataFrame:
        """A row per recipient and neighbour, nearest first: `recipient`, `donor`, `probability`,
        `distance`, `class`, and their places in the data, `recipient_row` and `donor_row`."""
        return tables.pairs(self._record.survey, self._record.records)

    def fractional(self) -> pd.DataFrame:
        """Fractional imputation: the data with each recipient repeated for each possible donor.

        Adds `donor`, `fraction` (ψ; 1 for a respondent) and `fractional_weight` (d·ψ), numbered if
        the data have these names. Its totals are the mean of all draws, so they have no imputation
        variance. Rows outside `where` are left out.
        """
        survey = self._record.survey
        roles = survey.roles
        pairs = self.probabilities.query("probability > 0")
        others = np.flatnonzero(roles.scope & ~roles.lacks.any(axis=1))
        rows = np.concatenate([others, pairs["recipient_row"]])
        order = np.argsort(rows, kind="stable")
        rows = rows[order]
        donors = np.concatenate([others, pairs["donor_row"]])[order]
        fraction = np.concatenate([np.ones(len(others)), pairs["probability"]])[order]
        table = survey.values.table.data.take(rows)
        for t, name in enumerate(survey.step.target):
            # The donors' rows go at the end, for the entry to copy from.
            cells = np.flatnonzero(roles.lacks[rows, t])
            both = survey.values.table.get(name, "target").take(np.append(rows, donors[cells]))
            entry = survey.values.entry(t, rows[cells], donors[cells])
            entry = replace(entry, rows=cells, donors=len(rows) + np.arange(len(cells)))
            table[name] = filled(both.to_frame(name), [entry]).iloc[: len(rows), 0].array
        added = {
            "donor": survey.names(donors).astype(object).where(donors != rows, None),
            "fraction": fraction,
            "fractional_weight": roles.d[rows] * fraction,
        }
        for name, values in added.items():
            table[free_name(name, table.columns)] = values
        return table

    def draw(
        self,
        *,
        selection: str = Step.selection,
        tolerance: float = Step.tolerance,
        landing: str = Step.landing,
        exact_limit: int = Step.exact_limit,
        work_limit: float = Step.work_limit,
        rng: Any = Step.rng,
    ) -> Imputation:
        """Draw one donor for each recipient. The options are those of `impute`."""
        result = self._draws(1, locals())[0]
        # The plan has warned of its strain and of any outlying donors, if in other words.
        said = {type(each) for each in self.warnings} & {StrainWarning, InfluenceWarning}
        own = result.warnings[len(self._notices) :]
        base.warn(each for each in own if type(each) not in said)
        return result

    def draw_many(
        self,
        n: int,
        *,
        selection: str = Step.selection,
        tolerance: float = Step.tolerance,
        landing: str = Step.landing,
        exact_limit: int = Step.exact_limit,
        work_limit: float = Step.work_limit,
        rng: Any = Step.rng,
    ) -> Draws:
        """Make `n` independent draws in one call. The first is what `draw` gives for that `rng`.

        They are not proper multiple imputations: Rubin's rules understate the variance.
        """
        draws = self._draws(whole_number("n", n), locals())
        base.warn(draws.warnings[len(self.warnings) :])
        return draws

    def summary(self) -> str:
        """The recipients, k, the balance under ψ, and any warnings."""
        survey = self._record.survey
        in_a_class = self.classes["std_gap"].max()
        gap = f"{in_a_class:.2g}"
        if whole := self._record.whole:
            gap = f"{whole.gaps.max(initial=0):.2g} overall, and {in_a_class:.2g} in a class"
        recipients = counted(len(survey.recipients), "recipient")
        lines = [
            f"Donor probabilities for {recipients} of {listed(survey.step.target)}",
            *summaries.describe_plan(survey, self._record.records),
            f"Balance in expectation, under ψ: largest standardised gap {gap}",
        ]
        return base.summary_text(lines, self.seed, self.warnings)

    def _main_table(self) -> pd.DataFrame:
        return self.classes

    def _draws(self, n: int, arguments: dict[str, Any]) -> Draws:
        step = self._record.survey.step.but(**options_in(arguments))
        return Draws(engine.draw(self._record, step, n), self)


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
        return tables.ledger(self._record.survey.table, entries).drop(columns="step")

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
            problem = each.problem
            cells = each.cells
            chosen = each.chosen
            wanted = problem.totals(problem.recipients)
            achieved = problem.totals(chosen)
            found["wanted"].append(wanted)
            raw = cells._replace(x=problem.raw, own=problem.raw[problem.recipients])
            found["expected"].append(wanted + raw.gap(each.psi) * problem.gap_unit)
            found["achieved"].append(achieved)
            found["gap"].append(achieved - wanted)
            found["std_gap"].append(np.abs(problem.gap(chosen)))
            bounds = rounding_bound(each.group.extended.cells(each.donors), each.psi, problem.d)
            if each.cap:
                bounds = np.full_like(bounds, np.nan)
            found["rounding_bound"].append(bounds[: len(wanted)])
        survey = self._record.survey
        return tables.by_class_and_variable(survey, survey.active, **found)

    @cached_property
    def overall_balance(self) -> pd.DataFrame:
        """`balance` over all classes together: a row per target and variable, without the bound."""
        survey = self._record.survey
        names = ["wanted", "expected", "achieved", "gap"]
        table = self.balance[["target", "variable"]][: len(survey.balancing.columns)].copy()
        shape = len(survey.active), len(table), len(names)
        table[names] = self.balance[names].to_numpy().reshape(shape).sum(axis=0)
        unit: np.ndarray | float = 0.0
        if len(table):
            unit = survey.overall_scale() / survey.balancing.weights[survey.recipients].sum()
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
        `reference`, whether it `passed`, and a `message` if it failed or is worth a look.

        "association" gives the rank correlation with another column that fell most, among the
        imputed rows and among their donors. "distance" gives the donors' mean distance and the
        nearest ones', in the class with the largest k. "donor_share" gives the busiest donor's
        share of the imputed weight, and an even share. "weights" gives the bias of the mean, in
        standard errors, that comes of not matching on the weights. Two more have a row only if they
        fail. "strain" gives the other recipients' mean under ψ, and that of their nearest donors.
        "influence" gives the imputed total with and without the donors whose values are outlying.
        """
        return tables.checks(self._checks)

    @property
    def strain(self) -> pd.DataFrame:
        """As `Diagnosis.strain`."""
        return self.plan.strain

    @cached_property
    def influential(self) -> pd.DataFrame:
        """The ten imputed cells of each numeric `target` that move its total most, to review.

        A `recipient` got `value` from its `donor`, and would have got `nearest`, the median of the
        three nearest other donors. `share` is the weighted value, and `effect` its weighted excess
        over `nearest`, as shares of the completed total (of absolute values, if some are negative).
        The largest effect comes first. `recipient_row` and `donor_row` are places in the data.
        """
        return tables.influential([Runs((self._record,))])

    @cached_property
    def remedies(self) -> tuple[Remedy, ...]:
        """Verified changes of options for failed checks of strain, influence and distance.

        They are sought when first asked for, and the least harmful comes first.
        """
        return labelled(self._record.survey, self._remedies)

    @cached_property
    def warnings(self) -> tuple[BknnWarning, ...]:
        """Every guarantee that was weakened, in the plan or in the draw."""
        return (
            *self.plan._notices,  # noqa: SLF001
            *notices.of_draws([self._record]),
            *of_checks(self._checks),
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
        request = Request.linear(statistic, by, over)
        return self._estimates.linearised(self._record.step.target, request)

    def summary(self) -> str:
        """Who was imputed, the k used, the balance reached, the seed, and any warnings."""
        run = self._record
        seeds = str(self.seed)
        if run.number:
            seeds += f", draw {run.number}"
        if self.seed != self.plan.seed:
            seeds += f" (neighbours: {self.plan.seed})"
        lines = [*summaries.describe_run(run), *describe_checks(self._checks)]
        return base.summary_text(lines, seeds, self.warnings)

    def _main_table(self) -> pd.DataFrame:
        return self.balance

    @cached_property
    def _checks(self) -> list[tuple[Run, Check]]:
        run = self._record
        return [(run, each) for each in check_run(run, filled(run.survey.data, run.ledger))]

    @cached_property
    def _remedies(self) -> list[VerifiedRemedy]:
        return remedies_for(self._record.survey, [each for _, each in self._checks])

    @cached_property
    def _estimates(self) -> Estimates:
        survey = self._record.survey
        # Not self.data, which the user may have changed.
        completed = filled(survey.data, self._record.ledger)
        return Estimates(completed, survey.table, survey.step.weights, [self._record])


@dataclass(frozen=True, eq=False, repr=False)
class Draws(base.View[list[Run]]):
    """Independent draws from one plan. `draws[i]` is an `Imputation`. Made by `Plan.draw_many`."""

    plan: Plan
    """The probabilities that the donors were drawn with."""

    @property
    def seed(self) -> int:
        """The `rng` that reproduces these draws."""
        return self._record[0].seed

    def __len__(self) -> int:
        return len(self._record)

    def __getitem__(self, number: int) -> Imputation:
        return Imputation(self._record[number], self.plan)

    def __iter__(self) -> Iterator[Imputation]:
        return (self[number] for number in range(len(self)))

    @cached_property
    def donor_rows(self) -> pd.DataFrame:
        """Each donor's place in the data: a row per draw, and a column per recipient."""
        survey = self._record[0].survey
        order = np.argsort(survey.recipients)
        names = survey.names(survey.recipients[order])
        return pd.DataFrame(self._donors[:, order], columns=names).rename_axis("draw")

    @cached_property
    def totals(self) -> pd.DataFrame:
        """The weighted total of each numeric target in the completed data: a row per draw."""
        survey = self._record[0].survey
        roles = survey.roles
        recipients = survey.recipients
        totals = {}
        for name, y in survey.values.numeric.items():
            observed = np.nansum((roles.d * y)[roles.scope])
            imputed = survey.values.imputed(name, recipients, self._donors)
            totals[name] = observed + (imputed * roles.d[recipients]).sum(axis=1)
        return pd.DataFrame(totals, index=pd.RangeIndex(len(self), name="draw"))

    @cached_property
    def variance(self) -> pd.DataFrame:
        """`Imputation.variance`, averaged over the draws and so far less noisy."""
        return tables.variance(self._record)

    @cached_property
    def classes(self) -> pd.DataFrame:
        """`Imputation.classes` for every draw, with a column `draw`."""
        return tables.selection(self._record)

    @cached_property
    def warnings(self) -> tuple[BknnWarning, ...]:
        """Every guarantee that was weakened, in the plan or in any draw."""
        return self.plan.warnings + tuple(notices.of_draws(self._record))

    def summary(self) -> str:
        """The number of draws, their mean balance, and any warnings."""
        run = self._record[0]
        lines = [
            f"{counted(len(self), 'draw')} for {counted(len(run.donors), 'recipient')} "
            f"by selection {run.step.selection!r}",
            f"A draw's largest standardised gap: {self.classes['gap_after'].mean():.2g} (mean)",
        ]
        return base.summary_text(lines, self.seed, self.warnings)

    def _main_table(self) -> pd.DataFrame:
        return self.variance.reset_index()

    @cached_property
    def _donors(self) -> np.ndarray:
        return np.array([run.donors for run in self._record])


def remedies_of(result: Imputation) -> list[VerifiedRemedy]:
    """The engine's records behind `Imputation.remedies`, for the command to word."""
    return result._remedies  # noqa: SLF001
