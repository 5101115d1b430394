"""Equalities that are linear in values or in logarithms, and columns that are logarithms."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from bknn_opt._guessing.evidence import Check
from bknn_opt._guessing.fitting import fit
from bknn_opt._guessing.formulas import Formula, formulas
from bknn_opt._guessing.observed import Amount, side_by_side
from bknn_opt._guessing.search import MOST_TERMS, Space

_PATIENCE = 60  # targets in a row without a find, after which a wide table is left
_SAMPLE = 200
# How a logarithm is written, what is added before it is taken, and the logarithm of its base.
_LOGARITHMS = (("log({})", 0, 1.0), ("log({} + 1)", 1, 1.0), ("log({}) / log(10)", 0, np.log(10)))


class Equality(NamedTuple):
    text: str
    names: list[str]  # the derived column first
    orders: list[tuple[str, str]]  # each (part, whole) that follows from it


class _Found(NamedTuple):
    formula: Formula
    text: str

    def vector(self) -> dict[Amount, float]:
        return dict(zip(self.formula.amounts, [-1.0, *self.formula.slopes], strict=True))

    def cost(self) -> tuple[int, bool]:
        return len(self.formula.amounts), not self.formula.plain


def guess_equalities(amounts: Sequence[Amount]) -> list[Equality]:
    if len(amounts) < 2:
        return []
    space = Space(amounts, logs=False)
    found = _independent(space)
    copies = {each.formula.amounts[0] for each in found if _is_proportion(each.formula)}
    factors = [
        each
        for each in amounts
        if each.kind == "number" and len(each.distinct) > 2 and each not in copies
    ]
    if len(factors) > 1:
        # Over a narrow range, a sum is also a product of powers.
        sums = [set(each.formula.amounts) for each in found]
        products = _independent(Space(factors, logs=True))
        found += [each for each in products if set(each.formula.amounts) not in sums]
    return [*map(_as_equality, found), *_logarithms(space)]


def _is_proportion(formula: Formula) -> bool:
    return len(formula.amounts) == 2 and not formula.constant


def _as_equality(found: _Found) -> Equality:
    formula = found.formula
    vector = found.vector()
    orders = []
    for whole, slope in vector.items():
        parts = [each for each in vector if vector[each] * slope < 0]
        if formula.plain and not formula.constant and len(parts) == len(vector) - 1:
            signed = [each for each in parts if np.mean(each.values < 0) > 0.01]
            orders += [(part.name, whole.name) for part in parts if signed in ([], [part])]
    return Equality(found.text, [each.name for each in formula.amounts], orders)


def _independent(space: Space) -> list[_Found]:
    """Equalities of which none follows from the others.

    Each takes one of its columns out of the search. Any other equality can do without that one.
    """
    allowed = np.ones(len(space.amounts), np.bool_)
    found: list[_Found] = []
    failures = 0
    for target in space.targets():
        while allowed[target] and failures < _PATIENCE:
            tried = (_settled(space, each) for each in space.candidates(target, allowed))
            new = next(filter(None, tried), None)
            if new is None:
                failures += 1
                break
            failures = 0
            found.append(new)
            allowed[_dispensable(space, new, allowed)] = False
    found = _sparsest(space, found)
    return sorted(found, key=lambda each: space.amounts.index(each.formula.amounts[0]))


def _dispensable(space: Space, found: _Found, allowed: np.ndarray) -> int:
    """A copy, or else the smallest part: that is the least likely to be in another equality."""
    slopes = {space.amounts.index(each): slope for each, slope in found.vector().items()}
    columns = [column for column in slopes if allowed[column]]
    if len(slopes) == 2:
        return columns[0]
    return min(columns, key=lambda column: abs(slopes[column]) * space.scale[column])


def _settled(space: Space, columns: Sequence[int]) -> _Found | None:
    """The equality among these columns, with any rare part that explains its exceptions."""
    check = _best_check(space, columns)
    while check is not None and len(check.formula.amounts) < MOST_TERMS:
        part = _rare_part(space, check)
        if part is None:
            break
        columns = [*map(space.amounts.index, check.formula.amounts), part]
        longer = _best_check(space, columns, check.rows[~check.close])
        if longer is None or len(longer.formula.amounts) < len(columns):
            break
        check = longer
    if check is None or not _dates_cancel(check.formula):
        return None
    return _Found(check.formula, _text(check)) if check.convinces(len(space.amounts)) else None


def _best_check(
    space: Space, columns: Sequence[int], also: np.ndarray | None = None
) -> Check | None:
    """The roundest formula among those that hold most often."""
    plane = fit(space, columns, also)
    if plane is None:
        return None
    best = None
    for formula in formulas(space, plane):
        if best is not None and formula.text() == best.formula.text():
            continue
        check = Check.of(formula)
        if best is None or check.close.sum() > best.close.sum():
            best = check
        if best.close.all() or (best.is_exact and best.exact.mean() > 0.5):
            break
    return best


def _rare_part(space: Space, check: Check) -> int | None:
    """A column that is zero where the formula holds, and not where it fails."""
    wrong = check.rows[~check.close][:_SAMPLE]
    if space.logs or not len(wrong):
        return None
    in_wrong, in_right = (
        np.mean(np.abs(side_by_side(space.amounts, rows)) > 0, axis=0)
        for rows in (wrong, check.rows[check.close][:_SAMPLE])
    )
    in_wrong[in_right > 0.02] = 0.0
    in_wrong[[space.amounts.index(each) for each in check.formula.amounts]] = 0.0
    return int(in_wrong.argmax()) if in_wrong.any() else None


def _dates_cancel(formula: Formula) -> bool:
    """A rule may hold differences of dates, but no date in place of a number."""
    slopes = zip(formula.amounts, [-1.0, *formula.slopes], strict=True)
    timed = [(each.kind, slope) for each, slope in slopes if each.kind != "number"]
    return len(timed) % 2 == 0 and sum(slope for kind, slope in timed if kind == "date") == 0


def _text(check: Check) -> str:
    """Whole coefficients promise an exact equality, unless the left column is the coarsest."""
    formula = check.formula
    left, *others = (each.precision.unit for each in formula.amounts)
    coarsest = left > max(others) and not formula.adds_to_constant
    if check.is_exact or not formula.whole or coarsest:
        return formula.text()
    step = min((unit for unit in (left, *others) if unit), default=1.0)
    steps = np.ceil(np.abs(check.residual[check.close]).max() / step - 0.01)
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
                if new and set(new.formula.amounts) == set(amounts):  # noqa: SIM102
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
        if (len(left), False) < one.cost():
            yield left


def _logarithms(space: Space) -> Iterator[Equality]:
    """Columns that are the logarithm of another."""
    amounts = space.amounts
    usable = np.array([each.kind == "number" and not each.coarse for each in amounts])
    related = (space.correlation > 0.4) & usable & usable[:, None]
    taken = set()
    for pattern, shift, base in _LOGARITHMS:
        # A logarithm keeps the order, so it takes a median to a median.
        apart = np.abs(space.centre[:, None] - np.log(space.centre + shift) / base)
        for left, right in np.argwhere(related & (apart < space.scale[:, None])):
            if left not in taken and _is_logarithm(amounts[left], amounts[right], shift, base):
                taken.add(left)
                names = [amounts[left].name, amounts[right].name]
                yield Equality(f"{names[0]} == {pattern.format(names[1])}", names, [])


def _is_logarithm(left: Amount, right: Amount, shift: int, base: float) -> bool:
    for rows in (slice(_SAMPLE), slice(None)):
        source = right.values[rows] + shift
        logarithm = np.log(source) / base
        residual = np.abs(left.values[rows] - logarithm)
        allowed = left.slack + left.noise * np.abs(left.values[rows])
        allowed += (right.slack / source + right.noise) / base
        seen = np.isfinite(residual)
        close = residual <= allowed
        if close.sum() < 0.9 * seen.sum():
            return False
    near = np.sum(~close & (residual <= 3 * allowed))
    if close.sum() < 15 or near > 0.005 * seen.sum():
        return False
    return bool(np.std(left.values[close]) > 20 * np.sqrt(np.mean(residual[close] ** 2)))
