"""What every search for remedies shares: their kinds, the trial of each, and their order."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from bknn_opt._engine.costs import Cost, cost_of
from bknn_opt._engine.plausibility import far_donors
from bknn_opt._engine.trials import Changes, Trials
from bknn_opt._step import balanced, predicts
from bknn_opt._survey.survey import Survey
from bknn_opt._table.columns import as_numbers
from bknn_opt._wording import counted, listed

FEW_ROWS = 20  # that someone could treat by hand
# A target is proportional to a size if:
_MISFIT = 0.5  # a common ratio leaves at most this share of its mean absolute deviation
_OFF_ONE = 0.3  # and the slope on logarithms is within this of 1
_KINDS = (
    "raise_k",
    "lower_k",
    "max_uses",
    "scale_by",
    "overall",
    "min_donors",
    "auxiliaries",
    "distance",
    "balance_on",
    "merge_classes",
    "drop_rule",
    "exclude",
    "relax",
)
# The harm of a kind that its measured cost does not show.
_UNSEEN_HARM = {
    "auxiliaries": 0.3,  # what a dropped column said is lost
    "distance": 0.1,
    "balance_on": 0.1,
    "merge_classes": 0.1,  # classes that needed no help change too
    "drop_rule": 1.0,  # imputed rows may be impossible
    "relax": 0.05,
}
_PREDICTION_ONLY = 0.4  # the harm of keeping a prediction's total in place of the auxiliaries'


class VerifiedRemedy(NamedTuple):
    """Changes to a step that were tried, and that mend what was wrong with it."""

    kind: str
    description: str
    changes: Changes
    cost: Cost


class Finder(ABC):
    """A method that is named for a kind yields the verified remedies of that kind.

    No code calls these methods by name: `ranked` looks for one for each of `_KINDS`.
    """

    def __init__(self, survey: Survey, trials: Trials) -> None:
        self.survey = survey
        self.step = survey.step
        self.trials = trials
        self.free_k: Changes = {}  # lets a trial choose k afresh, if it fails at the user's

    def ranked(self) -> list[VerifiedRemedy]:
        """The least harmful first."""
        found: list[VerifiedRemedy] = []
        for kind in _KINDS:
            if hasattr(self, kind):
                self.trials.renew_budget()
                found += getattr(self, kind)()
        # Of the remedies of one kind that cost the same, only the first is offered.
        distinct = {(each.kind, each.cost): each for each in reversed(found)}
        found = list(reversed(distinct.values()))
        found.sort(key=self._harm)
        return found

    def scale_by(self) -> Iterator[VerifiedRemedy]:
        """Impute ratios to a size, and stop balancing the other ratios that are out of reach."""
        size = proportional_size(self.survey, self._out_of_reach())
        if size is None:
            return
        changes: Changes = {"scale_by": size}
        words = f"Impute the donor's ratio to {size}"
        found = self._verified("scale_by", words, changes)
        if not found and (others := without(balanced(self.step), [size])):
            balance_on = [size]
            for name in others:
                if self.trials.works(changes | {"balance_on": [*balance_on, name]} | self.free_k):
                    balance_on.append(name)
            words += f", and stop balancing {listed(without(others, balance_on))}"
            found = self._verified("scale_by", words, changes | {"balance_on": balance_on})
        yield from found

    def distance(self) -> Iterator[VerifiedRemedy]:
        """One prediction is far easier to match and to balance than many auxiliaries."""
        if predicts(self.step) or not balanced(self.step):
            return
        changes: Changes = {"distance": "predictive"}
        if self.step.balance_on:
            changes["balance_on"] = []
        words = f"Match and balance on a prediction of {listed(self.step.target)} instead"
        for remedy in self._verified("distance", words, changes):
            plan = self.trials.solved(remedy.changes)
            if plan and not far_donors(plan):  # or else it has not helped
                yield remedy

    def merge_classes(self) -> Iterator[VerifiedRemedy]:
        """Drop one class column, or else several from the right."""
        classes = self.step.classes
        if len(self.survey.classes) < 2:
            return
        unmerged: Changes = {"merge": []} if self.step.merge else {}
        all_but_one = [without(classes, [name]) for name in reversed(classes)]
        leading = [list(classes[:size]) for size in reversed(range(len(classes) - 1))]
        for remaining in all_but_one + leading:
            words = f"Merge the classes across {listed(without(classes, remaining))}"
            if found := self._verified("merge_classes", words, {"classes": remaining} | unmerged):
                yield from found
                return

    @abstractmethod
    def _out_of_reach(self) -> set[Hashable]:
        """The balanced variables in which recipients lie beyond their donors."""

    def _balancing_only(self, kept: list[Any]) -> list[VerifiedRemedy]:
        words = f"Stop balancing {listed(without(balanced(self.step), kept), 8)}"
        if not kept and not predicts(self.step):
            words += ", which leaves plain kNN imputation"
        return self._verified("balance_on", words, {"balance_on": kept})

    def _by_hand(self, changes: Changes) -> str:
        noun = "row" if self.survey.units else "recipient"  # `exclude` names each member of a unit
        return f"{counted(len(changes['exclude']) - len(self.step.exclude), noun)} by hand"

    def _harm(self, remedy: VerifiedRemedy) -> float:
        cost = remedy.cost
        unseen = _UNSEEN_HARM.get(remedy.kind, 0.0)
        if remedy.kind == "distance" and cost.overall_gap:
            # The prediction is balanced, so the auxiliaries' gaps bring no bias of their own.
            cost = cost._replace(overall_gap=0.0)
            unseen = _PREDICTION_ONLY
        return cost.harm(len(self.survey.recipients)) + unseen

    def _verified(
        self, kind: str, words: str, changes: Changes, own_variables: bool = False
    ) -> list[VerifiedRemedy]:
        """The remedy if it works, at the user's k if possible and otherwise at an automatic one."""
        at_any_k = changes | self.free_k | changes  # the changes come first, and prevail
        for trial in (changes, at_any_k):
            if self.trials.works(trial):
                return self._costed(kind, words, trial, own_variables)
        return []

    def _costed(
        self, kind: str, words: str, changes: Changes, own_variables: bool = False
    ) -> list[VerifiedRemedy]:
        """With `own_variables`, the cost is measured on what the trial matches and balances."""
        plan = self.trials.solved(changes)
        if plan is None:
            return []
        return [VerifiedRemedy(kind, words, changes, cost_of(self.survey, plan, own_variables))]


