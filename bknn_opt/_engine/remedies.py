"""What to try for each kind of remedy."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from bknn_opt._engine.assess import Assessment, blockers, worst_terms
from bknn_opt._engine.calibrate import search_in
from bknn_opt._engine.costs import Cost
from bknn_opt._engine.trials import Changes, Trials
from bknn_opt._feasibility.minimal_k import KSearch, bisect
from bknn_opt._step import balanced, predicts, required_columns
from bknn_opt._survey.barred import barred_in
from bknn_opt._survey.sizes import proportional_size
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
# The kinds of remedy, each with the harm that its measured cost does not show.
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


class WayOut(NamedTuple):
    """Changes to a step that were tried, and under which every class can be imputed."""

    kind: str
    description: str
    changes: Changes
    cost: Cost


def find_remedies(survey: Survey, assessments: Sequence[Assessment]) -> list[WayOut]:
    """The least harmful first. Unless the user fixed a seed, each carries that of its trial."""
    finder = _Finder(survey, assessments)
    found = list[WayOut]()
    for kind in _KINDS:
        finder.trials.renew_budget()
        found += getattr(finder, kind)()
    found = list({(each.kind, each.cost): each for each in reversed(found)}.values())[::-1]
    found.sort(key=lambda each: each.cost.harm(len(survey.recipients)) + _KINDS[each.kind])
    seed = {} if isinstance(survey.step.rng, Integral) else {"rng": survey.seed}
    return [each._replace(changes=each.changes | seed) for each in found]


class _Finder:
    """Each public method yields the changes that it could verify, for one kind of remedy."""

    def __init__(self, survey: Survey, assessments: Sequence[Assessment]) -> None:
        self.survey = survey
        self.step = survey.step
        self.assessments = assessments
        self.trials = Trials(survey, assessments)
        self.bad = self.trials.bad
        self.columns = max(
            len(survey.balancing.columns), 5
        )  # with fewer, the search is the main cost
        self.barred = barred_in(survey, [each.group for each in self.bad])
        self._with_overall: Changes = {"overall": True}
        if self.step.solver == "raking":
            self._with_overall["solver"] = "newton"
        self.verdicts = {each.verdict for each in self.bad}
        # Where no k would do as things stand, the user's k says little about what will.
        self.free_k: Changes = {}
        if self.step.k != "auto" and self.verdicts != {"needs_larger_k"}:
            self.free_k = {"k": "auto"}

    def raise_k(self) -> Iterator[WayOut]:
        if self.verdicts & {"no_donor", "no_k_works"}:
            return
        ks = [each.minimal_k or self._beyond_max_k(each) for each in self.bad]
        if all(ks):
            self.trials.renew_budget(max(ks))
            name = "max_k" if self.step.k == "auto" else "k"
            yield from self._verified("raise_k", f"Raise {name} to {max(ks)}", {name: max(ks)})

    def max_uses(self) -> Iterator[WayOut]:
        if not (cap := self.step.max_uses) or "cap_too_low" not in self.verdicts:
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

    def scale_by(self) -> Iterator[WayOut]:
        """Without balance on the other ratios, if they are out of reach too."""
        beyond = {
            self.survey.balancing.columns[column].source
            for each in self.bad
            if each.explanation
            for column in np.flatnonzero(each.explanation.alone)
        }
        if (size := proportional_size(self.survey, beyond)) is None:
            return
        changes: Changes = {"scale_by": size}
        words = f"Impute the donor's ratio to {size}"
        if not (found := self._verified("scale_by", words, changes)):
            kept = [size]
            for name in (each for each in balanced(self.step) if each != size):
                if self.trials.works(changes | {"balance_on": [*kept, name]} | self.free_k):
                    kept.append(name)
            words += f", and stop balancing {listed(_without(balanced(self.step), kept))}"
            found = self._verified("scale_by", words, changes | {"balance_on": kept})
        yield from found

    def balance_on(self) -> Iterator[WayOut]:
        if "no_donor" in self.verdicts or not balanced(self.step):
            return
        whys = [each.explanation for each in self.bad if each.explanation]
        source = [column.source for column in self.survey.balancing.columns]
        hopeless = {source[column] for why in whys for column in np.flatnonzero(why.alone)}
        involved = {source[c] for why in whys for columns in why.conflicts for c in columns}
        names = list(balanced(self.step))

        def works(kept: set[Any]) -> bool:
            return self.trials.works({"balance_on": [n for n in names if n in kept]} | self.free_k)

        kept = set(names) - involved
        if kept and not works(kept):
            kept = set()
        for name in names:
            if name not in kept | hopeless and len(kept) + 1 < len(names) and works(kept | {name}):
                kept.add(name)
        if len(kept) < len(names):
            words = f"Stop balancing {listed(_without(names, kept), 8)}"
            if not kept and not predicts(self.step):
                words += ", which leaves plain kNN imputation"
            changes = {"balance_on": [name for name in names if name in kept]}
            yield from self._verified("balance_on", words, changes)

    def overall(self) -> Iterator[WayOut]:
        if self.step.overall or len(self.survey.active) < 2 or "no_donor" in self.verdicts:
            return
        words = "Balance over all classes together, and in each as nearly as that allows"
        yield from self._verified("overall", words, self._with_overall)

    def min_donors(self) -> Iterator[WayOut]:
        """With overall balance too, if borrowing is not enough."""
        if len(self.survey.classes) < 2:
            return
        fewest = min(each.group.n_donors for each in self.bad)
        for least in (n for n in _FEW_DONORS if n > max(fewest, self.step.min_donors or 0)):
            changes: Changes = {"min_donors": least}
            words = f"Let a class with fewer than {least} donors borrow"
            found = self._verified("min_donors", words, changes)
            if not found and not self.step.overall:
                words += ", and balance over all classes together"
                found = self._verified("min_donors", words, changes | self._with_overall)
            if found:
                yield from found
                return

    def auxiliaries(self) -> Iterator[WayOut]:
        """Where their gaps bar many donors, do without the worst of them."""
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

    def distance(self) -> Iterator[WayOut]:
        if self.barred and not predicts(self.step):
            words = "Match on a prediction, which gaps in the auxiliaries do not bar"
            yield from self._verified("distance", words, {"distance": "predictive"})

    def merge_classes(self) -> Iterator[WayOut]:
        """Partners for a few classes; and the most class columns that work, from the left."""
        classes = self.step.classes
        if len(self.survey.classes) < 2:
            return
        few = len(self.bad) <= _FEW_CLASSES and not self.survey.whole
        pairs = self._partners() if few else None
        if pairs:
            words = "Merge the classes " + "; ".join(" + ".join(map(label_text, g)) for g in pairs)
            yield from (found := self._verified("merge_classes", words, self._merging(pairs)))
            if found and len(classes) == 1:
                return
        unmerged: Changes = {"merge": []} if self.step.merge else {}
        fewer = [[other for other in classes if other != name] for name in reversed(classes)]
        for kept in fewer + [list(classes[:size]) for size in reversed(range(len(classes) - 1))]:
            words = f"Merge the classes across {listed(_without(classes, kept))}"
            if found := self._verified("merge_classes", words, {"classes": kept} | unmerged):
                yield from found
                return

    def drop_rule(self) -> Iterator[WayOut]:
        rules = self.step.rules
        found = []
        for rule in rules:
            changes = {"rules": _without(rules, [rule])}
            found += self._verified("drop_rule", f"Drop the rule `{rule}`", changes)
        if not found and len(rules) > 1:
            found = self._verified("drop_rule", "Drop all the rules", {"rules": []})
        yield from found

    def exclude(self) -> Iterator[WayOut]:
        whys = [each.explanation for each in self.bad if each.explanation]
        if not self.trials.falls_back and sum(len(worst_terms(w.terms)) for w in whys) > _FEW_ROWS:
            return
        # Without some recipients the distances change, and others may come to block.
        rows = np.zeros(0, np.int64)
        excluding = dict[str, Any]()
        while survey := self.trials.rebuilt(excluding | self.free_k):
            more = [
                group.recipients[self._blockers(survey, search)]
                for group, search in self.trials.searches(survey)
                if self.trials.suspect(group)
            ]
            if not sum(map(len, more)):
                break
            rows = np.concatenate([rows, *more])
            if not (excluding := self._excluding(rows)):
                return
        if excluding:
            yield from self._verified("exclude", f"Treat {self._by_hand(excluding)}", excluding)

    def relax(self) -> Iterator[WayOut]:
        if self.trials.falls_back:
            return
        stranded = np.concatenate([each.group.recipients[each.stranded] for each in self.bad])
        changes = self._excluding(stranded) | {"on_infeasible": "relax"}
        if len(stranded) and "exclude" not in changes:
            return
        # In a large class, choosing k for a relaxed solution takes longer than a diagnosis should.
        largest = max(len(each.group.recipients) for each in self.bad)
        if self.step.k == "auto" and largest * self.step.max_k * self.columns > _RELAX_VALUES:
            enough = [each.k or 0 for each in self.assessments if each.verdict == "feasible"]
            changes["k"] = max([min(_RELAX_K, self.step.max_k), *enough])
        words = "Accept the closest balance"
        if "exclude" in changes:
            words += f", and treat {self._by_hand(changes)}"
        yield from (way for way in self._costed("relax", words, changes) if way.cost.gap)

    def _verified(self, kind: str, words: str, changes: Changes) -> list[WayOut]:
        """The remedy if it works, with the user's k set free only if it must be."""
        for trial in (changes, changes | self.free_k | changes):
            if self.trials.works(trial):
                return self._costed(kind, words, trial)
        return []

    def _costed(self, kind: str, words: str, changes: Changes) -> list[WayOut]:
        cost = self.trials.cost(changes)
        return [WayOut(kind, words, changes, cost)] if cost else []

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
        beyond = sum(len(other.group.recipients) for other in self.bad if not other.minimal_k)
        first = self.step.max_k
        last = _SEARCH_VALUES // (beyond * self.columns)
        search = search_in(each.group, each.lists)
        return (last >= 2 * first and search.smallest(first, last)) or 0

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
        trials = min(max(_MERGE_ROWS // len(self.survey.data) // len(self.bad), 1), 12)
        pairs: list[list[Any]] = []
        for group in (each.group for each in self.bad):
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


def _without(names: Iterable[Any], unwanted: Collection[Any]) -> list[Any]:
    return [name for name in names if name not in unwanted]
