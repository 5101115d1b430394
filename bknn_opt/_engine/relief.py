"""Remedies for a step that can be imputed, but at a price: strain, or far donors."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from bknn_opt._engine.assess import Assessment
from bknn_opt._engine.finder import Finder, VerifiedRemedy, excluding, without
from bknn_opt._engine.plausibility import Check, far_donors
from bknn_opt._engine.records import Calibrated
from bknn_opt._engine.strain import Strain, strains_in
from bknn_opt._engine.trials import Changes, Trials
from bknn_opt._step import balanced
from bknn_opt._survey.survey import Survey

_RELIEVED = 0.75  # of a large shift; a remedy should do more than just pass the check
_SHORT_LISTS = 10, 3  # the values of k at which relaxing is tried


def find_relief(
    survey: Survey, failed: Sequence[Check], assessments: Sequence[Assessment]
) -> list[VerifiedRemedy]:
    """Remedies for the `failed` checks. The assessments only spare searches for neighbours."""
    strains = [strain for each in failed if each.check == "strain" for strain in each.subject]
    return _ForCostly(survey, _CheckedTrials(survey, assessments), strains).ranked()


class _CheckedTrials(Trials):
    """A change works if every class can be imputed, with neither strain nor far donors."""

    def _solve(self, changes: Changes, only: Any) -> bool:
        if (survey := self.rebuilt(changes)) is None:
            return False
        if survey.step.on_infeasible == "raise" and not super()._solve(changes, only):
            return False
        plan = self.solved(changes)
        return plan is not None and not _unrelieved(plan) and far_donors(plan) is None


def _unrelieved(plan: Calibrated) -> list[Strain]:
    return strains_in(plan, _RELIEVED)


class _ForCostly(Finder):
    def __init__(self, survey: Survey, trials: Trials, strains: Sequence[Strain]) -> None:
        super().__init__(survey, trials)
        self._strains = strains
        if self.step.k != "auto":
            self.free_k = {"k": "auto"}

    def lower_k(self) -> Iterator[VerifiedRemedy]:
        if self.free_k:
            yield from self._verified("lower_k", "Take the smallest k that balances", self.free_k)

    def balance_on(self) -> Iterator[VerifiedRemedy]:
        """Stop balancing the variables that are out of reach, and then those that come to be."""
        names = list(balanced(self.step))
        strains = self._strains
        while dropped := _variables_of(strains).intersection(names):
            names = without(names, dropped)
            if found := self._balancing_only(names):
                yield from found
                return
            strains = self._left_by({"balance_on": names})

    def exclude(self) -> Iterator[VerifiedRemedy]:
        """Without the worst recipients, others may come to strain their class."""
        rows = np.zeros(0, np.int64)
        strains = self._strains
        while strains:
            rows = np.union1d(rows, np.concatenate([each.causes for each in strains]))
            if not (changes := excluding(self.survey, rows)):
                return
            if found := self._verified("exclude", f"Treat {self._by_hand(changes)}", changes):
                yield from found
                return
            strains = self._left_by(changes)

    def relax(self) -> Iterator[VerifiedRemedy]:
        for k in _SHORT_LISTS:
            changes: Changes = {"k": k, "on_infeasible": "relax"}
            words = f"Keep to the {k} nearest donors, and accept the closest balance"
            if found := self._verified("relax", words, changes):
                yield from found
                return

    def _out_of_reach(self) -> set[Hashable]:
        return _variables_of(self._strains)

    def _left_by(self, changes: Changes) -> list[Strain]:
        plan = self.trials.solved(changes)
        return _unrelieved(plan) if plan else []


def _variables_of(strains: Sequence[Strain]) -> set[Hashable]:
    return {each.variable.source for each in strains}
