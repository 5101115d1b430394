"""The donor methods that the paper compares with. Each gives (imputations, n_m) donor rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bknn_opt._compute.parallel import single_threaded_blas
from bknn_opt._neighbours import Metric, Neighbours, distances, tied
from bknn_opt._problem import Problem

# (problem, y, each recipient's k nearest donors, number of imputations, generator)
Method = Callable[[Problem, np.ndarray, np.ndarray, int, np.random.Generator], np.ndarray]


def _nni(
    problem: Problem, y: np.ndarray, lists: np.ndarray, n: int, rng: np.random.Generator
) -> np.ndarray:
    """The nearest donor, with ties broken afresh at each imputation."""
    neighbours = Neighbours(problem, 0)
    k = 8
    while True:
        lists = neighbours.cells(k).donors
        distance = np.nan_to_num(distances(problem, lists))
        nearest = tied(distance[:, :1], distance).sum(axis=1)
        if nearest.max() < k:
            return _uniformly(lists, nearest, n, rng)
        k *= 4


def _pmm(
    problem: Problem, y: np.ndarray, lists: np.ndarray, n: int, rng: np.random.Generator
) -> np.ndarray:
    """Predictive mean matching: the donor whose least-squares prediction is nearest."""
    (pool,) = problem.pools
    everyone = np.arange(len(y))
    x = np.column_stack([np.ones(len(y)), Metric.fit(problem.z, pool.columns).whiten(everyone)])
    with single_threaded_blas():
        slopes = np.linalg.lstsq(x[pool.donors], y[pool.donors])[0]
    predicted = np.einsum("is,s->i", x, slopes)[:, None].copy()
    on_prediction = replace(problem, z=predicted, pools=(replace(pool, columns=(0,)),))
    return _nni(on_prediction, y, lists, n, rng)


def _srs(
    problem: Problem, y: np.ndarray, lists: np.ndarray, n: int, rng: np.random.Generator
) -> np.ndarray:
    return rng.choice(problem.pools[0].donors, (n, len(lists)))


def _srswor(
    problem: Problem, y: np.ndarray, lists: np.ndarray, n: int, rng: np.random.Generator
) -> np.ndarray:
    """Without replacement; if donors run out, each is used once more before any is used twice."""
    shuffled = rng.permuted(np.tile(problem.pools[0].donors, (n, 1)), axis=1)
    return rng.permuted(shuffled[:, np.arange(len(lists)) % shuffled.shape[1]], axis=1)


def _knni(
    problem: Problem, y: np.ndarray, lists: np.ndarray, n: int, rng: np.random.Generator
) -> np.ndarray:
    return _uniformly(lists, (lists >= 0).sum(axis=1), n, rng)


def _uniformly(
    lists: np.ndarray, counts: np.ndarray, n: int, rng: np.random.Generator
) -> np.ndarray:
    return lists[np.arange(len(lists)), rng.integers(counts, size=(n, len(lists)))]


RIVALS: dict[str, Method] = {
    "NNI": _nni,
    "PMM": _pmm,
    "SRS": _srs,
    "SRSWOR": _srswor,
    "kNNI": _knni,
}
