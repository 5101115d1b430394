"""Equalities that are linear in values or in logarithms, and columns that are logarithms."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from bknn_opt._guessing.evidence import Evidence
from bknn_opt._guessing.fitting import fit
from bknn_opt._guessing.formulas import Formula, formulas
from bknn_opt._guessing.logarithms import guess_logarithms
from bknn_opt._guessing.observed import Amount, Factor
from bknn_opt._guessing.rare_parts import rare_part, with_unseen_parts
from bknn_opt._guessing.search import MOST_TERMS, Space


class Equality(NamedTuple):
    text: str
    names: list[str]  # the derived column first
    terms: dict[Amount, float]  # if it says that Σ slope × column is zero, the slopes


class _Found(NamedTuple):
    evidence: Evidence
    text: str

    @property
    def formula(self) -> Formula:
        return self.evidence.formula

    def vector(self) -> dict[Amount, float]:
        return dict(zip(self.formula.amounts, [-1.0, *self.formula.slopes], strict=True))

    def cost(self) -> tuple[int, int]:
        """Fewer columns are better, and then fewer coefficients."""
        return len(self.formula.amounts), int(np.sum(np.abs(self.formula.slopes) != 1))


def guess_equalities(amounts: Sequence[Amount], factors: Sequence[Factor]) -> list[Equality]:
    if len(amounts) < 2:
        return []
    space = Space(amounts, logs=False)
    found = _independent(space)
    copies = {each.formula.amounts[0] for each in found if _is_proportion(each.formula)}
    multiplied = [
        each
        for each in amounts
        if each.kind == "number" and len(each.distinct) > 2 and each not in copies
    ]
    if len(multiplied) > 1:
        # Over a narrow range, a sum is also a product of powers.
        sums = [set(each.formula.amounts) for each in found]
        products = _independent(Space(multiplied, logs=True))
        found += [
            each
            for each in products
            # A proportion is linear too, and has been judged as such.
            if set(each.formula.amounts) not in sums and each.formula.slopes.tolist() != [1]
        ]
    logarithms = [Equality(text, names, {}) for text, names in guess_logarithms(space)]
    return [*(_as_equality(each, factors) for each in found), *logarithms]


def _is_proportion(formula: Formula) -> bool:
    return len(formula.amounts) == 2 and not formula.constant


def _as_equality(found: _Found, factors: Sequence[Factor]) -> Equality:
    formula = found.formula
    terms = {} if formula.logs or formula.constant else found.vector()
    text = " or ".join([*found.evidence.exempt(factors), found.text])
    return Equality(text, [each.name for each in formula.amounts], terms)


def _independent(space: Space) -> list[_Found]:
    """Equalities of which none follows from the others.

    Each takes one of its columns out of the search. Any other equality can do without that one.
    """
    allowed = np.ones(len(space.amounts), np.bool_)
    found: list[_Found] = []
    failures = 0
    for target, patience in space.targets():
        while allowed[target] and failures < patience:
            tried = (_settled(space, each) for each in space.candidates(target, allowed))
            new = next((each for each in tried if each and _is_new(each, found)), None)
            if new is None:
                failures += 1
                break
            failures = 0
            found.append(new)
            allowed[_dispensable(space, new, allowed)] = False
    found = _sparsest(space, found)
    return sorted(found, key=lambda each: space.amounts.index(each.formula.amounts[0]))


def _is_new(new: _Found, found: list[_Found]) -> bool:
    """Whether it does not follow from those found.

    An equality that has lost a mostly zero column to the search still holds in most rows, and so
    can be found a second time.
    """
    own = new.vector()
    known = [each.vector() for each in found]
    if any(own.keys() <= each.keys() for each in known):
        return False
    columns = dict.fromkeys(amount for vector in (own, *known) for amount in vector)
    if not any(own.keys() & each.keys() for each in known):
        return True
    matrix = np.array([[vector.get(each, 0.0) for each in columns] for vector in (own, *known)])
    return bool(np.linalg.matrix_rank(matrix / np.abs(matrix).max(axis=0)) > len(known))


def _dispensable(space: Space, found: _Found, allowed: np.ndarray) -> int:
    """A copy, or else the smallest part: that is the least likely to be in another equality."""
    slopes = {space.amounts.index(each): slope for each, slope in found.vector().items()}
    columns = [column for column in slopes if allowed[column]]
    if len(slopes) == 2:
        return columns[0]
    return min(columns, key=lambda column: abs(slopes[column]) * space.scale[column])


def _settled(space: Space, columns: Sequence[int]) -> _Found | None:
    """The equality among these columns, with any rare part that explains its exceptions."""
    evidence = _best_supported(space, columns)
    if evidence is not None and evidence.formula.plain and evidence.is_exact:
        evidence = with_unseen_parts(space, evidence)
    while evidence is not None and len(evidence.formula.amounts) < MOST_TERMS:
        part = rare_part(space, evidence)
        if part is None:
            break
        columns = [*map(space.amounts.index, evidence.formula.amounts), part]
        longer = _best_supported(space, columns, evidence.rows[~evidence.close])
        if longer is None or len(longer.formula.amounts) < len(columns):
            break
        evidence = longer
    if evidence is None or not _dates_cancel(evidence.formula):
        return None
    return _Found(evidence, _text(evidence)) if evidence.convinces(len(space.amounts)) else None


def _best_supported(
    space: Space, columns: Sequence[int], also: np.ndarray | None = None
) -> Evidence | None:
    """The roundest formula among those that hold most often."""
    plane = fit(space, columns, also)
    if plane is None:
        return None
    best = None
    for formula in formulas(space, plane):
        if best is not None and formula.text() == best.formula.text():
            continue
        evidence = Evidence.of(formula)
        exact = evidence.is_exact and 2 * evidence.exact.sum() > len(evidence.rows)
        if best is None or exact or evidence.close.sum() > best.close.sum():
            best = evidence
        if exact:
            break
    return best


def _dates_cancel(formula: Formula) -> bool:
    """A rule may hold differences of dates, but no date in place of a number."""
    slopes = zip(formula.amounts, [-1.0, *formula.slopes], strict=True)
    dates = [slope for each, slope in slopes if each.kind == "date"]
    return len(dates) % 2 == 0 and sum(dates) == 0


def _text(evidence: Evidence) -> str:
    """Whole coefficients promise an exact equality, unless the left column is the coarsest."""
    formula = evidence.formula
    left, *others = (each.precision.unit for each in formula.amounts)
    coarsest = left > max(others) and not formula.adds_to_constant
    if evidence.is_exact or not formula.whole or coarsest:
        return formula.text()
    step = min((unit for unit in (left, *others) if unit), default=1.0)
    residual = evidence.residual[evidence.close] / step
    # Other rows may be further off than these. But the roundings of many parts seldom all point
    # the same way, so the worst case counts only up to four standard deviations.
    worst_case = np.ceil(np.median(evidence.allowed) / step - 0.01) - 1
    possible = min(worst_case, np.ceil(4 * residual.std()))
    steps = max(possible, np.ceil(np.abs(residual).max() - 0.01))
    # Half a step more keeps a difference of decimals inside, in floating point.
    return formula.text(within=step * (steps if step == 1 else steps + 0.5))


def _sparsest(space: Space, found: list[_Found]) -> list[_Found]:
    """Substitutes the equalities into one another for as long as that shortens one."""
    shortened = True
    while shortened:
        shortened = False
        for one, other in permutations(range(len(found)), 2):
            for amounts in _substitutions(found[one], found[other]):
                new = _settled(space, [space.amounts.index(each) for each in amounts])
                if new is None or set(new.formula.amounts) != set(amounts):
                    continue
                if new.cost() < found[one].cost():
                    found[one] = new
                    shortened = True
                    break
    return found


def _substitutions(one: _Found, other: _Found) -> Iterator[list[Amount]]:
    """The columns that remain in `one` if `other` removes one of them, unless they are more."""
    shared = [each for each in one.formula.amounts if each in other.formula.amounts]
    if not shared:
        return
    own = one.vector()
    theirs = other.vector()
    for ratio in dict.fromkeys(own[each] / theirs[each] for each in shared):
        gone = [each for each in shared if abs(own[each] / theirs[each] / ratio - 1) < 0.01]
        left = [each for each in own | theirs if each not in gone]
        if (len(left), 0) < one.cost():
            yield left
