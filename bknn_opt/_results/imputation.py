"""Step two's result: the completed data, and how they came about."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bknn_opt._problem import at_slots
from bknn_opt._results import base, notices
from bknn_opt._results.estimates import Estimator
from bknn_opt._selection.select import Selected, Settings
from bknn_opt._variance.imputation import paper_variance, rounding_bound
from bknn_opt._wording import counted, listed, number
from bknn_opt.errors import BknnWarning

if TYPE_CHECKING:
    from bknn_opt._results.plan import Plan

Names = Hashable | Sequence[Hashable]


@dataclass(frozen=True, eq=False, repr=False)
class Imputation(base.Result):
    """One completed data set. Made by `impute` and `Plan.draw`."""

    plan: Plan
    """The probabilities that the donors were drawn with."""
    seed: int
    """The `rng` that reproduces this draw."""
    _settings: Settings
    _selected: tuple[Selected, ...]  # one for each class that has recipients
    _number: int  # among the draws made with this seed

    @cached_property
    def data(self) -> pd.DataFrame:
        """The completed copy, with the index, columns and dtypes of the input."""
        return base.filled(self.plan._survey, None, self._source)

    @cached_property
    def imputed(self) -> pd.DataFrame:
        """True where a cell was filled: the data's index, and a column per target."""
        survey = self.plan._survey
        targets = pd.Index(base.objects(survey.options.target)).infer_objects()
        return pd.DataFrame(survey.lacks.copy(), index=survey.data.index, columns=targets)

    @cached_property
    def donors(self) -> pd.DataFrame:
        """A row per recipient, with the columns of `Plan.probabilities`."""
        return self.plan._pairs([each.draw.slots for each in self._selected])

    @cached_property
    def classes(self) -> pd.DataFrame:
        """A row per class with recipients, on how its donors were selected.

        `method` is "cube", "exact" or "independent". `landed` recipients were undecided after the
        flight, and the landing gave up `dropped` balancing columns. `gap_before` and `gap_after`
        are the largest standardised gaps around the repair, which `changed` some donors. Its
        `outcome` is "met", "unreachable", "work_limit" or "solver_failure", and `proved` says
        whether its optimum was proved; where "auto" kept the cube's draw, whether the tolerance is
        provably out of reach. These two are empty where no repair was called for.
        """
        return selection_table(self.plan, [self._selected]).drop(columns="draw")

    @cached_property
    def balance(self) -> pd.DataFrame:
        """A row per class, target and variable, with totals over that target's recipients.

        `wanted` is their own weighted total, `expected` their donors' under ψ, and `achieved` their
        donors' in this draw. `gap` is achieved less wanted, and `std_gap` is |gap| / (Σd · sd),
        with Σd over the same recipients. No cube draw is further than `rounding_bound` from
        `expected`.
        """
        found: dict[str, list[np.ndarray]] = {
            name: []
            for name in ("wanted", "expected", "achieved", "gap", "std_gap", "rounding_bound")
        }
        for (_, problem, each), selected in zip(self.plan._parts(), self._selected, strict=True):
            cells = problem.cells(each.donors)
            chosen = at_slots(each.donors, selected.draw.slots)
            wanted, achieved = problem.totals(problem.recipients), problem.totals(chosen)
            found["wanted"].append(wanted)
            raw = cells._replace(x=problem.raw, own=problem.raw[problem.recipients])
            found["expected"].append(wanted + raw.gap(each.psi) * problem.gap_unit)
            found["achieved"].append(achieved)
            found["gap"].append(achieved - wanted)
            found["std_gap"].append(np.abs(problem.gap(chosen)))
            found["rounding_bound"].append(rounding_bound(cells, each.psi, problem.d))
        survey = self.plan._survey
        return base.by_class_and_variable(survey, [group for group, _ in survey.active], **found)

    @cached_property
    def variance(self) -> pd.DataFrame:
        """The imputation variance of each numeric target's total.

        `paper` is the paper's approximation, which misses the rounding. `flight` and `landing` are
        summed along this draw; their `total` is unbiased but noisy, so see `Draws.variance`.
        Where `before_repair` is true, exact selection may change donors, and the figures describe
        the cube's draw before it did.
        """
        return variance_table(self.plan, self._settings, [self._selected])

    @property
    def warnings(self) -> tuple[BknnWarning, ...]:
        """Every guarantee that was weakened, in the plan or in the draw."""
        return self.plan.warnings + self._draw_warnings

    def estimate(
        self,
        statistic: str = "total",
        strata: Names | None = None,
        clusters: Names | None = None,
        fpc: Hashable | None = None,
        by: Names | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Estimate totals or means, with standard errors that allow for the imputation.

        Args:
            statistic: "total" or "mean". A categorical target gives counts or shares by level.
            strata: Column(s) of sampling strata.
            clusters: Column(s) of first-stage clusters, nested in the strata.
            fpc: Column of the stratum's population size, counted in clusters if there are any.
            by: Column(s) of domains.
            level: Coverage of the interval: Student's t for amounts, and Korn and Graubard's for
                shares and counts. A domain with no degrees of freedom gets none, and a warning.

        Returns:
            A row per `target`, `level` and `domain`: `estimate`, `se`, `low`, `high`, `naive_se`
            (as if nothing had been imputed), `imputed_share` (of the domain's weight) and `df`.
        """
        return self._estimator.table(statistic, strata, clusters, fpc, by, level)

    def linearised(self, statistic: str = "total", by: Names | None = None) -> pd.DataFrame:
        """The values z for other survey software: a column for each row of `estimate`.

        The design standard error of the weighted *total* of a column is that row's `se`, where
        it has one, without a finite population correction.
        """
        return self._estimator.linearised(statistic, by)

    def summary(self) -> str:
        """Who was imputed, the k used, the balance reached, the seed, and any warnings."""
        seeds = f"{self.seed}" + (f", draw {self._number}" if self._number else "")
        if self.seed != self.plan.seed:
            seeds += f" (neighbours: {self.plan.seed})"
        return base.summary_text(self._lines(), seeds, self.warnings)

    def _lines(self) -> list[str]:
        """One for each target, then the rest of the summary."""
        survey = self.plan._survey
        lines = [
            f"Imputed {target} in {lacking.sum():,} of {counted(asked.sum(), 'row')} "
            f"({listed(base.labels(survey, np.flatnonzero(lacking)))})"
            if lacking.any()
            else f"Nothing is missing in {target}" + " among the rows in scope" * (not asked.all())
            for target, asked, lacking in zip(
                survey.options.target, survey.asked.T, survey.lacks.T, strict=True
            )
        ]
        lines += notices.describe_plan(survey, self.plan._calibrations)
        if self._selected:
            lines += [self._describe_donors(), self._describe_balance()]
        return lines

    def _describe_donors(self) -> str:
        uses = np.bincount(self._source[self.plan._recipients])
        methods = Counter(each.method for each in self._selected)
        how = ", ".join(
            name if len(methods) == 1 else f"{name} in {counted(n, 'class', 'classes')}"
            for name, n in methods.items()
        )
        changed = sum(each.changed for each in self._selected)
        return (
            f"Donors: {(uses > 0).sum():,}, each used at most {counted(uses.max(), 'time')}; "
            f"selection: {how}" + f" ({changed:,} changed from the cube's draw)" * (changed > 0)
        )

    def _describe_balance(self) -> str:
        survey = self.plan._survey
        if not survey.balance:
            return "Balance: no variable was balanced"
        worst = max(range(len(self._selected)), key=lambda n: self._selected[n].gap_after)
        (group, problem), lists = survey.active[worst], self.plan._calibrations[worst].donors
        chosen = at_slots(lists, self._selected[worst].draw.slots)
        gaps = np.abs(problem.gap(chosen))
        column = int(gaps.argmax())
        place = base.named_classes(survey, [group])
        return (
            f"Balance of this draw: largest standardised gap {gaps[column]:.2g}, for "
            f"{survey.column_name(column)}{place} (recipients total "
            f"{number(problem.totals(problem.recipients)[column])}, "
            f"their donors {number(problem.totals(chosen)[column])})"
        )

    def _main_table(self) -> pd.DataFrame:
        return self.balance

    @cached_property
    def _draw_warnings(self) -> tuple[BknnWarning, ...]:
        return tuple(notices.of_draws(self.plan._survey, self._settings, [self._selected]))

    @cached_property
    def _source(self) -> np.ndarray:
        """Each row's donor, or the row itself."""
        source = np.arange(len(self.plan._survey.data))
        source[self.plan._recipients] = donor_rows(self.plan, self._selected)
        return source

    @cached_property
    def _estimator(self) -> Estimator:
        return Estimator(self.plan._survey, self.plan._calibrations, self._selected, self._source)


def donor_rows(plan: Plan, draw: Sequence[Selected]) -> np.ndarray:
    """The donors' places in the table, in the order of `Plan._recipients`."""
    rows = [
        group.rows[at_slots(each.donors, selected.draw.slots)]
        for (group, _, each), selected in zip(plan._parts(), draw, strict=True)
    ]
    return base.joined(rows, np.int64)


def selection_table(plan: Plan, draws: Sequence[Sequence[Selected]]) -> pd.DataFrame:
    own = ["method", "changed", "gap_before", "gap_after", "outcome", "proved"]
    rows = [
        (
            n,
            group.label,
            *(getattr(each, name) for name in own),
            each.draw.landed,
            each.draw.dropped,
        )
        for n, draw in enumerate(draws)
        for (group, _), each in zip(plan._survey.active, draw, strict=True)
    ]
    table = pd.DataFrame(rows, columns=["draw", "class", *own, "landed", "dropped"])
    return table.astype({"proved": "boolean"})


def variance_table(
    plan: Plan, settings: Settings, draws: Sequence[Sequence[Selected]]
) -> pd.DataFrame:
    survey = plan._survey
    paper = np.zeros(len(survey.numeric))
    for group, problem, each in plan._parts():
        y, weight = survey.targets(group)
        for t, name in enumerate(survey.numeric):
            j = weight[:, t] > 0
            x = problem.x[:, [column.target == name for column in survey.balance]]
            paper[t] += paper_variance(x, y[:, t], problem.d[j], each.donors[j], each.psi[j])
    everything = [selected for draw in draws for selected in draw]
    flight = sum((each.draw.flight for each in everything), np.zeros(len(paper))) / len(draws)
    landing = sum((each.draw.landing for each in everything), np.zeros(len(paper))) / len(draws)
    table = {
        "paper": paper,
        "flight": flight,
        "landing": landing,
        "total": flight + landing,
        "before_repair": any(settings.repairs(len(problem.d)) for _, problem in survey.active),
    }
    index = pd.Index(base.objects(list(survey.numeric)), name="target").infer_objects()
    return pd.DataFrame(table, index=index)
