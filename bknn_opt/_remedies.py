"""Search for changes of options that make every class work. None is offered untried."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bknn_opt._feasibility.assess import Assessment, blockers
from bknn_opt._feasibility.calibrate import calibrate, feasible_k
from bknn_opt._feasibility.minimal_k import KSearch
from bknn_opt._neighbours import Neighbours
from bknn_opt._problem import Problem
from bknn_opt._results.remedy import Remedy, as_flags
from bknn_opt._survey.build import build_survey
from bknn_opt._survey.survey import Survey, SurveyClass
from bknn_opt._wording import counted, label_text, listed
from bknn_opt.errors import InputError, SolverError

Changes = dict[str, Any]

_FEW_ROWS = 20  # that someone could treat by hand
_FEW_CLASSES = 8  # that are worth finding a partner for, one by one
_SEARCH_CELLS = 5_000_000  # where the search for a k beyond max_k stops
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
    return [
        Remedy(kind, description, changes | seed, as_flags(changes | seed, survey.options))
        for way in ways
        for kind, description, changes in way()
    ]


class _Finder:
    """Each public method yields (kind, description, changes) for what it could verify."""

    def __init__(self, survey: Survey, assessments: Sequence[Assessment]) -> None:
        self.survey, self.options = survey, survey.options
        self.bad = [
            (group, problem, each)
            for (group, problem), each in zip(survey.active, assessments, strict=True)
            if each.verdict != "feasible"
        ]
        self.verdicts = {each.verdict for _, _, each in self.bad}
        # Where no k would do as things stand, the user's k says little about what will.
        self.free_k: Changes = {}
        if self.options.k != "auto" and self.verdicts != {"needs_larger_k"}:
            self.free_k = {"k": "auto"}

    def raise_k(self) -> Iterator[tuple[str, str, Changes]]:
        if self.verdicts & {"no_donor", "no_k_works"}:
            return
        ks = [each.minimal_k or self._beyond_max_k(g, problem) for g, problem, each in self.bad]
        if all(ks):
            name = "max_k" if self.options.k == "auto" else "k"
            if self._works(changes := {name: max(ks)}):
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
            return self._works({"balance_on": [n for n in names if n in kept]} | self.free_k)

        kept = set(names) - involved
        if not works(kept):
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
        if len(self.bad) > _FEW_ROWS:
            return
        keys, rows = {group.key for group, _, _ in self.bad}, np.zeros(0, np.int64)
        survey = self._rebuilt(self.free_k)
        while survey is not None:
            more = [
                group.recipients[blockers(problem, survey.tie_seed(group), survey.options.request)]
                for group, problem in survey.active
                if group.key in keys
            ]
            if not sum(map(len, more)):
                break
            rows = np.concatenate([rows, *more])
            if (excluding := self._excluding(rows)) is None:
                return
            survey = self._rebuilt(excluding | self.free_k)
        if len(rows) and (changes := self._verified(self._excluding(rows) or {})):
            yield "exclude", f"Treat {counted(len(rows), 'recipient')} by hand", changes

    def relax(self) -> Iterator[tuple[str, str, Changes]]:
        stranded = np.concatenate([group.recipients[each.stranded] for group, _, each in self.bad])
        excluding = self._excluding(stranded) if len(stranded) else {}
        if excluding is None or self.verdicts == {"no_donor"}:
            return
        changes = excluding | {"on_infeasible": "relax"}
        if (survey := self._rebuilt(changes)) is None:
            return
        keys, worst = {group.key for group, _, _ in self.bad}, (0.0, 0)
        for group, problem in survey.active:
            if group.key in keys:
                relaxed = calibrate(problem, survey.tie_seed(group), survey.options.request)
                if relaxed is None:
                    return
                gaps = np.abs(problem.cells(relaxed.donors).gap(relaxed.psi))
                worst = max(worst, (gaps.max(), gaps.argmax()))
        by_hand = f", and treat {counted(len(stranded), 'recipient')} by hand" * bool(excluding)
        left = f"a standardised gap of {worst[0]:.2g} stays in {survey.balance[worst[1]].name}"
        yield "relax", f"Accept the closest balance ({left}){by_hand}", changes

    def _verified(self, changes: Changes) -> Changes | None:
        """The changes if they work, with the user's k set free only if that is needed too."""
        if self._works(changes):
            return changes
        return changes | self.free_k if self.free_k and self._works(changes | self.free_k) else None

    def _works(self, changes: Changes, only: Any = None) -> bool:
        """Whether every class balances, or `only` the one that holds that label."""
        if (survey := self._rebuilt(changes)) is None:
            return False
        suspects = {member for group, _, _ in self.bad for member in group.members}
        active = [part for part in survey.active if only is None or only in part[0].members]
        active.sort(key=lambda part: suspects.isdisjoint(part[0].members))
        request = survey.options.request
        try:
            return all(
                feasible_k(KSearch(Neighbours(problem, survey.tie_seed(group))), request)
                for group, problem in active
            )
        except (InputError, SolverError):
            return False

    def _rebuilt(self, changes: Changes) -> Survey | None:
        try:
            return build_survey(self.survey.data, self.options.but(**changes))
        except InputError:
            return None

    def _beyond_max_k(self, group: SurveyClass, problem: Problem) -> int:
        first, last = self.options.max_k, _SEARCH_CELLS // len(problem.d)
        search = KSearch(Neighbours(problem, self.survey.tie_seed(group)))
        return (last > first and search.smallest(first, last)) or 0

    def _excluding(self, rows: np.ndarray) -> Changes | None:
        """None if the rows are too many, or share their names with other rows."""
        labels = self.survey.labels.to_flat_index()
        named = labels[np.sort(rows)].tolist()
        if len(rows) > _FEW_ROWS or labels.isin(named).sum() > len(rows):
            return None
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
                if self._works(self._merging(trial) | self.free_k, only=own):
                    pairs = trial
                    break
            else:
                return None
        return pairs
