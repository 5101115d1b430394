"""Narrow pools of donors by the rules, so that the search seldom meets an inadmissible donor.

The pools depend on the data and the rules, never on k, so that neighbour lists stay nested.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bknn_opt._feasibility.reach import best_admissible
from bknn_opt._problem import Pool
from bknn_opt._rules.terms import Admits, Term, Values

_MAX_CASES = 16  # of a rule's recipient side, for each to get a pool of its own
_MAX_COPIES = 32  # times that the pools together may hold the donors


def split_by(keys: np.ndarray) -> list[np.ndarray]:
    """The positions of each distinct row of `keys` (n, columns), in order."""
    if (keys == keys[:1]).all():
        return [np.arange(len(keys))]
    order = np.lexsort(keys.T)
    changes = (keys[order[1:]] != keys[order[:-1]]).any(axis=1)
    return np.split(order, np.flatnonzero(changes) + 1)


def narrow(pool: Pool, rows: np.ndarray, rules: Sequence[Term], values: Values) -> list[Pool]:
    """Split `pool`; `rows` is `Problem.recipients`."""
    pools, pairwise = [pool], []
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


def narrow_preferring(
    pool: Pool,
    rows: np.ndarray,
    rules: Sequence[Term],
    values: Values,
    choice: np.ndarray,
    preferred: Sequence[Sequence[Term]],
) -> list[Pool]:
    """As `narrow`, with the terms `preferred[choice[j]]` too wherever they leave recipient j a
    donor. `choice` is (n_m,), with -1 for no preference."""

    def narrowed(members: np.ndarray, terms: Sequence[Term]) -> list[Pool]:
        some = replace(pool, recipients=members)
        return narrow(some, rows, [*rules, *terms], values) if len(members) else []

    pools: list[Pool] = []
    rest = pool.recipients
    for number, terms in enumerate(preferred):
        members = rest[choice[rest] == number]
        members = np.setdiff1d(members, without_donor(narrowed(members, terms), rows))
        pools += narrowed(members, terms)
        rest = np.setdiff1d(rest, members)
    return pools + narrowed(rest, ())


def without_donor(pools: Sequence[Pool], rows: np.ndarray) -> np.ndarray:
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
    ranked, unknown = offered[order], donors[np.isnan(offered)]
    for value in wanted:
        equal = order[ranked.searchsorted(value, "left") : ranked.searchsorted(value, "right")]
        yield donors if np.isnan(value) else np.sort(np.concatenate([donors[equal], unknown]))


def _by_threshold(pool: Pool, rows: np.ndarray, term: Term, values: Values) -> Iterator[Pool]:
    """With the donors sorted, each recipient admits some first part of them. Recipients share a
    pool with those that admit about as many, so most of each pool is admissible to all."""
    limit, offered = _both_sides(term, values, rows[pool.recipients], pool.donors)
    if term.args[0].uses("own"):
        limit, offered = -limit, -offered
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
