"""A fitted plane as a formula: the derived column on the left, and round coefficients."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bknn_opt._guessing.fitting import Plane
from bknn_opt._guessing.observed import Amount
from bknn_opt._guessing.search import Space

# How far a coefficient may move to become round, in standard errors and as a share of its size.
_REACHES = ((4.5, 1e-7), (4.5, 1e-12), (2.0, 1e-14), (0.7, 1e-15), (0.1, 0.0))
_NO_INTERCEPT = 4.5  # standard errors, in every attempt
_SAME = 0.02  # the relative difference of two fitted slopes that count as equal


class Formula(NamedTuple):
    """left = Σ slope × column + constant, or in logarithms left = constant × Π column ** slope."""

    amounts: list[Amount]  # the left one first
    slopes: np.ndarray
    constant: float
    logs: bool

    @property
    def whole(self) -> bool:
        return not self.logs and bool((self.slopes % 1 == 0).all())

    @property
    def plain(self) -> bool:
        """Whether it only adds and subtracts."""
        return not self.logs and bool((np.abs(self.slopes) == 1).all())

    @property
    def adds_to_constant(self) -> bool:
        return not self.logs and bool((self.slopes == -1).all()) and self.constant != 0

    def residuals(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Left less right, and the size of its derivative by each column."""
        others = values[:, 1:]
        if self.logs:
            right = self.constant * np.prod(others**self.slopes, axis=1)
            derivatives = np.nan_to_num(right[:, None] * self.slopes / others)
        else:
            right = others @ self.slopes + self.constant
            derivatives = np.broadcast_to(self.slopes, others.shape)
        return values[:, 0] - right, np.column_stack([np.ones(len(right)), np.abs(derivatives)])

    def text(self, within: float | None = None) -> str:
        """The rule, as an equality or as a difference `within` a bound."""
        left, *names = (each.name for each in self.amounts)
        if self.logs:
            return f"{left} == {_product(names, self.slopes, self.constant)}"
        if self.adds_to_constant:
            total = " + ".join([*names, left])
            if within is None:
                return f"{total} == {_number(self.constant)}"
            return f"abs({total}{_added(-self.constant)}) <= {_number(within)}"
        right = _sum(names, self.slopes, self.constant)
        if within is None:
            return f"{left} == {right}"
        return f"abs({left} - ({right})) <= {_number(within)}"


def formulas(space: Space, plane: Plane) -> Iterator[Formula]:
    """The plane with ever less round coefficients."""
    left = _derived(space, plane)
    others = np.delete(plane.columns, left)
    order = np.argsort(others)
    amounts = [space.amounts[column] for column in (plane.columns[left], *others[order])]
    estimate, root = plane.solved_for(left)
    if not (np.isfinite(estimate).all() and np.isfinite(root).all()):
        return
    # An intercept is small or large beside the values.
    sizes = np.r_[np.abs(estimate[:-1]), np.mean(np.abs(plane.values[:, left]))]
    for reach, share in _REACHES:
        least = share * sizes
        if abs(estimate[-1]) <= _NO_INTERCEPT * np.linalg.norm(root[-1]):
            least[-1] = abs(estimate[-1])
        *slopes, constant = _rounded(estimate, reach * root, least, space.logs)
        if all(slopes):
            yield Formula(amounts, np.array(slopes)[order], constant, space.logs)


def _derived(space: Space, plane: Plane) -> int:
    """The place of the column that was most plausibly computed from the others."""
    amounts = [space.amounts[column] for column in plane.columns]
    seen = space.seen[:, plane.columns]
    sizes = np.abs(plane.slopes)
    signs = np.sign(plane.slopes)
    negative = np.mean(plane.values < 0, axis=0) > 0.02
    alone = np.array([(signs == sign).sum() == 1 for sign in signs])
    # A computed column is missing whenever one of its sources is.
    follows = seen.sum(axis=0) == seen.all(axis=1).sum()
    ratios = sizes / sizes[:, None]
    whole = (np.abs(ratios - ratios.round()) < _SAME * ratios).all(axis=1)
    if space.logs:
        unscaled = abs(np.mean(plane.values @ plane.slopes)) < _SAME * sizes.min()
        unrounded = [each.precision.decimals is None for each in amounts]
        merits = [whole, follows, unrounded, alone & unscaled]
    elif len(amounts) == 2:
        # Of a copy in other units, it is the one whose rounding shows in the residuals.
        slack = sizes * [each.slack for each in amounts]
        spread = np.ptp(np.quantile(plane.values @ plane.slopes, [0.05, 0.95]))
        exact = spread < 0.01 * slack.max()
        merits = [whole & exact, (slack < spread) & (spread < 5 * slack), follows]
    else:
        balance = negative & (negative.sum() == 1) & whole
        merits = [balance, alone, whole, follows]
    return int(np.lexsort([plane.columns, *merits[::-1]])[-1])


