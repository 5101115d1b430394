"""The design variance from replicate weights."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from bknn_opt._checks import OptionError, not_negative, one_of
from bknn_opt._compute.parallel import single_threaded_blas, spans
from bknn_opt._estimation.design import Design
from bknn_opt._estimation.replicate_checks import check_replicates
from bknn_opt._estimation.request import REPLICATE_SCALES
from bknn_opt._table.columns import Columns
from bknn_opt._wording import either, listed


@dataclass(frozen=True)
class Replicates(Design):
    """Deviations are from the full sample's estimate."""

    change: np.ndarray  # (N, R) each replicate weight over the weight, less 1
    scale: np.ndarray  # (R,)

    def at(self, rows: Any) -> Design:
        return self if isinstance(rows, slice) else _replicates(self.change[rows], self.scale)

    def variance(self, weighted: np.ndarray, below: np.ndarray | None = None) -> float:
        deviations = np.einsum("i,ir->r", weighted, self.change)
        if below is not None:
            # This makes it the replicate's own ratio, unless its denominator is zero.
            size = 1 + np.einsum("i,ir->r", below, self.change)
            deviations /= np.where(np.abs(size) > 1e-9, size, 1)
        return float((self.scale * deviations**2).sum())

    def stated_df(self, rows: np.ndarray) -> int:
        """The rank of the domain's replicate weights, less 1."""
        with single_threaded_blas():
            blocks = (1 + self.change[rows[span]] for span in spans(len(rows), 2**14))
            values = np.linalg.eigvalsh(sum(block.T @ block for block in blocks))
        return max(int((values > 1e-10 * values[-1]).sum()) - 1, 0)


def _replicates(change: np.ndarray, scale: np.ndarray) -> Replicates:
    n = len(change)
    return Replicates(
        np.arange(n), np.zeros(n, np.int64), np.zeros(1), np.array([n]), change, scale
    )


def read_replicates(
    columns: Columns, d: np.ndarray, names: Sequence[Hashable], method: Any, scale: Any, fay: Any
) -> Replicates:
    """`d` (N,) holds the weights. Out of scope they may be anything."""
    if len(names) < 2:
        raise OptionError("replicates", f"must name two columns or more, not {listed(names)}.")
    factors = _factors(len(names), method, scale, fay)
    check_replicates(columns, d, names)
    change = np.zeros((len(d), len(names)), order="F")
    for place, name in enumerate(names):
        replicate = columns.finite(name, "replicates")
        np.divide(replicate - d, d, out=change[:, place], where=columns.scope)
    return _replicates(change, factors)


def _factors(n: int, method: Any, scale: Any, fay: Any) -> np.ndarray:
    if method is None:
        raise OptionError("replicate_method", f"is needed: one of {either(REPLICATE_SCALES)}.")
    usual = REPLICATE_SCALES[one_of("replicate_method", method, REPLICATE_SCALES)]
    if fay is not None and (method != "fay" or scale is not None):
        raise OptionError("fay", "goes only with the method 'fay', and in place of a scale.")
    if scale is not None:
        given = list(scale) if isinstance(scale, Iterable) else [scale]
        if len(given) not in (1, n):
            raise OptionError("replicate_scale", f"must be 1 or {n} numbers, not {len(given)}.")
        return np.resize([not_negative("replicate_scale", each) for each in given], n)
    if usual is None:
        problem = "is needed for 'jkn': for each replicate, (n - 1)/n of its stratum's n clusters."
        raise OptionError("replicate_scale", problem)
    if method == "fay" and not (isinstance(fay, Real) and 0 <= float(fay) < 1):
        raise OptionError("fay", f"must be Fay's coefficient, such as 0.5, not {fay!r}.")
    return np.full(n, usual(n, fay))
