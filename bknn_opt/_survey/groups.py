"""An imputation class with its constraints, and classes that are solved and drawn together."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bknn_opt._problem import Balance, Cap, Constraint, Model, OverallBalance, Pool, Problem
from bknn_opt._step import Step
from bknn_opt._wording import label_text


def constraints_of(step: Step) -> tuple[Constraint, ...]:
    """What a step asks of ψ in each class, besides balance."""
    return () if step.max_uses is None else (Cap(step.max_uses),)


def within_what_is_left(
    step: Step, uses: np.ndarray, donors: np.ndarray
) -> tuple[Step, np.ndarray]:
    """The step for a further draw after some `uses` (N,), and the rows that must stay out of it.

    One cap holds for all its `donors`, so it is set where they can serve the most recipients.
    """
    if step.max_uses is None:
        return step, np.zeros(len(uses), np.bool_)
    at_most = np.bincount(uses[donors], minlength=1).cumsum()[: step.max_uses]
    used = int((at_most * (step.max_uses - np.arange(len(at_most)))).argmax())
    return step.but(max_uses=step.max_uses - used), uses > used


def class_balance(step: Step) -> Balance:
    """It is soft if the step balances over all classes together."""
    return OverallBalance.in_each_class if step.overall else Balance()


@dataclass(frozen=True)
class ImputationClass:
    members: tuple[Any, ...]  # its label, or those of the classes merged into it
    key: str  # names the class's random streams, whatever other classes there are
    rows: np.ndarray  # (n,) places in the table, in the problem's order
    n_donors: int
    borrowed: int  # so many of the last rows belong to other classes, and only give

    @property
    def label(self) -> Any:
        merged = len(self.members) > 1
        return "+".join(map(label_text, self.members)) if merged else self.members[0]

    @property
    def recipients(self) -> np.ndarray:
        """Places in the table."""
        return self.rows[:0]


@dataclass(frozen=True)
class ActiveClass(ImputationClass):
    """A class that has recipients."""

    problem: Problem
    extended: Problem  # the same, with any further columns whose totals a draw keeps as under ψ
    seed: int  # orders its tied donors

    @cached_property
    def recipients(self) -> np.ndarray:
        return self.rows[self.problem.recipients]

    def model(self, donors: np.ndarray) -> Model:
        """The model for ψ on these neighbour lists."""
        return self.problem.model(donors)


@dataclass(frozen=True)
class Whole(ActiveClass):
    """All classes as one problem, whose totals are the overall ones.

    Its rows are those of the classes, one class after another, so a borrowed donor has several.
    Its pools keep each recipient to the donors of its own class.
    """

    parts: tuple[ActiveClass, ...]
    balance: Balance  # of each class. If it is soft, the overall balance is hard.

    @cached_property
    def spans(self) -> list[slice]:
        """Each part's recipients among the whole's."""
        ends = itertools.accumulate((len(each.problem.d) for each in self.parts), initial=0)
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    @cached_property
    def first_rows(self) -> list[int]:
        """Where each part's rows begin among the whole's."""
        return [0, *itertools.accumulate(len(each.rows) for each in self.parts[:-1])]

    def stacked(self, arrays: Sequence[np.ndarray], padding: float = 0) -> np.ndarray:
        """The parts' (n_m, k) arrays as one."""
        shape = len(self.problem.d), max(each.shape[1] for each in arrays)
        out = np.full(shape, padding, arrays[0].dtype)
        for span, each in zip(self.spans, arrays, strict=True):
            out[span, : each.shape[1]] = each
        return out

    def stacked_lists(self, lists: Sequence[np.ndarray]) -> np.ndarray:
        """The parts' neighbour lists, in the rows of the whole."""
        pairs = zip(lists, self.first_rows, strict=True)
        return self.stacked([np.where(each < 0, -1, each + first) for each, first in pairs], -1)

    def split_lists(self, lists: np.ndarray) -> list[np.ndarray]:
        """The reverse of `stacked_lists`."""
        pairs = zip(self.spans, self.first_rows, strict=True)
        return [np.where(lists[span] < 0, -1, lists[span] - first) for span, first in pairs]

    def model(self, donors: np.ndarray) -> Model:
        problems = [each.problem for each in self.parts]
        cells = self.problem.cells(donors)._replace(
            unit=np.concatenate([each.unit for each in problems]),
            d=np.concatenate([each.d_share for each in problems]),
        )
        constraints = self.problem.constraints
        if not self.balance.hard:
            scales = np.array([each.scale for each in problems])
            ratio = np.zeros(scales.shape)  # it stays 0 where a column is constant in a class
            np.divide(self.problem.scale, scales, out=ratio, where=scales > 0)
            constraints = (OverallBalance(ratio), *constraints)
        sizes = tuple(len(each.d) for each in problems)
        weights = tuple(each.d.sum() for each in problems)
        return Model(cells, constraints, self.balance, sizes, weights)

    def hard_model(self, donors: np.ndarray) -> Model:
        """`model` without its penalties, which is all that decides whether it is feasible."""
        return self.model(donors) if self.balance.hard else self.problem.model(donors)


def ties_classes(step: Step, classes: Sequence[ActiveClass]) -> bool:
    """Whether a constraint spans the classes: their overall balance, or one on shared donors."""
    share_donors = any(each.borrowed for each in classes)
    spans = not class_balance(step).hard or (share_donors and bool(constraints_of(step)))
    return spans and len(classes) > 1


def whole_of(parts: tuple[ActiveClass, ...], step: Step, scale: np.ndarray, seed: int) -> Whole:
    """`scale` is `Problem.scale` for the overall totals."""
    rows = np.concatenate([each.rows for each in parts])
    constraints = tuple(each.across(rows) for each in constraints_of(step))
    problem = extended = _joined([each.problem for each in parts], scale, constraints)
    if parts[0].extended is not parts[0].problem:
        extended = _joined([each.extended for each in parts], scale, constraints)
    key = repr([each.key for each in parts])
    donors = sum(each.n_donors for each in parts)
    balance = class_balance(step)
    return Whole(("(all)",), key, rows, donors, 0, problem, extended, seed, parts, balance)


def _joined(
    problems: Sequence[Problem], scale: np.ndarray, constraints: tuple[Constraint, ...]
) -> Problem:
    pools = []
    recipients = []
    first_row = 0
    first_recipient = 0
    for each in problems:
        recipients.append(each.recipients + first_row)
        for pool in each.pools:
            admits = pool.admits and partial(_shifted, pool.admits, first_row)
            members = pool.recipients + first_recipient
            pools.append(Pool(members, pool.donors + first_row, pool.columns, admits, pool.reach))
        first_row += len(each.x)
        first_recipient += len(each.d)
    names = ["x", "raw", "z", "rank", "d", "mask"]
    if problems[0].prior is not None:
        names.append("prior")
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(each, name) for each in problems]) for name in names
    }
    return replace(
        problems[0],
        scale=np.append(scale, problems[0].scale[len(scale) :]),
        recipients=np.concatenate(recipients),
        pools=tuple(pools),
        constraints=constraints,
        **arrays,
    )


def _shifted(
    admits: Callable[..., np.ndarray], first: int, own: np.ndarray, donors: np.ndarray
) -> np.ndarray:
    return admits(own - first, donors - first)
