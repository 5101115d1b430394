"""The search for a proof that propositions cannot all hold.

It tries each alternative of an "or" in turn, until the inequalities that it has assumed contradict
one another. Each inequality carries its reasons: the propositions and choices that it came from.
A contradiction that does not rest on a choice spares the search that choice's other alternatives.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping

from bknn_opt._relations.farkas import contradictory, sum_is_absurd
from bknn_opt._relations.propositions import Inequality, Junction, Proposition

# Work is counted in looks at an inequality, of a few microseconds each.
_PROGRAM = 1000  # for a linear program, besides its size
_CELLS_A_LOOK = 20  # of its matrix
_DEEPEST = 200  # choices within choices

Reasons = frozenset[int]  # the numbers of propositions, and negative numbers for choices
_Assumed = dict[Hashable, tuple[Inequality, Reasons]]  # the tightest in each direction
_Choices = list[tuple[Junction, Reasons]]


class Refuter:
    """Gives up once it has done some `work`, over all its calls."""

    def __init__(self, work: int) -> None:
        self._work = work

    @property
    def exhausted(self) -> bool:
        return self._work <= 0

    def conflict(self, propositions: Mapping[int, Proposition]) -> Reasons | None:
        """The numbers of some that are proved not to hold together."""
        new = [(each, frozenset([number])) for number, each in propositions.items()]
        return self._search({}, [], new, depth=1)

    def _search(
        self,
        assumed: _Assumed,
        choices: _Choices,
        new: list[tuple[Proposition, Reasons]],
        depth: int,
    ) -> Reasons | None:
        if self.exhausted or depth > _DEEPEST:
            return None
        assumed = dict(assumed)
        choices = list(choices)
        added = []
        while new:
            self._work -= 1
            each, reasons = new.pop()
            if isinstance(each, Junction) and each.every:
                new += [(part, reasons) for part in each.parts]
            elif isinstance(each, Junction):
                choices.append((each, reasons))
            elif (status := self._status(each, assumed)) is False:
                return reasons | assumed[each.opposite][1]
            elif status is None:
                assumed[each.direction] = (each, reasons)
                added.append(each)
        if found := self._by_program(assumed, added):
            return found
        return self._choose(assumed, choices, depth)

    def _choose(self, assumed: _Assumed, choices: _Choices, depth: int) -> Reasons | None:
        """Try the alternatives of the open choice that has the fewest left."""
        left = []
        for choice in choices:
            statuses = [self._status(part, assumed) for part in choice[0].parts]
            if True not in statuses:
                left.append((statuses.count(None), choice))
        if not left:
            return None
        (junction, reasons), *others = [each for _, each in sorted(left, key=lambda pair: pair[0])]
        for part in junction.parts:
            found = self._search(assumed, others, [(part, frozenset([-depth]))], depth + 1)
            if found is None or -depth not in found:
                return found
            reasons |= found - {-depth}
        return reasons

    def _status(self, proposition: Proposition, assumed: _Assumed) -> bool | None:
        """Whether it holds, as far as parallel inequalities settle that."""
        self._work -= 1
        if isinstance(proposition, Junction):
            statuses = {self._status(part, assumed) for part in proposition.parts}
            if (not proposition.every) in statuses:
                return not proposition.every
            return None if None in statuses else proposition.every
        same = assumed.get(proposition.direction)
        if same and same[0].implies(proposition):
            return True
        opposite = assumed.get(proposition.opposite)
        return False if opposite and sum_is_absurd([proposition, opposite[0]], [1, 1]) else None

    def _by_program(self, assumed: _Assumed, added: list[Inequality]) -> Reasons:
        """The reasons for a contradiction that takes more than two inequalities, if any does."""
        inequalities = [each for each, _ in assumed.values()]
        # A column that only has bounds of its own can be in no such contradiction.
        tied = {key for each in inequalities if len(each.slopes) > 1 for key in each.slopes}
        if not any(tied.intersection(each.slopes) for each in added):
            return frozenset()
        inequalities = [each for each in inequalities if tied.intersection(each.slopes)]
        self._work -= _PROGRAM + len(inequalities) * len(tied) // _CELLS_A_LOOK
        if self.exhausted:
            return frozenset()
        found = contradictory(inequalities)
        return frozenset().union(*(assumed[each.direction][1] for each in found))
