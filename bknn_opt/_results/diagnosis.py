"""Whether balance is feasible, and if not, the proof, the culprits and the ways out."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._compute.progress import track
from bknn_opt._feasibility.assess import Assessment, gap_curve, ranges
from bknn_opt._feasibility.conflicts import Explanation
from bknn_opt._neighbours import Neighbours
from bknn_opt._problem import Problem
from bknn_opt._results import base, verdicts
from bknn_opt._results.remedy import Remedy
from bknn_opt._survey.survey import Survey, SurveyClass

_CURVE_CELLS = 5_000_000
_MAX_REASONS = 50  # each costs a pass over the class


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(base.Result):
    """Whether the auxiliaries can be balanced, with evidence. Made by `diagnose`."""

    _survey: Survey
    _assessments: tuple[Assessment, ...]  # one for each class that has recipients
    _find_remedies: Callable[[], list[Remedy]]

    @property
    def feasible(self) -> bool:
        """Whether every class balances at the given k, or else at some k up to `max_k`."""
        return all(each.verdict == "feasible" for each in self._assessments)

    @property
    def minimal_k(self) -> int | None:
        """The smallest k at which every class balances; None if one has none up to `max_k`."""
        ks = [each.minimal_k for each in self._assessments]
        return None if None in ks else max((k for k in ks if k), default=1)

    @property
    def seed(self) -> int:
        """The `rng` that reproduces these neighbour lists."""
        return self._survey.options.rng

    @cached_property
    def classes(self) -> pd.DataFrame:
        """A row per class: `rows`, `recipients`, `donors`, `verdict`, `k`, `minimal_k`, and more.

        The verdict is "feasible", "needs_larger_k", "needs_more_than_max_k", "no_k_works" or
        "no_donor". The evidence is about the `k` nearest donors, or about all admissible donors
        where `k` is empty. `seed_dependent` says that ties may move `minimal_k`, and `boundary`
        that balance forces some probabilities to zero. `effective_donors` is the mean of 1/Σψ².
        """
        found = {group.key: each for group, _, each in self._parts()}
        complete = Assessment("feasible", None, 1)
        kinds = {"k": "Int64", "minimal_k": "Int64", "boundary": "boolean"}
        names = ["verdict", "k", "minimal_k", "seed_dependent", "boundary", "effective_donors"]
        details = [
            [getattr(found.get(group.key, complete), name) for name in names]
            for group in self._survey.classes
        ]
        table = pd.DataFrame(details, columns=names).astype(kinds)
        return base.class_sizes(self._survey).join(table)

    @cached_property
    def conflicts(self) -> pd.DataFrame:
        """The variables that cannot be balanced: `wanted` beside the reachable `low` and `high`.

        Rows of a class with the same `conflict` number form an irreducible set: without any one of
        its variables the rest can be balanced. `reachable` says whether a row could be on its own.
        """
        tables, q = list(self._explained()), len(self._survey.balance)
        numbers = np.zeros((len(tables), q), np.int64)
        for line, (_, _, explanation) in zip(numbers, tables, strict=True):
            for number, columns in enumerate(explanation.conflicts, 1):
                line[columns] = number
        table = self._range_table([(g, p, each.low, each.high) for g, p, each in tables])
        table["reachable"] = ~base.joined([each.alone for _, _, each in tables], bool)
        table["conflict"] = numbers.ravel()
        return table[table["conflict"] > 0].reset_index(drop=True)

    @cached_property
    def ranges(self) -> pd.DataFrame:
        """Every variable's `wanted` total and reachable `low` and `high`, at the class's `k`."""
        solved = [part for part in self._parts() if part[2].verdict != "no_donor"]
        found = [(g, problem, *self._range(g, problem, each)) for g, problem, each in solved]
        return self._range_table(found)

    @cached_property
    def direction(self) -> pd.DataFrame:
        """The proof for each infeasible class: a `coefficient` λ a variable, in the data's units.

        Σ_j d_j max_i λᵀ(x_i − x_j) is negative, where i runs over the donors that the class's `k`
        stands for. Balance would need it to be at least zero.
        """
        found = list(self._explained())
        table = base.by_class_and_variable(
            self._survey,
            [group for group, _, _ in found],
            coefficient=[each.coefficients for _, _, each in found],
        )
        return table[table["coefficient"] != 0].reset_index(drop=True)

    @cached_property
    def culprits(self) -> pd.DataFrame:
        """The recipients behind each infeasible class, worst first.

        `contribution` is a `recipient`'s negative term in the proof, and `share` its part of all
        such terms in the class. Recipients with no donor come first, with a `reason`.
        """
        rows: list[tuple[Any, ...]] = []
        for group, _, each in self._parts():
            stranded = np.sort(group.recipients[each.stranded])
            for number, row in enumerate(stranded):
                reason = verdicts.no_donor_reason(self._survey, group, row, number < _MAX_REASONS)
                rows.append((group.label, np.nan, np.nan, reason, row))
            if each.explanation is not None:
                terms = each.explanation.terms
                blamed = terms < -1e-12 * np.abs(terms).max()
                shares = terms[blamed] / terms[blamed].sum()
                blame = zip(terms[blamed], shares, group.recipients[blamed], strict=True)
                rows += [(group.label, term, share, None, row) for term, share, row in blame]
        table = pd.DataFrame(rows, columns=["class", "contribution", "share", "reason", "row"])
        table.insert(0, "recipient", base.labels(self._survey, table["row"].to_numpy(np.int64)))
        return table.sort_values(
            ["share", "row"], ascending=[False, True], na_position="first", ignore_index=True
        )

    @cached_property
    def remedies(self) -> tuple[Remedy, ...]:
        """Changes of options that make every class work, each verified by solving again."""
        return () if self.feasible else tuple(self._find_remedies())

    @cached_property
    def gaps(self) -> pd.DataFrame:
        """The least attainable `gap` (summed over variables, standardised) by `class` and `k`."""
        return self._gaps([group for group, _ in self._survey.active])

    def summary(self) -> str:
        """The verdict, its evidence and the remedies."""
        return verdicts.summary(self)

    def _main_table(self) -> pd.DataFrame:
        return self.classes

    def _parts(self) -> Iterator[tuple[SurveyClass, Problem, Assessment]]:
        for (group, problem), each in zip(self._survey.active, self._assessments, strict=True):
            yield group, problem, each

    def _explained(self) -> Iterator[tuple[SurveyClass, Problem, Explanation]]:
        return ((g, p, each.explanation) for g, p, each in self._parts() if each.explanation)

    def _range(
        self, group: SurveyClass, problem: Problem, each: Assessment
    ) -> tuple[np.ndarray, np.ndarray]:
        if each.explanation is not None:
            return each.explanation.low, each.explanation.high
        assert each.k is not None
        return ranges(problem, self._survey.tie_seed(group), each.k)

    def _range_table(
        self, found: Sequence[tuple[SurveyClass, Problem, np.ndarray, np.ndarray]]
    ) -> pd.DataFrame:
        return base.by_class_and_variable(
            self._survey,
            [group for group, *_ in found],
            wanted=[problem.totals(problem.recipients) for _, problem, *_ in found],
            low=[low for *_, low, _ in found],
            high=[high for *_, high in found],
        )

    def _gaps(self, groups: Sequence[SurveyClass]) -> pd.DataFrame:
        keys, options = {group.key for group in groups}, self._survey.options
        chosen = [part for part in self._parts() if part[0].key in keys]
        rows = []
        for group, problem, each in track(chosen, len(chosen), "Gap against k"):
            if each.verdict == "no_donor":
                continue
            last = 2 * each.minimal_k + 2 if each.minimal_k else options.max_k
            last = min(last, max(_CURVE_CELLS // len(problem.d), 2))
            marks = {k for k in (each.k, each.minimal_k, (each.minimal_k or 1) - 1) if k}
            ladder = np.geomspace(1, min(last, problem.most_donors), 12).round().astype(int)
            ks = sorted(marks | set(ladder.tolist()))
            curve = gap_curve(Neighbours(problem, self._survey.tie_seed(group), each.lists), ks)
            rows += [(group.label, k, gap) for k, gap in zip(ks, curve, strict=True)]
        return pd.DataFrame(rows, columns=["class", "k", "gap"])