def _rounded(estimate: np.ndarray, root: np.ndarray, least: np.ndarray, logs: bool) -> list[float]:
    """Rounds one coefficient at a time, and moves the others to make up for it.

    The margins are the norms of the rows of `root`, plus `least`.
    """
    estimate = estimate.copy()
    found: dict[int, float] = {}
    last = len(estimate) - 1
    while len(found) <= last:
        margins = np.linalg.norm(root, axis=1) + least
        free = [place for place in range(last) if place not in found]
        if last not in found and abs(estimate[last]) <= margins[last]:
            place = last
            value = 0.0
        elif free:
            place = min(free, key=lambda each: margins[each] / abs(estimate[each]))
            known = [abs(value) for each, value in found.items() if each != last]
            value = _roundest(estimate[place], margins[place], known, inverse=not logs)
        elif logs:
            factor = np.exp(estimate[last])
            return [*map(found.__getitem__, range(last)), _roundest(factor, factor * margins[last])]
        else:
            place = last
            value = _roundest(estimate[last], margins[last], inverse=False)
        found[place] = value
        error = np.linalg.norm(root[place]) + 1e-300
        direction = root[place] / error
        shared = root @ direction
        estimate += shared * np.clip((value - estimate[place]) / error, -1, 1)
        root = root - np.outer(shared, direction)
    return [*map(found.__getitem__, range(last)), 1.0 if logs else found[last]]


def _roundest(
    value: float, margin: float, known: Sequence[float] = (), *, inverse: bool = True
) -> float:
    """The number within the margin that has the fewest digits, or whose inverse has."""
    for size in known:
        if abs(abs(value) - size) <= margin:
            return float(np.copysign(size, value))
    for digits in range(15):
        options = [float(f"{value:.{digits}e}")]
        if inverse and 1e-300 < abs(value) < 1:
            options.append(1 / float(f"{1 / value:.{digits}e}"))
        best = min(options, key=lambda option: abs(option - value))
        if abs(best - value) <= margin:
            return best
    return float(value)


def _number(value: float) -> str:
    return f"{value:.15g}"


def _divides(size: float) -> bool:
    """Whether dividing by the inverse is shorter to write than multiplying."""
    return 0 < size < 1 and len(_number(1 / size)) <= len(_number(size))


def _times(size: float, term: str) -> str:
    if size == 1:
        return term
    return f"{term} / {_number(1 / size)}" if _divides(size) else f"{_number(size)} * {term}"


def _added(constant: float) -> str:
    return f" {'+' if constant > 0 else '-'} {_number(abs(constant))}" if constant else ""


def _sum(names: Sequence[str], slopes: np.ndarray, constant: float) -> str:
    sizes = np.abs(slopes)
    if len(names) > 1 and sizes[0] != 1 and (sizes == sizes[0]).all():
        return _times(sizes[0], f"({_sum(names, np.sign(slopes), 0)})") + _added(constant)
    terms = [_times(size, name) for size, name in zip(sizes, names, strict=True)]
    plus = " + ".join(term for term, slope in zip(terms, slopes, strict=True) if slope > 0)
    minus = "".join(f" - {term}" for term, slope in zip(terms, slopes, strict=True) if slope < 0)
    if plus:
        return plus + minus + _added(constant)
    return _number(constant) + minus if constant else "-" + minus.removeprefix(" - ")


def _product(names: Sequence[str], powers: np.ndarray, factor: float) -> str:
    above: list[str] = []
    below: list[str] = []
    for name, power in zip(names, powers, strict=True):
        term = name if abs(power) == 1 else f"{name} ** {_number(abs(power))}"
        (above if power > 0 else below).append(term)
    if not above:
        return " / ".join([_number(factor), *below])
    return _times(factor, " / ".join([" * ".join(above), *below]))
