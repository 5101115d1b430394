"""A cap on the uses of a donor: its load Σ_j ψ_ij is at most c, and so is Σ_j φ_ij in a draw."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from bknn_opt._problem.cells import Cells
from bknn_opt._problem.model import Constraint, Model, Rows, Shortage

_OVERLOAD = 1e-8  # uses above the cap that a solver may leave; the draw moves them to other donors


@dataclass(frozen=True)
class Cap(Constraint):
    """One inequality for each row of the problem. A donor's uses in all classes count together."""

    limit: int
    # A donor that other classes borrow has a row in each. This is the first of them, for each row.
    first_row: np.ndarray | None = field(default=None, compare=False)

    def __str__(self) -> str:
        return f"max_uses = {self.limit}"

    def across(self, rows: np.ndarray) -> Cap:
        _, first, same = np.unique(rows, return_index=True, return_inverse=True)
        return replace(self, first_row=np.append(first[same], -1).astype(np.int32))

    def identify(self, donors: np.ndarray) -> np.ndarray:
        """Rows of any shape, with one row for each donor that has several. Padding stays -1."""
        return donors if self.first_row is None else self.first_row[donors]

    def loads(self, donors: np.ndarray, uses: np.ndarray | None, n: int) -> np.ndarray:
        """(n,) each donor's summed `uses`, such as ψ. Without them, each entry counts once."""
        amounts = None if uses is None else uses.ravel()
        return np.bincount(self.identify(donors).ravel() + 1, amounts, n + 1)[1:]

    def rows(self, model: Model) -> Rows:
        from scipy import sparse

        donors = self.identify(model.cells.donors).ravel()
        n_m = len(model.cells.d)
        # Each cell's column has one entry, in its donor's row. Padding has none.
        real = donors >= 0
        entries = np.full(real.sum(), 1 / n_m), donors[real], np.append(0, real.cumsum())
        return Rows(
            on_cells=sparse.csc_array(entries, (len(model.cells.x), len(donors))).tocsr(),
            limit=self.limit / n_m,
            at_most=True,
            tolerance=_OVERLOAD / n_m,
        )

    def shortage(self, cells: Cells) -> Shortage | None:
        """Hall's condition, by a maximum flow from the recipients through their donors.

        If someone is left unserved, the recipients that the flow can still reach share too few
        donors.
        """
        from scipy import sparse
        from scipy.sparse import csgraph

        n_m = len(cells.d)
        n = len(cells.x)
        if self.loads(cells.donors, cells.psi0(), n).max() <= self.limit:
            return None
        # The nodes are the recipients, the donors, the source and the sink, in that order.
        source = n_m + n
        sink = source + 1
        donors = self.identify(cells.donors)[cells.donors >= 0]
        heads = np.concatenate([donors + n_m, np.full(n, sink), np.arange(n_m)]).astype(np.int32)
        degrees = np.concatenate([[0], cells.counts, np.ones(n, np.int64), [n_m, 0]])
        # A cell has room for more than its recipient needs, so that it never blocks the search.
        capacity = np.repeat(np.array([2, min(self.limit, n_m), 1], "i4"), [len(donors), n, n_m])
        graph = sparse.csr_array((capacity, heads, degrees.cumsum(dtype="i4")), (sink + 1,) * 2)
        found = csgraph.maximum_flow(graph, source, sink)
        if found.flow_value == n_m:
            return None
        reached = np.sort(csgraph.breadth_first_order(graph - found.flow > 0, source, True, False))
        full = reached[(reached >= n_m) & (reached < source)] - n_m
        unserved = np.flatnonzero(found.flow[[source], :n_m].toarray()[0] == 0)
        return Shortage(self, reached[reached < n_m], full, "count", unserved)

    def rules_out(self, recipients: int, donors: np.ndarray) -> bool:
        return recipients > self.limit * len(np.unique(self.identify(donors)))

    def culprits(self, cells: Cells, multipliers: np.ndarray, proof: str) -> Shortage:
        """The donors whose cap binds, and the recipients with one of them in their lists."""
        full = np.append(multipliers > 0, False)
        sharing = np.flatnonzero(full[self.identify(cells.donors)].any(axis=1))
        return Shortage(self, sharing, np.flatnonzero(full), proof, sharing[:0])

    def explain(self, shortage: Shortage, recipients: str, donors: str) -> str:
        if shortage.proof == "count":
            served = self.limit * len(shortage.donors)
            return f"{recipients} have only {donors} between them, who can serve {served:,}."
        if shortage.proof == "lp":
            return (
                "The feasibility LP finds no probabilities that both balance and keep to the cap."
            )
        return (
            f"Balance would need more of {donors} than the cap allows, for {recipients}. A bound "
            "on the dual proves it."
        )
