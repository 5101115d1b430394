"""What to try for each kind of remedy."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bknn_opt._feasibility.assess import Assessment, blockers, worst_terms
from bknn_opt._feasibility.minimal_k import KSearch
from bknn_opt._neighbours import Neighbours
from bknn_opt._problem import Problem
from bknn_opt._remedies.trials import Changes, Trials, calibrated
from bknn_opt._results.remedy import Remedy, as_flags
from bknn_opt._survey.survey import Survey, SurveyClass
from bknn_opt._wording import counted, label_text, listed

_FEW_ROWS = 20  # that someone could treat by hand
_FEW_CLASSES = 8  # that are worth finding a partner for, one by one
# Cells times balancing columns, over the classes concerned:
_SEARCH_VALUES = 25_000_000  # where the search for a k beyond max_k stops
_RELAX_VALUES = 5_000_000  # at max_k; past this the remedy relax names its k
_RELAX_K = 10
_MERGE_ROWS = 400_000  # rows read in all, over the trials of merges


def find_remedies(survey: Survey, assessments: Sequence[Assessment], seeded: bool) -> list[Remedy]:
    """If the user fixed no seed, each remedy carries the one that it was verified with."""
    finder = _Finder(survey, assessments)
    ways = (
        finder.raise_k,
        finder.balance_on,
        finder.merge,
        finder.rules,
        finder.exclude,
        finder.relax,
    )
    seed = {} if seeded else {"rng": survey.options.rng}
    found = []
    for way in ways:
        finder.trials.renew_budget()
        for kind, description, changes in way():
            flags = as_flags(changes | seed, survey.options)
            found.append(Remedy(kind, description, changes | seed, flags))
    return found


class _Finder:
    """Each public method yields (kind, description, changes) for what it could verify."""

    def __init__(self, survey: Survey, assessments: Sequence[Assessment]) -> None:
        self.survey, self.options, self.assessments = survey, survey.options, assessments
        self.trials = Trials(survey, assessments)
        self.bad = [
            (group, problem, each)
            for (group, problem), each in zip(survey.active, assessments, strict=True)
            if each.verdict != "feasible" and self.trials.suspect(group)
        ]
        self.columns = max(len(survey.balance), 5)  # with fewer, the search is the main cost
        self.verdicts = {each.verdict for _, _, each in self.bad}
        # Where no k would do as things stand, the user's k says little about what will.
        self.free_k: Changes = {}
        if self.options.k != "auto" and self.verdicts != {"needs_larger_k"}:
            self.free_k = {"k": "auto"}

    def raise_k(self) -> Iterator[tuple[str, str, Changes]]:
        if self.verdicts & {"no_donor", "no_k_works"}:
            return
        ks = [
            each.minimal_k or self._beyond_max_k(g, problem, each) for g, problem, each in self.bad
        ]
        if all(ks):
            self.trials.renew_budget(max(ks))
            name = "max_k" if self.options.k == "auto" else "k"
            if changes := self._verified({name: max(ks)}):
                yield "raise_k", f"Raise {name} to {max(ks)}", changes

    def balance_on(self) -> Iterator[tuple[str, str, Changes]]:
        if "no_donor" in self.verdicts:
            return
        whys = [each.explanation for _, _, each in self.bad if each.explanation]
        source = [column.source for column in self.survey.balance]
        hopeless = {source[column] for why in whys for column in np.flatnonzero(why.alone)}
        involved = {source[c] for why in whys for columns in why.conflicts for c in columns}
        names = list(self.options.balanced)

        def works(kept: set[Any]) -> bool:
            return self.trials.works({"balance_on": [n for n in names if n in kept]} | self.free_k)

        kept = set(names) - involved
        if kept and not works(kept):
            kept = set()
        for name in names:
            if name not in kept | hopeless and len(kept) + 1 < len(names) and works(kept | {name}):
                kept.add(name)
        if changes := self._verified({"balance_on": [name for name in names if name in kept]}):
            dropped = listed([name for name in names if name not in kept], 8)
            cost = "" if kept else ", which leaves plain kNN imputation"
            yield "balance_on", f"Stop balancing {dropped}{cost}", changes

    def merge(self) -> Iterator[tuple[str, str, Changes]]:
        classes = self.options.classes
        if len(self.survey.classes) < 2:
            return
        pairs = self._partners() if len(self.bad) <= _FEW_CLASSES else None
        if pairs and (changes := self._verified(self._merging(pairs))):
            names = "; ".join(" + ".join(map(label_text, pair)) for pair in pairs)
            yield "merge_classes", f"Merge the classes {names}", changes
            return
        unmerged: Changes = {"merge": []} if self.options.merge else {}
        fewer = [[other for other in classes if other != name] for name in reversed(classes)]
        for kept in fewer + [[]] * (len(classes) > 1):
            if changes := self._verified({"classes": kept} | unmerged):
                dropped = listed([name for name in classes if name not in kept])
                yield "merge_classes", f"Merge the classes across {dropped}", changes
                return

    def rules(self) -> Iterator[tuple[str, str, Changes]]:
        rules, found = self.options.rules, False
        for rule in rules:
            if changes := self._verified({"rules": [other for other in rules if other != rule]}):
                found = True
                yield "drop_rule", f"Drop the rule `{rule}`", changes
        if len(rules) > 1 and not found and (changes := self._verified({"rules": []})):
            yield "drop_rule", "Drop all the rules", changes

    def exclude(self) -> Iterator[tuple[str, str, Changes]]:
        whys = [each.explanation for _, _, each in self.bad if each.explanation]
        if not self.trials.falls_back and sum(len(worst_terms(w.terms)) for w in whys) > _FEW_ROWS:
            return
        # Without some recipients the distances change, and others may come to block.
        rows, excluding = np.zeros(0, np.int64), dict[str, Any]()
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
        if excluding and (changes := self._verified(excluding)):
            yield "exclude", f"Treat {counted(len(rows), 'recipient')} by hand", changes

    def relax(self) -> Iterator[tuple[str, str, Changes]]:
        if self.trials.falls_back:
            return
        stranded = np.concatenate([group.recipients[each.stranded] for group, _, each in self.bad])
        changes = self._excluding(stranded) | {"on_infeasible": "relax"}
        if len(stranded) and "exclude" not in changes:
            return
        # In a large class, choosing k for a relaxed solution takes longer than a diagnosis should.
        largest = max(len(problem.d) for _, problem, _ in self.bad)
        if self.options.k == "auto" and largest * self.options.max_k * self.columns > _RELAX_VALUES:
            enough = [each.k or 0 for each in self.assessments if each.verdict == "feasible"]
            changes["k"] = max([min(_RELAX_K, self.options.max_k), *enough])
        if (survey := self.trials.rebuilt(changes)) is None:
            return
        if self.options.solver != "newton" and not self.trials.runs(changes):
            changes["solver"] = "newton"
        worst, request = (0.0, 0), replace(survey.options.request, solver="newton")
        for group, search in self.trials.searches(survey):
            if self.trials.suspect(group):
                if (found := calibrated(search, request)) is None:
                    return
                if found.status == "relaxed":
                    gaps = found.gaps(search.problem)
                    worst = max(worst, (float(gaps.max()), int(gaps.argmax())))
        if worst[0]:
            by_hand = f", and treat {counted(len(stranded), 'recipient')} by hand"
            left = f"a standardised gap of {worst[0]:.2g} stays in {survey.column_name(worst[1])}"
            text = f"Accept the closest balance ({left}){by_hand * ('exclude' in changes)}"
            yield "relax", text, changes

    def _verified(self, changes: Changes) -> Changes | None:
        """The changes if they work, with the user's k or solver replaced only if they must be."""
        for trial in (changes, self.free_k | changes):
            if self.trials.works(trial):
                solvers: list[Changes] = [{}, {"solver": "newton"}]
                runs = (
                    changes | trial | each for each in solvers if self.trials.runs(trial | each)
                )
                return next(runs, None)
        return None

    def _blockers(self, survey: Survey, search: KSearch) -> np.ndarray:
        last = max(self.trials.last_k(search, survey.options.request), 1)
        if self.trials.falls_back:
            return search.stranded(1)
        return blockers(search, last, survey.variables)

    def _beyond_max_k(self, group: SurveyClass, problem: Problem, each: Assessment) -> int:
        beyond = sum(len(p.d) for _, p, other in self.bad if not other.minimal_k)
        first, last = self.options.max_k, _SEARCH_VALUES // (beyond * self.columns)
        search = KSearch(Neighbours(problem, self.survey.tie_seed(group), each.lists))
        return (last >= 2 * first and search.smallest(first, last)) or 0

    def _excluding(self, rows: np.ndarray) -> Changes:
        """Empty if the rows are none or too many, or share their names with other rows."""
        labels = self.survey.labels.to_flat_index()
        named = labels[np.sort(rows)].tolist()
        if not 0 < len(rows) <= _FEW_ROWS or labels.isin(named).sum() > len(rows):
            return {}
        return {"exclude": [*self.options.exclude, *named]}

    def _merging(self, pairs: list[list[Any]]) -> Changes:
        return {"merge": [*map(list, self.options.merge), *pairs]}

    def _partners(self) -> list[list[Any]] | None:
        """Groups that give each infeasible class a partner, those next to it in order first."""
        groups = self.survey.classes
        place = {group.key: number for number, group in enumerate(groups)}
        trials = min(max(_MERGE_ROWS // len(self.survey.data) // len(self.bad), 1), 12)
        pairs: list[list[Any]] = []
        for group, _, _ in self.bad:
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
