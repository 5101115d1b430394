"""Whether balance is feasible and at what price, with the proof, the culprits and the remedies."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._compute.progress import track
from bknn_opt._engine.assess import Assessment
from bknn_opt._engine.diagnose import Assessments
from bknn_opt._engine.finder import VerifiedRemedy
from bknn_opt._feasibility.conflicts import Explanation
from bknn_opt._messages import verdicts
from bknn_opt._messages.remedies import as_flags, cost_of
from bknn_opt._results import base, tables
from bknn_opt._survey.survey import Survey
from bknn_opt._wording import as_keywords

_MAX_REASONS = 50  # each costs a pass over the class


@dataclass(frozen=True)
class Remedy:
    """A change of options that was tried, and under which every class can be imputed."""

    kind: str
    """One of "raise_k", "lower_k", "max_uses", "scale_by", "overall", "min_donors", "auxiliaries",
    "distance", "balance_on", "merge_classes", "drop_rule", "exclude" and "relax"."""
    description: str
    """What changes."""
    options: dict[str, Any]
    """Keywords for `impute`, in place of any of the same name."""
    flags: str
    """The same change as flags to add at the end of the `bknn` command."""
    cost: dict[str, Any] = field(default_factory=dict)
    """Measured on its trial: `k`; the donors' `typical_distance` and `worst_distance`, beside the
    `typical_nearest` and `worst_nearest`; the largest standardised `gap` in a class that you gave,
    its `variable`, and the `overall_gap`; the share of recipients served from `other_classes`; the
    recipients `left_out`; and the largest `shift` that balance brings on recipients, as in
    `Diagnosis.strain`, with the number so `shifted` and the `strain`, which warns from 1."""

    def __str__(self) -> str:
        return f"{self.description}: {as_keywords(self.options)}"


def labelled(survey: Survey, remedies: Sequence[VerifiedRemedy]) -> tuple[Remedy, ...]:
    return tuple(
        Remedy(
            each.kind,
            each.description,
            each.changes,
            as_flags(each.changes, survey.step),
            cost_of(survey.balancing, each.cost),
        )
        for each in remedies
    )


class Diagnosis(base.View[Assessments]):
    """Whether the auxiliaries can be balanced, with evidence. Made by `diagnose`."""

    @property
    def feasible(self) -> bool:
        """Whether every class balances at the given k, or else at some k up to `max_k`."""
        return not self._record.infeasible

    @property
    def minimal_k(self) -> int | None:
        """The smallest k at which every class balances; None if one has none up to `max_k`."""
        return self._record.minimal_k

    @property
    def seed(self) -> int:
        """The `rng` that reproduces these neighbour lists."""
        return self._survey.seed

    @cached_property
    def classes(self) -> pd.DataFrame:
        """A row per class: `rows`, `recipients`, `donors`, `verdict`, `k`, `minimal_k`, and more.

        The verdict is "feasible", "needs_larger_k", "needs_more_than_max_k", "no_k_works",
        "cap_too_low" or "no_donor". The evidence is about the `k` nearest donors, or about all
        admissible donors where `k` is empty. `seed_dependent` says that ties may move `minimal_k`,
        and `boundary` that balance forces some probabilities to zero. `effective_donors` is the
        mean of 1/Σψ². With `overall`, or a cap on borrowed donors, these are the classes on their
        own. Where they must be judged together, the other tables are about "(all)".
        """
        found = {each.group.key: each for each in self._record.classes}
        complete = ("feasible", None, 1, False, None, np.nan)
        kinds = {"k": "Int64", "minimal_k": "Int64", "boundary": "boolean"}
        names = ["verdict", "k", "minimal_k", "seed_dependent", "boundary", "effective_donors"]
        read = attrgetter(*names)
        groups = self._survey.classes
        details = [read(found[group.key]) if group.key in found else complete for group in groups]
        table = pd.DataFrame(details, columns=names).astype(kinds)
        return tables.class_sizes(self._survey).join(table)

    @cached_property
    def conflicts(self) -> pd.DataFrame:
        """The variables that cannot be balanced: `wanted` beside the reachable `low` and `high`.

        Rows of a class with the same `conflict` number form an irreducible set: without any one of
        its variables the rest can be balanced. `reachable` says whether a row could be on its own.
        """
        found = self._explained()
        numbers = np.zeros((len(found), len(self._survey.balancing.columns)), np.int64)
        for line, (_, why) in zip(numbers, found, strict=True):
            for number, columns in enumerate(why.conflicts, 1):
                line[columns] = number
        table = self._range_table([each for each, _ in found])
        table["reachable"] = ~tables.joined([why.alone for _, why in found], bool)
        table["conflict"] = numbers.ravel()
        return table[table["conflict"] > 0].reset_index(drop=True)

    @cached_property
    def ranges(self) -> pd.DataFrame:
        """Every variable's `wanted` total and reachable `low` and `high`, at the class's `k`."""
        return self._range_table(self._solved())

    @cached_property
    def direction(self) -> pd.DataFrame:
        """The proof for each infeasible class: a `coefficient` λ a variable, in the data's units.

        Σ_j d_j max_i λᵀ(x_i − x_j) is negative, where i runs over the donors that the class's `k`
        stands for. Balance would need it to be at least zero.
        """
        found = self._explained()
        groups = [each.group for each, _ in found]
        slopes = [why.coefficients for _, why in found]
        table = tables.by_class_and_variable(self._survey, groups, coefficient=slopes)
        return table[table["coefficient"] != 0].reset_index(drop=True)

    @cached_property
    def culprits(self) -> pd.DataFrame:
        """The recipients behind each infeasible class, worst first.

        `contribution` is a `recipient`'s negative term in the proof, and `share` its part of all
        such terms in the class. Recipients with no donor come first, with a `reason`.
        """
        rows: list[tuple[Any, ...]] = []
        for each in self._record.assessments:
            group = each.group
            stranded = np.sort(group.recipients[each.stranded])
            for number, row in enumerate(stranded):
                reason = verdicts.no_donor_reason(self._survey, group, row, number < _MAX_REASONS)
                rows.append((group.label, np.nan, np.nan, reason, row))
            if each.shortage:
                for row in group.recipients[each.shortage.recipients]:
                    rows.append((group.label, np.nan, np.nan, "shares too few donors", row))
            if each.explanation is not None:
                terms = each.explanation.terms
                blamed = terms < -1e-12 * np.abs(terms).max()
                shares = terms[blamed] / terms[blamed].sum()
                blame = zip(terms[blamed], shares, group.recipients[blamed], strict=True)
                rows += [(group.label, term, share, None, row) for term, share, row in blame]
        table = pd.DataFrame(rows, columns=["class", "contribution", "share", "reason", "row"])
        table.insert(0, "recipient", self._survey.names(table["row"].to_numpy(np.int64)))
        return table.sort_values(
            ["share", "row"], ascending=[False, True], na_position="first", ignore_index=True
        )

    @cached_property
    def remedies(self) -> tuple[Remedy, ...]:
        """Verified changes of options, the least harmful first.

        They make every class work. If all do already, they end any strain, far donors or donors
        with an outlying value that the summary reports.
        """
        return labelled(self._survey, self._record.remedies)

    @cached_property
    def strain(self) -> pd.DataFrame:
        """A row for each `recipient` that makes balance distort the other recipients' values.

        It lies beyond its donors in `variable`, and has this `share` of all such shortfalls in its
        `class`. The `others` make up for them: their total of `target` (or count of its `level`)
        is `expected` under ψ, and `nearest` from their three nearest donors. `shift` is the
        difference as a share of the latter. There are rows only where it is large and beyond
        chance. In a class that cannot be balanced, they show what relaxing would do.
        """
        return tables.strain([self._record.plan])

    @cached_property
    def gaps(self) -> pd.DataFrame:
        """The least attainable `gap` (summed over variables, standardised) by `class` and `k`."""
        solved = self._solved()
        max_k = self._survey.step.max_k
        rows = [
            (each.group.label, k, gap)
            for each in track(solved, len(solved), "Gap against k")
            for k, gap in each.gap_curve(max_k).items()
        ]
        return pd.DataFrame(rows, columns=["class", "k", "gap"])

    def summary(self) -> str:
        """The verdict, its evidence and the remedies."""
        return verdicts.summary(self._record)

    def _main_table(self) -> pd.DataFrame:
        return self.classes

    @property
    def _survey(self) -> Survey:
        return self._record.survey

    def _solved(self) -> list[Assessment]:
        return [each for each in self._record.assessments if each.verdict != "no_donor"]

    def _explained(self) -> list[tuple[Assessment, Explanation]]:
        return [(each, each.explanation) for each in self._solved() if each.explanation]

    def _range_table(self, found: Sequence[Assessment]) -> pd.DataFrame:
        groups = [each.group for each in found]
        return tables.by_class_and_variable(
            self._survey,
            groups,
            wanted=[group.problem.totals(group.problem.recipients) for group in groups],
            low=[each.ranges[0] for each in found],
            high=[each.ranges[1] for each in found],
        )
