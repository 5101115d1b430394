"""Find the changes of options that make an infeasible step work, and verify each by a trial."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from bknn_opt._engine.assess import Assessment, blockers, worst_terms
from bknn_opt._engine.calibrate import search_in
from bknn_opt._engine.costs import Cost
from bknn_opt._engine.trials import Changes, Trials
from bknn_opt._feasibility.conflicts import Explanation
from bknn_opt._feasibility.minimal_k import KSearch, bisect
from bknn_opt._step import balanced, predicts, required_columns
from bknn_opt._survey.barred import barred_in
from bknn_opt._survey.survey import Survey
from bknn_opt._wording import counted, label_text, listed

_FEW_ROWS = 20  # that someone could treat by hand
_FEW_CLASSES = 8  # that are worth finding a partner for, one by one
# Cells times balancing columns, over the classes concerned:
_SEARCH_VALUES = 25_000_000  # where the search for a k beyond max_k stops
_RELAX_VALUES = 5_000_000  # at max_k; past this the remedy relax names its k
_RELAX_K = 10
_MERGE_ROWS = 400_000  # rows read in all, over the trials of merges
_FEW_DONORS = 3, 10, 30  # tried for min_donors
# A target is proportional to a size if:
_MISFIT = 0.5  # a common ratio leaves at most this share of its mean absolute deviation
_OFF_ONE = 0.3  # and the slope on logarithms is within this of 1
# The kinds of remedy, each with the harm that its measured cost does not show.
# Each name is that of a method of `_Finder`, which `find_remedies` looks up with getattr.
_KINDS = {
    "raise_k": 0.0,
    "max_uses": 0.0,
    "scale_by": 0.0,
    "overall": 0.0,
    "min_donors": 0.0,
    "auxiliaries": 0.3,  # what a dropped column said is lost
    "distance": 0.1,
    "balance_on": 0.1,
    "merge_classes": 0.1,  # classes that needed no help change too
    "drop_rule": 1.0,  # imputed rows may be impossible
    "exclude": 0.0,
    "relax": 0.05,
}


class VerifiedRemedy(NamedTuple):
    """Changes to a step that were tried, and under which every class can be imputed."""

    kind: str
    description: str
    changes: Changes
    cost: Cost


def find_remedies(survey: Survey, assessments: Sequence[Assessment]) -> list[VerifiedRemedy]:
    """The least harmful first. Unless the user fixed a seed, each carries that of its trial."""
    finder = _Finder(survey, assessments)
    found: list[VerifiedRemedy] = []
    for kind in _KINDS:
        finder.trials.renew_budget()
        found += getattr(finder, kind)()
    # Of the remedies of one kind that cost the same, only the first is offered.
    distinct = {(each.kind, each.cost): each for each in reversed(found)}
    found = list(reversed(distinct.values()))
    found.sort(key=lambda each: each.cost.harm(len(survey.recipients)) + _KINDS[each.kind])
    seed = {} if isinstance(survey.step.rng, Integral) else {"rng": survey.seed}
    return [each._replace(changes=each.changes | seed) for each in found]


class _Finder:
    """Each public method yields the verified remedies of one kind.

    No code calls these methods by name: `find_remedies` gets them from the keys of `_KINDS`.
    """

    def __init__(self, survey: Survey, assessments: Sequence[Assessment]) -> None:
        self.survey = survey
        self.step = survey.step
        self.assessments = assessments
        self.trials = Trials(survey, assessments)
        self.failing = self.trials.failing
        # A measure of work. With fewer than 5 columns, the neighbour search is the main cost.
        self.columns = max(len(survey.balancing.columns), 5)
        self.barred = barred_in(survey, [each.group for each in self.failing])
        self._with_overall: Changes = {"overall": True}
        if self.step.solver == "raking":
            self._with_overall["solver"] = "newton"
        self.verdicts = {each.verdict for each in self.failing}
        # Unless k is merely too small, a trial may choose k afresh in place of the user's.
        self.free_k: Changes = {}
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

    def scale_by(self) -> Iterator[VerifiedRemedy]:
        """Impute ratios to a size, and stop balancing the other ratios that are out of reach."""
        out_of_reach = self._out_of_reach()
        size = proportional_size(self.survey, out_of_reach)
        if size is None:
            return
        changes: Changes = {"scale_by": size}
        words = f"Impute the donor's ratio to {size}"
        found = self._verified("scale_by", words, changes)
        if not found:
            balance_on = [size]
            for name in _without(balanced(self.step), [size]):
                if self.trials.works(changes | {"balance_on": [*balance_on, name]} | self.free_k):
                    balance_on.append(name)
            words += f", and stop balancing {listed(_without(balanced(self.step), balance_on))}"
            found = self._verified("scale_by", words, changes | {"balance_on": balance_on})
        yield from found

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
            words = f"Stop balancing {listed(_without(names, subset), 8)}"
            if not subset and not predicts(self.step):
                words += ", which leaves plain kNN imputation"
            changes = {"balance_on": [name for name in names if name in subset]}
            yield from self._verified("balance_on", words, changes)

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
            if found := self._verified("auxiliaries", self._doing_without(causes[:size]), changes):
                yield from found
                return

    def distance(self) -> Iterator[VerifiedRemedy]:
        if self.barred and not predicts(self.step):
            words = "Match on a prediction, which missing values in the auxiliaries do not bar"
            yield from self._verified("distance", words, {"distance": "predictive"})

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
        unmerged: Changes = {"merge": []} if self.step.merge else {}
        all_but_one = [_without(classes, [name]) for name in reversed(classes)]
        leading = [list(classes[:size]) for size in reversed(range(len(classes) - 1))]
        for remaining in all_but_one + leading:
            words = f"Merge the classes across {listed(_without(classes, remaining))}"
            if found := self._verified("merge_classes", words, {"classes": remaining} | unmerged):
                yield from found
                return

    def drop_rule(self) -> Iterator[VerifiedRemedy]:
        rules = self.step.rules
        found = []
        for rule in rules:
            changes = {"rules": _without(rules, [rule])}
            found += self._verified("drop_rule", f"Drop the rule `{rule}`", changes)
        if not found and len(rules) > 1:
            found = self._verified("drop_rule", "Drop all the rules", {"rules": []})
        yield from found

    def exclude(self) -> Iterator[VerifiedRemedy]:
        blocking = sum(len(worst_terms(why.terms)) for why in self._explanations())
        if not self.trials.falls_back and blocking > _FEW_ROWS:
            return
        # Without some recipients the distances change, and others may come to block.
        rows = np.zeros(0, np.int64)
        excluding: Changes = {}
        while survey := self.trials.rebuilt(excluding | self.free_k):
            more = [
                group.recipients[self._blockers(survey, search)]
                for group, search in self.trials.searches(survey)
                if self.trials.was_failing(group)
            ]
            if not sum(map(len, more)):
                break
            rows = np.concatenate([rows, *more])
            excluding = self._excluding(rows)
            if not excluding:
                return
        if excluding:
            yield from self._verified("exclude", f"Treat {self._by_hand(excluding)}", excluding)

    def relax(self) -> Iterator[VerifiedRemedy]:
        if self.trials.falls_back:
            return
        stranded = np.concatenate([each.group.recipients[each.stranded] for each in self.failing])
        changes = self._excluding(stranded) | {"on_infeasible": "relax"}
        if len(stranded) and "exclude" not in changes:
            return
        # In a large class, choosing k for a relaxed solution takes longer than a diagnosis should.
        largest = max(len(each.group.recipients) for each in self.failing)
        if self.step.k == "auto" and largest * self.step.max_k * self.columns > _RELAX_VALUES:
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

    def _verified(self, kind: str, words: str, changes: Changes) -> list[VerifiedRemedy]:
        """The remedy if it works, at the user's k if possible and otherwise at an automatic one."""
        for trial in (changes, changes | self.free_k | changes):
            if self.trials.works(trial):
                return self._costed(kind, words, trial)
        return []

    def _costed(self, kind: str, words: str, changes: Changes) -> list[VerifiedRemedy]:
        cost = self.trials.cost(changes)
        return [VerifiedRemedy(kind, words, changes, cost)] if cost else []

    def _by_hand(self, changes: Changes) -> str:
        noun = "row" if self.survey.units else "recipient"  # `exclude` names each member of a unit
        return f"{counted(len(changes['exclude']) - len(self.step.exclude), noun)} by hand"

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
        last = _SEARCH_VALUES // (beyond * self.columns)
        if last < 2 * first:
            return 0
        return search_in(each.group, each.lists).smallest(first, last) or 0

    def _excluding(self, rows: np.ndarray) -> Changes:
        """Empty if the rows are none or too many, or share their names with other rows."""
        labels = self.survey.table.labels.to_flat_index()
        few = 0 < len(rows) <= _FEW_ROWS
        if units := self.survey.units:  # or the next member would stand for the unit
            rows = np.flatnonzero(np.isin(units.leader, rows))
        named = labels[np.sort(rows)].tolist()
        if not few or labels.isin(named).sum() > len(rows):
            return {}
        return {"exclude": [*self.step.exclude, *named]}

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


def proportional_size(survey: Survey, names: Collection[Hashable]) -> Hashable | None:
    """The auxiliary among `names` to which the targets are most nearly proportional, if any."""
    targets = survey.values.numeric
    if not survey.values.copies or len(targets) < len(survey.step.target):
        return None
    misfits = {}
    for each in survey.balancing.variables:
        if each.name in names and each.levels is None and each.target is None:
            misfits[each.name] = max(_misfit(each.values, y, survey) for y in targets.values())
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


def _without(names: Iterable[Any], unwanted: Collection[Any]) -> list[Any]:
    return [name for name in names if name not in unwanted]