def excluding(survey: Survey, rows: np.ndarray, most: float = FEW_ROWS) -> Changes:
    """Empty if the rows are none or too many, or share their names with other rows."""
    labels = survey.table.labels.to_flat_index()
    few = 0 < len(rows) <= most
    if units := survey.units:  # or the next member would stand for the unit
        rows = np.flatnonzero(np.isin(units.leader, rows))
    named = labels[np.sort(rows)].tolist()
    if not few or labels.isin(named).sum() > len(rows):
        return {}
    return {"exclude": [*survey.step.exclude, *named]}


def proportional_size(survey: Survey, names: Collection[Hashable]) -> Hashable | None:
    """The auxiliary among `names` to which the targets are most nearly proportional, if any.

    A prediction among them stands for all the auxiliaries.
    """
    step = survey.step
    targets = survey.values.numeric
    if not survey.values.copies or len(targets) < len(step.target):
        return None
    predictions = {each.name for each in survey.balancing.variables if each.target is not None}
    candidates = [name for name in balanced(step) if name in names]
    if not predictions.isdisjoint(names):
        candidates += step.auxiliaries
    misfits = {}
    for name in without(candidates, [*step.target, step.weights]):
        if (size := as_numbers(survey.values.table.get(name, "auxiliaries"))) is not None:
            misfits[name] = max(_misfit(size, y, survey) for y in targets.values())
    best = min(misfits, key=misfits.__getitem__, default=None)
    return best if best is not None and misfits[best] <= _MISFIT else None


def _misfit(size: np.ndarray, y: np.ndarray, survey: Survey) -> float:
    """The share of y's mean absolute deviation that a ratio leaves; infinite if none suits."""
    known = survey.roles.scope & (size > 0) & ~np.isnan(y)
    positive = known & (y > 0)
    if not (size[survey.recipients] > 0).all() or len(np.unique(size[positive])) < 3:
        return np.inf
    slope = np.polyfit(np.log(size[positive]), np.log(y[positive]), 1)[0]
    size = size[known]
    y = y[known]
    residual = np.abs(y - size * y.sum() / size.sum()).sum()
    spread = np.abs(y - y.mean()).sum()
    return residual / spread if abs(slope - 1) <= _OFF_ONE and spread else np.inf


def without(names: Iterable[Any], unwanted: Collection[Any]) -> list[Any]:
    return [name for name in names if name not in unwanted]
