"""The one model for ψ: the divergence from ψ⁰, and a list of linear constraints.

    minimise    Σ_j d_j Σ_i ψ_ij log(ψ_ij / ψ⁰_ij)  +  the penalties of the soft constraints
    subject to  Σ_i ψ_ij = 1 for each recipient (equation 13),  and the hard constraints

The paper's method is one class with one hard constraint, `Balance`. Newton's method, cvxpy and the
feasibility LP read any other constraint through its `Rows`, and know nothing else about it.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bknn_opt._problem.cells import BALANCED, Cells

HARD = np.inf  # the weight of a constraint that must hold


class Rows(NamedTuple):
    """on_gaps @ (the classes' gaps) + on_cells @ ψ = limit, or ≤ limit. Both are flattened.

    Scale them as a gap is scaled: one recipient adds about 1/n_m to a row.
    """

    on_gaps: Any = None  # CSR (rows, classes · q), or None for zeros
    on_cells: Any = None  # CSR (rows, n_m · k), or None for zeros
    limit: float = 0.0
    at_most: bool = False
    weight: Any = HARD  # a finite weight, for all rows or each, costs weight · violation² / 2
    tolerance: float = BALANCED / 100  # the violation that a solver aims for

    @property
    def size(self) -> int:
        return (self.on_cells if self.on_gaps is None else self.on_gaps).shape[0]


class Shortage(NamedTuple):
    """A constraint's part in a proof of infeasibility: recipients that need more than it allows."""

    constraint: Constraint
    recipients: np.ndarray  # places among the recipients
    donors: np.ndarray  # rows of the problem
    proof: str  # "count", whatever the balance; "dual", by Newton's multipliers; or "lp"
    left_over: np.ndarray  # by count, the fewest recipients without whom the rest can be served


class Constraint(ABC):
    """Only `rows` is required. The other methods give a better proof, or let it give way."""

    @abstractmethod
    def rows(self, model: Model) -> Rows: ...

    def relaxed(self) -> Constraint:
        """What it becomes under on_infeasible="relax". By default it stays as it is."""
        return self

    def ignored(self) -> Constraint | None:
        """What it becomes under on_infeasible="knn": itself, or None if it only serves balance."""
        return self

    def across(self, rows: np.ndarray) -> Constraint:
        """The same constraint on several classes, whose rows are these `rows` of the table."""
        return self

    def shortage(self, cells: Cells) -> Shortage | None:
        """A proof, found without solving, that no ψ on these lists keeps the constraint."""
        return None

    def rules_out(self, recipients: int, donors: np.ndarray) -> bool:
        """Whether so many recipients are too many for these donors, at any k."""
        return False

    def culprits(self, cells: Cells, multipliers: np.ndarray, proof: str) -> Shortage:
        """Who is behind a conflict with balance, given the multipliers of its rows."""
        nobody = np.zeros(0, np.int64)
        return Shortage(self, np.arange(len(cells.d)), nobody, proof, nobody)

    def explain(self, shortage: Shortage, recipients: str, donors: str) -> str:
        """The shortage in words, given its recipients and donors in words."""
        return f"No probabilities both balance and keep to {self}."


@dataclass(frozen=True)
class Balance(Constraint):
    """Equation (15) in each class c: its gap g_c is zero.

    With a finite `weight` ρ, for all classes or each, a class pays ρ/2 ‖g_c‖² instead.
    """

    weight: Any = HARD

    @property
    def hard(self) -> bool:
        return bool(np.all(self.weight == HARD))

    def rows(self, model: Model) -> Rows:
        from scipy import sparse

        weight = np.repeat(self.weight * model.share, model.cells.x.shape[1])
        return Rows(on_gaps=sparse.eye_array(len(weight), format="csr"), weight=weight)


@dataclass(frozen=True)
class OverallBalance(Constraint):
    """Equation (15) over all classes together: Σ_c D_c s_c g_c = 0.

    D_c is a class's share of the weight, and s_c turns its standardised gaps into the whole's.
    """

    ratio: np.ndarray  # (classes, q) s_c
    weight: float = HARD

    # What each class then pays for its own gap. It is large, so that a class with room stays as
    # balanced as the others let it.
    in_each_class: ClassVar[Balance] = Balance(1e4)

    def rows(self, model: Model) -> Rows:
        from scipy import sparse

        classes, q = self.ratio.shape
        places = np.tile(np.arange(q), classes), np.arange(classes * q)
        entries = (model.share[:, None] * self.ratio).ravel()
        return Rows(sparse.csr_array((entries, places), (q, classes * q)), weight=self.weight)

    def relaxed(self) -> OverallBalance:
        """The overall gap then weighs a thousand times as much as a class's."""
        return replace(self, weight=1e3 * self.in_each_class.weight)

    def ignored(self) -> None:
        return None


@dataclass(frozen=True)
class Model:
    """The cells of one or more classes, one after another, and the constraints on their ψ.

    In `cells`, each class has its own scale, and weights that sum to 1.
    """

    cells: Cells
    constraints: tuple[Constraint, ...] = ()  # besides `balance`
    balance: Balance = Balance()
    sizes: tuple[int, ...] = ()  # each class's number of recipients, if there are several
    weights: tuple[float, ...] = (1.0,)  # each class's summed weight

    @cached_property
    def spans(self) -> list[slice]:
        """Each class's recipients."""
        ends = itertools.accumulate(self.sizes or [len(self.cells.d)], initial=0)
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    @cached_property
    def class_of(self) -> np.ndarray:
        """(n_m,) the number of each recipient's class."""
        return np.repeat(np.arange(len(self.weights)), self.sizes or len(self.cells.d))

    @cached_property
    def share(self) -> np.ndarray:
        """(classes,) D_c."""
        return np.array(self.weights) / sum(self.weights)

    @cached_property
    def d(self) -> np.ndarray:
        """(n_m,) the weights, scaled to sum to 1 over all classes."""
        return self.cells.d * self.share[self.class_of]

    @property
    def is_plain(self) -> bool:
        """Whether this is the paper's case: one class, with no constraint but its balance."""
        return not self.sizes and not self.constraints and self.balance.weight == HARD

    def gaps(self, psi: np.ndarray) -> np.ndarray:
        """(classes, q) each class's standardised gap."""
        return np.array([self.cells.of(span).gap(psi[span]) for span in self.spans])

    def without_balance(self, classes: np.ndarray) -> Model:
        """With nothing to balance in the `classes` (a mask), and nothing that serves balance."""
        unit = np.where(classes[self.class_of, None], 0.0, self.cells.unit)
        kept = filter(None, (each.ignored() for each in self.constraints))
        cells = self.cells._replace(unit=unit)
        return replace(self, cells=cells, constraints=tuple(kept), balance=Balance())

    def holds(self, psi: np.ndarray, slack: float = 100, soft_too: bool = False) -> bool:
        """Whether ψ keeps each hard constraint, to within `slack` times its tolerance.

        With `soft_too`, it must also pay no penalty.
        """
        gaps = self.gaps(psi).ravel()
        for rows in self.rows:
            value = np.full(rows.size, -rows.limit)
            if rows.on_gaps is not None:
                value += rows.on_gaps @ gaps
            if rows.on_cells is not None:
                value += rows.on_cells @ psi.ravel()
            violation = value if rows.at_most else np.abs(value)
            counts = soft_too | (rows.weight == HARD)
            if ((violation > slack * rows.tolerance) & counts).any():
                return False
        return True

    @cached_property
    def rows(self) -> list[Rows]:
        """Those of `balance`, and then of each other constraint."""
        return [each.rows(self) for each in (self.balance, *self.constraints)]

    def matrices(self) -> list[Any]:
        """Each of `rows` as one sparse matrix, with a column for each cell that is not padding.

        This holds every a_ij at once, so it is for the general solvers and small problems only.
        """
        from scipy import sparse

        real = self.cells.donors >= 0
        j = real.nonzero()[0]
        terms = self.cells.d[j, None] * self.cells.a()[real]
        q = terms.shape[1]
        places = (self.class_of[j, None] * q + np.arange(q)).ravel(), np.arange(len(j)).repeat(q)
        to_gaps = sparse.csr_array((terms.ravel(), places), (len(self.weights) * q, len(j)))
        matrices = []
        for rows in self.rows:
            matrix = sparse.csr_array((rows.size, len(j)))
            if rows.on_gaps is not None:
                matrix += rows.on_gaps @ to_gaps
            if rows.on_cells is not None:
                matrix += rows.on_cells[:, real.ravel()]
            matrices.append(matrix)
        return matrices
