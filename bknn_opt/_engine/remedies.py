"""Find the changes of options that make an infeasible step work, and verify each by a trial."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from bknn_opt._engine.assess import Assessment, blockers, worst_terms
from bknn_opt._engine.calibrate import search_in
from bknn_opt._engine.finder import FEW_ROWS, Finder, VerifiedRemedy, excluding, without
from bknn_opt._engine.trials import Changes, Trials
from bknn_opt._feasibility.conflicts import Explanation
from bknn_opt._feasibility.minimal_k import KSearch, bisect
from bknn_opt._step import balanced, predicts, required_columns
from bknn_opt._survey.barred import barred_in
from bknn_opt._survey.groups import ActiveClass
from bknn_opt._survey.survey import Survey
from bknn_opt._wording import label_text, listed

_FEW_CLASSES = 8  # that are worth finding a partner for, one by one
# Cells times balancing columns, over the classes concerned:
_SEARCH_VALUES = 25_000_000  # where the search for a k beyond max_k stops
_RELAX_VALUES = 5_000_000  # at max_k; past this the remedy relax names its k
_RELAX_K = 10
_MERGE_ROWS = 400_000  # rows read in all, over the trials of merges
_FEW_DONORS = 3, 10, 30  # tried for min_donors


def find_remedies(survey: Survey, assessments: Sequence[Assessment]) -> list[VerifiedRemedy]:
    return _ForInfeasible(survey, assessments).ranked()


def quick_to_relax(survey: Survey, groups: Sequence[ActiveClass]) -> bool:
    """In a large class, choosing k for a relaxed solution takes longer than a diagnosis should."""
    largest = max(len(group.recipients) for group in groups)
    return survey.step.k != "auto" or largest * survey.step.max_k * _work(survey) <= _RELAX_VALUES


def _work(survey: Survey) -> int:
    """For each cell. With fewer than 5 balancing columns, the neighbour search is the main cost."""
    return max(len(survey.balancing.columns), 5)


class _ForInfeasible(Finder):
    def __init__(self, survey: Survey, assessments: Sequence[Assessment]) -> None:
        super().__init__(survey, Trials(survey, assessments))
        self.assessments = assessments
        self.failing = self.trials.failing
        self.barred = barred_in(survey, [each.group for each in self.failing])
        self._with_overall: Changes = {"overall": True}
        if self.step.solver == "raking":
            self._with_overall["solver"] = "newton"
        self.verdicts = {each.verdict for each in self.failing}
        # Unless k is merely too small, a trial may choose k afresh in place of the user's.
        if self.step.k != "auto" and self.verdicts != {"needs_larger_k"}:
            self.free_k = {"k": "auto"}

    def raise_k(self) -> Iterator[VerifiedRemedy]:
        if self.verdicts & {"no_donor", "no_k_works"}:
            return
        ks = [each.minimal_k or self._beyond_max_k(each) for each in self.failing]
        if all(ks):
            self.trials.renew_budget(max(ks))
            name = "max_k" if self.step.k == "auto" else "k"
            yield from self._verified("raise_k", f"Raise {name} to {max(ks)}", {name: max(ks)})

    def max_uses(self) -> Iterator[VerifiedRemedy]:
        cap = self.step.max_uses
        if not cap or "cap_too_low" not in self.verdicts:
            return
        most = max(len(each.group.recipients) for each in self.assessments)
        if self.survey.whole:
            most = len(self.survey.recipients)

        def works(cap: int) -> bool:
            return self.trials.works({"max_uses": cap})

        while cap < most and not works(min(2 * cap, most)):
            cap *= 2
        if cap < most:
            cap = bisect(cap, min(2 * cap, most), works)
            yield from self._costed("max_uses", f"Let a donor give {cap} times", {"max_uses": cap})

    def balance_on(self) -> Iterator[VerifiedRemedy]:
        if "no_donor" in self.verdicts or not balanced(self.step):
            return
        columns = self.survey.balancing.columns
        out_of_reach = self._out_of_reach()
        in_conflict: set[Hashable] = set()
        for why in self._explanations():
            for conflict in why.conflicts:
                in_conflict.update(columns[c].source for c in conflict)
        names = list(balanced(self.step))

        def works(subset: set[Any]) -> bool:
            balance_on = [name for name in names if name in subset]
            return self.trials.works({"balance_on": balance_on} | self.free_k)

        # Start from the variables in no conflict, and add back each other one that still balances.
        subset = set(names) - in_conflict
        if subset and not works(subset):
            subset = set()
        for name in names:
            if name in subset or name in out_of_reach:
                continue
            if len(subset) + 1 < len(names) and works(subset | {name}):
                subset.add(name)
        if len(subset) < len(names):
            yield from self._balancing_only([name for name in names if name in subset])

    def overall(self) -> Iterator[VerifiedRemedy]:
        if self.step.overall or len(self.survey.active) < 2 or "no_donor" in self.verdicts:
            return
        words = "Balance over all classes together, and in each as nearly as that allows"
        yield from self._verified("overall", words, self._with_overall)

    def min_donors(self) -> Iterator[VerifiedRemedy]:
        """Let small classes borrow donors, with overall balance too if that is not enough."""
        if len(self.survey.classes) < 2:
            return
        fewest = min(each.group.n_donors for each in self.failing)
        for least in _FEW_DONORS:
            if least <= max(fewest, self.step.min_donors or 0):
                continue
            changes: Changes = {"min_donors": least}
            words = f"Let a class with fewer than {least} donors borrow"
            found = self._verified("min_donors", words, changes)
            if not found and not self.step.overall:
                words += ", and balance over all classes together"
                found = self._verified("min_donors", words, changes | self._with_overall)
            if found:
                yield from found
                return

    def auxiliaries(self) -> Iterator[VerifiedRemedy]:
        """Drop the auxiliaries whose missing values bar the most donors."""
        causes = self.barred.causes if self.barred else []
        for size in range(1, min(len(causes), _FEW_CLASSES) + 1):
            named = {"auxiliaries": self.step.auxiliaries, "balance_on": self.step.balance_on or ()}
            changes = {
                option: [name for name in names if name not in causes[:size]]
                for option, names in named.items()
                if not set(names).isdisjoint(causes[:size])
            }
            words = self._doing_without(causes[:size])
            if found := self._verified("auxiliaries", words, changes, own_variables=True):
                yield from found
                return

    def distance(self) -> Iterator[VerifiedRemedy]:
        if self.barred and not predicts(self.step):
            words = "Match on a prediction, which missing values in the auxiliaries do not bar"
            changes = {"distance": "predictive"}
            if found := self._verified("distance", words, changes, own_variables=True):
                yield from found
                return
        yield from super().distance()

    def merge_classes(self) -> Iterator[VerifiedRemedy]:
        """Merge a few infeasible classes with partners, or drop class columns from the right."""
        classes = self.step.classes
        if len(self.survey.classes) < 2:
            return
        few = len(self.failing) <= _FEW_CLASSES and not self.survey.whole
        pairs = self._partners() if few else None
        if pairs:
            merged = [" + ".join(map(label_text, pair)) for pair in pairs]
            words = f"Merge the classes {'; '.join(merged)}"
            found = self._verified("merge_classes", words, self._merging(pairs))
            yield from found
            if found and len(classes) == 1:
                return
        yield from super().merge_classes()

    def drop_rule(self) -> Iterator[VerifiedRemedy]:
        rules = self.step.rules
        found = []
        for rule in rules:
            changes = {"rules": without(rules, [rule])}
            found += self._verified("drop_rule", f"Drop the rule `{rule}`", changes)
        if not found and len(rules) > 1:
            found = self._verified("drop_rule", "Drop all the rules", {"rules": []})
        yield from found

    def exclude(self) -> Iterator[VerifiedRemedy]:
        blocking = sum(len(worst_terms(why.terms)) for why in self._explanations())
        if not self.trials.falls_back and blocking > FEW_ROWS:
            return
        # Without some recipients the distances change, and others may come to block.
        rows = np.zeros(0, np.int64)
        changes: Changes = {}
        while survey := self.trials.rebuilt(changes | self.free_k):
            more = [
                group.recipients[self._blockers(survey, search)]
                for group, search in self.trials.searches(survey)
                if self.trials.was_failing(group)
            ]
            if not sum(map(len, more)):
                break
            rows = np.concatenate([rows, *more])
            changes = excluding(self.survey, rows)
            if not changes:
                return
        if changes:
            yield from self._verified("exclude", f"Treat {self._by_hand(changes)}", changes)

    def relax(self) -> Iterator[VerifiedRemedy]:
        if self.trials.falls_back:
            return
        stranded = np.concatenate([each.group.recipients[each.stranded] for each in self.failing])
        changes = excluding(self.survey, stranded) | {"on_infeasible": "relax"}
        if len(stranded) and "exclude" not in changes:
            return
        if not quick_to_relax(self.survey, [each.group for each in self.failing]):
            enough = [each.k or 0 for each in self.assessments if each.verdict == "feasible"]
            changes["k"] = max([min(_RELAX_K, self.step.max_k), *enough])
        words = "Accept the closest balance"
        if "exclude" in changes:
            words += f", and treat {self._by_hand(changes)}"
        yield from (each for each in self._costed("relax", words, changes) if each.cost.gap)

    def _explanations(self) -> list[Explanation]:
        return [each.explanation for each in self.failing if each.explanation]

    def _out_of_reach(self) -> set[Hashable]:
        """The variables that some class cannot balance even on their own."""
        columns = self.survey.balancing.columns
        alone = [np.flatnonzero(why.alone) for why in self._explanations()]
        return {columns[c].source for some in alone for c in some}

    def _doing_without(self, dropped: Sequence[Any]) -> str:
        names = dict.fromkeys(required_columns(self.step))
        return f"Do without {listed([name for name in names if name in dropped])}"

    def _blockers(self, survey: Survey, search: KSearch) -> np.ndarray:
        last = max(self.trials.last_k(search, survey.step), 1)
        if self.trials.falls_back:
            return search.stranded(1)
        return blockers(search, last, survey.balancing.by_variable)

    def _beyond_max_k(self, each: Assessment) -> int:
        """The smallest k above max_k that balances; 0 if an affordable search finds none."""
        beyond = sum(len(other.group.recipients) for other in self.failing if not other.minimal_k)
        first = self.step.max_k
        last = _SEARCH_VALUES // (beyond * _work(self.survey))
        if last < 2 * first:
            return 0
        return search_in(each.group, each.lists).smallest(first, last) or 0

    def _merging(self, pairs: list[list[Any]]) -> Changes:
        return {"merge": [*map(list, self.step.merge), *pairs]}

    def _partners(self) -> list[list[Any]] | None:
        """Groups that give each infeasible class a partner, those next to it in order first."""
        groups = self.survey.classes
        place = {group.key: number for number, group in enumerate(groups)}
        trials = min(max(_MERGE_ROWS // len(self.survey.data) // len(self.failing), 1), 12)
        pairs: list[list[Any]] = []
        for group in (each.group for each in self.failing):
            own = group.members[0]
            if any(own in pair for pair in pairs):
                continue
            nearest = sorted(groups, key=lambda other: abs(place[other.key] - place[group.key]))
            for other in nearest[1 : 1 + trials]:
                partner = other.members[0]
                joined = next((pair for pair in pairs if partner in pair), [partner])
                trial = [*(pair for pair in pairs if pair is not joined), [*joined, own]]
                if self.trials.works(self._merging(trial) | self.free_k, only=own):
                    pairs = trial
                    break
            else:
                return None
        return pairs
