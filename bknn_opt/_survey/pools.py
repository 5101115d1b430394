"""Edit rules, and the pools of donors that they leave. The search then seldom meets a donor that
is not admissible.

The pools depend on the data and the rules, never on k, so that neighbour lists stay nested.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bknn_opt._feasibility.reach import best_admissible
from bknn_opt._problem import Pool
from bknn_opt._rules.terms import Admits, Term, Values
from bknn_opt._survey.follow_ups import AssignedOutcomes
from bknn_opt._survey.roles import Roles
from bknn_opt._table.columns import split_by

_MAX_CASES = 16  # of a rule's recipient side, for each to get a pool of its own
_MAX_COPIES = 32  # times that the pools together may hold the donors


@dataclass(frozen=True)
class EditRules:
    """A step's rules, compiled."""

    texts: tuple[str, ...]
    terms: tuple[Term, ...]
    columns: Values  # what the terms read, by row
    roles: Roles
    unknown_values: tuple[str, ...] = ()  # sentences on values in conditions that no row has
    assigned: AssignedOutcomes | None = None  # for a filter that its follow-ups settle in some rows
    # Further terms for a donor to meet. A recipient that they leave none gives up the last group.
    preferred: tuple[tuple[Term, ...], ...] = ()

    def in_class(self, rows: np.ndarray) -> EditRules:
        """The same rules, with rows counted within a class. Only `narrow` may be used on them."""
        if not self.terms and not self.preferred:
            return self
        columns = {key: column[rows] for key, column in self.columns.items()}
        assigned = self.assigned and self.assigned._replace(outcome=self.assigned.outcome[rows])
        return replace(self, columns=columns, assigned=assigned)

    def narrow(self, pool: Pool, recipients: np.ndarray, needs: np.ndarray) -> list[Pool]:
        """Split a pool whose recipients lack the targets `needs`, by the donors that they admit.

        A recipient that was assigned an outcome is kept to donors with it, if there are any.
        """

        def narrowed(members: np.ndarray, more: Sequence[Term] = ()) -> list[Pool]:
            terms = self._completed([*self.terms, *more], needs)
            some = replace(pool, recipients=members)
            return _narrow(some, recipients, terms, self.columns) if len(members) else []

        pools: list[Pool] = []

        def serve(members: np.ndarray, more: Sequence[Term]) -> np.ndarray:
            """Give pools to those that have a donor under `more` terms, and name them."""
            found = narrowed(members, more)
            if len(unserved := _unserved(found, recipients)):
                members = np.setdiff1d(members, unserved)
                found = narrowed(members, more)
            pools.extend(found)
            return members

        rest = pool.recipients
        if self.assigned:
            for number, terms in enumerate(self.assigned.terms):
                members = rest[self.assigned.outcome[recipients[rest]] == number]
                rest = np.setdiff1d(rest, serve(members, [*self._preferred(), *terms]))
        for groups in range(len(self.preferred), 0, -1):
            rest = np.setdiff1d(rest, serve(rest, self._preferred(groups)))
        return pools + narrowed(rest)

    def _preferred(self, groups: int | None = None) -> list[Term]:
        return [term for group in self.preferred[:groups] for term in group]

    def without_donor(self, recipients: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Those `recipients` to whom the rules leave no preferred donor among the `rows`."""
        terms = [*self.terms, *self._preferred()]
        if not terms or not len(recipients):
            return recipients[:0]
        pools = []
        for members in split_by(self.roles.lacks[recipients]):
            needs = self.roles.lacks[recipients[members[0]]]
            pool = Pool(members, rows[self.roles.may_donate(rows, needs)], ())
            pools += _narrow(pool, recipients, self._completed(terms, needs), self.columns)
        return recipients[_unserved(pools, recipients)]

    def excluding(self, recipient: int, rows: np.ndarray) -> list[str]:
        """Why a recipient has no donor among the `rows`: rules that each leave it none, or else
        those that together do. Empty if there is none even without rules."""
        needs = self.roles.lacks[recipient]
        donors = rows[self.roles.may_donate(rows, needs)]
        if not len(donors):
            return []
        passed = {
            text: Admits((term,), self.columns)(np.array([recipient]), donors)
            for text, term in zip(self.texts, self._completed(self.terms, needs), strict=True)
        }
        alone = [text for text, good in passed.items() if not good.any()]
        return alone or [text for text, good in passed.items() if not good.all()]

    def _completed(self, terms: Sequence[Term], needs: np.ndarray) -> list[Term]:
        """The terms as they apply to the values that a recipient would get."""
        values = self.roles.values
        lacking = {values.targets[t]: values.in_rules(t) for t in needs.nonzero()[0].tolist()}
        return [term.completed(lacking) for term in terms]


def _narrow(pool: Pool, rows: np.ndarray, rules: Sequence[Term], values: Values) -> list[Pool]:
    """Split `pool`; `rows` is `Problem.recipients`."""
    pools = [pool]
    pairwise = []
    for term in (part for rule in rules for part in rule.joined_by("and")):
        split = _split_all(pools, rows, term, values, _MAX_COPIES * len(pool.donors))
        if split is None:
            pairwise.append(term)
        else:
            pools = split
    if not pairwise:
        return pools
    admits = Admits(tuple(pairwise), values)
    threshold = next((t for t in pairwise if t.op in ("<", "<=") and _sides(t)), None)
    if threshold is not None:
        pools = [part for each in pools for part in _by_threshold(each, rows, threshold, values)]
    return [replace(each, admits=admits) for each in pools]


def _unserved(pools: Sequence[Pool], rows: np.ndarray) -> np.ndarray:
    """The recipients of these pools that admit none of their donors."""
    found = [np.zeros(0, np.int64)]
    for pool in pools:
        if not len(pool.donors):
            found.append(pool.recipients)
        elif pool.admits is not None:
            own = rows[pool.recipients]
            tried = best_admissible(pool, own, np.zeros(len(pool.donors)))
            found.append(pool.recipients[~pool.admits(own, tried)])
    return np.concatenate(found)


def _split_all(
    pools: list[Pool], rows: np.ndarray, term: Term, values: Values, budget: int
) -> list[Pool] | None:
    """Pools whose every pair satisfies the term, or None if they would be too many."""
    split = []
    for pool in pools:
        own = rows[pool.recipients]
        parts = [part.evaluate(values, own) for part in term.own_parts()]
        keys = np.column_stack([np.zeros(len(own)), *parts])
        equality = term.op == "==" and _sides(term)
        if not equality and any(len(np.unique(part)) > _MAX_CASES for part in parts):
            return None
        cases = split_by(np.column_stack([np.isnan(keys), np.nan_to_num(keys)]))
        if equality:
            donors = _matching(pool.donors, own[[case[0] for case in cases]], term, values)
        elif len(cases) <= _MAX_CASES:
            admits = Admits((term,), values)
            donors = (pool.donors[admits(own[case[:1]], pool.donors)] for case in cases)
        else:
            return None
        for case, admissible in zip(cases, donors, strict=True):
            split.append(replace(pool, recipients=pool.recipients[case], donors=admissible))
            if (budget := budget - len(admissible)) < 0:
                return None
    return split


def _sides(term: Term) -> tuple[Term, Term] | None:
    """A comparison's recipient side and donor side, if neither uses the other."""
    for own, donor in (term.args, term.args[::-1]):
        if (
            not own.uses("donor")
            and not donor.uses("own")
            and own.uses("own")
            and donor.uses("donor")
        ):
            return own, donor
    return None


def _both_sides(
    term: Term, values: Values, own: np.ndarray, donors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    sides = _sides(term)
    assert sides is not None
    return sides[0].evaluate(values, own), sides[1].evaluate(values, None, donors)


def _matching(
    donors: np.ndarray, own: np.ndarray, term: Term, values: Values
) -> Iterator[np.ndarray]:
    """For each recipient row, the donors whose side of an equality is the same or unknown."""
    wanted, offered = _both_sides(term, values, own, donors)
    order = np.argsort(offered, kind="stable")
    ranked = offered[order]
    unknown = donors[np.isnan(offered)]
    for value in wanted:
        equal = order[ranked.searchsorted(value, "left") : ranked.searchsorted(value, "right")]
        yield donors if np.isnan(value) else np.sort(np.concatenate([donors[equal], unknown]))


def _by_threshold(pool: Pool, rows: np.ndarray, term: Term, values: Values) -> Iterator[Pool]:
    """With the donors sorted, each recipient admits some first part of them. Recipients share a
    pool with those that admit about as many, so most of each pool is admissible to all."""
    limit, offered = _both_sides(term, values, rows[pool.recipients], pool.donors)
    if term.args[0].uses("own"):
        limit = -limit
        offered = -offered
    unknown = np.isnan(offered)
    order = np.lexsort((offered, ~unknown))
    reach = unknown.sum() + offered[order][unknown.sum() :].searchsorted(
        limit, "left" if term.op == "<" else "right"
    )
    reach[np.isnan(limit)] = len(order)
    size = np.where(reach > 0, np.floor(2 * np.log2(np.maximum(reach, 64))), 0)
    for case in split_by(size[:, None]):
        donors = pool.donors[order[: reach[case].max()]]
        yield replace(pool, recipients=pool.recipients[case], donors=donors, reach=reach[case])
