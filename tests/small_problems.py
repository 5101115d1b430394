"""Small classes as arrays, for tests of the solvers and the samplers."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from bknn_opt._problem import Cap, Model, OverallBalance, Pool, Problem
from bknn_opt._selection.sampling import SamplingProblem, Targets


def random_class(seed, recipients=6, donors=8, k=4, q=2, shift=0.0, whole=False):
    """A problem and its lists. The first list is one short, and donors are the first rows.

    Some ψ balances, until `shift` moves the recipients away.
    """
    rng = np.random.default_rng(seed)
    lists = np.array([rng.permutation(donors)[:k] for _ in range(recipients)], np.int32)
    lists[0, -1] = -1
    x = rng.normal(3, 2, (donors, q))
    own = np.einsum("jc,jcq->jq", random_psi(rng, lists), x[lists]) + shift
    x = np.vstack([x, own])
    d = rng.uniform(1, 4, recipients)
    if whole:
        x, d = x.round(), d.round()
    problem = Problem(
        x=x,
        raw=x,
        z=x,
        scale=rng.uniform(0.3, 0.7, q),
        rank=np.arange(len(x)),
        recipients=donors + np.arange(recipients),
        d=d,
        mask=np.ones((recipients, q), bool),
        pools=(Pool(np.arange(recipients), np.arange(donors), tuple(range(q))),),
        source=np.arange(q),
    )
    return problem, lists


def random_psi(rng, lists):
    psi = rng.uniform(0.1, 1, lists.shape) ** 2 * (lists >= 0)
    return psi / psi.sum(axis=1, keepdims=True)


def differences(problem, lists):
    """Every a_ij, (recipients, k, q), with zeros beyond the end of a list."""
    a = problem.x[lists] - problem.x[problem.recipients, None]
    return a * problem.scale * problem.mask[:, None] * (lists >= 0)[:, :, None]


def steps(problem, lists):
    """What each cell adds to the gap."""
    return differences(problem, lists) * (problem.d / problem.d.sum())[:, None, None]


def every_draw(possible):
    """All choices of one possible slot for each recipient."""
    return np.array(list(itertools.product(*map(np.flatnonzero, possible))))


def summed(values, draws):
    """For each draw, the sum of its cells' values."""
    return values[np.arange(len(values)), draws].sum(axis=draws.ndim - 1)


def tilted(scores, lists):
    return special.softmax(np.where(lists >= 0, scores, -np.inf), axis=1)


def slopes_of(function, point, step=1e-5):
    """Central differences, with a row for each coordinate."""
    moves = step * np.eye(len(point))
    return np.array([function(point + move) - function(point - move) for move in moves]) / step / 2


def crowded(seed, shift=0.0):
    """Twelve recipients for whom some ψ balances under a cap of 2. All have donor 0."""
    problem, _ = random_class(seed, recipients=12, donors=8)
    lists = np.array([[0, 1 + j % 7, 1 + (j + 1) % 7, 1 + (j + 3) % 7] for j in range(12)], "i4")
    lists[0, -1] = -1
    psi = np.tile([0.15, 0.35, 0.3, 0.2], (12, 1))
    psi[0] = [0.15, 0.45, 0.4, 0]
    x = problem.x.copy()
    x[8:] = np.einsum("jc,jcq->jq", psi, x[lists]) + shift
    return replace(problem, x=x, raw=x), lists


def capped(problem, lists, limit):
    return replace(problem, constraints=(Cap(limit),)).model(lists)


def side_by_side(seed, shifts):
    """A class of six recipients for each shift, under overall balance; and each by itself."""
    rng = np.random.default_rng(seed)
    parts = [random_class(10 * seed + c, shift=shift) for c, shift in enumerate(shifts)]
    each = [problem.cells(lists) for problem, lists in parts]
    names = ("x", "own", "unit", "d", "counts")
    arrays = {name: np.concatenate([getattr(one, name) for one in each]) for name in names}
    donors = [np.where(one.donors < 0, -1, one.donors + 14 * c) for c, one in enumerate(each)]
    cells = each[0]._replace(donors=np.concatenate(donors), **arrays)
    share = rng.uniform(1, 2, len(parts))
    ratio = rng.uniform(0.7, 1.4, (len(parts), 2))
    sizes = (6,) * len(parts)
    balance = OverallBalance.in_each_class
    return Model(cells, (OverallBalance(ratio),), balance, sizes, tuple(share)), parts


def sampling_problem(seed, **shape):
    """A random class with a random ψ and one target, and what each cell adds to the gap."""
    problem, lists = random_class(seed, **shape)
    rng = np.random.default_rng(seed)
    targets = Targets(rng.normal(size=(len(problem.x), 1)), problem.d[:, None].copy(), lists)
    cells = problem.cells(lists)
    return SamplingProblem(cells, random_psi(rng, lists), targets, cells), steps(problem, lists)


def total(given, phi):
    return (given.targets.weight * phi * given.targets.y[given.cells.donors, 0]).sum()


def assert_follows_psi_with_its_variance(given, draws):
    phi = np.eye(given.psi.shape[1])[[each.slots for each in draws]]
    assert phi.mean(axis=0) == pytest.approx(given.psi, abs=2.5 / np.sqrt(len(draws)))
    squares = np.array([total(given, each - given.psi) ** 2 for each in phi])
    excess = squares - [each.flight[0] + each.landing[0] for each in draws]
    assert abs(excess.mean()) < 4.5 * excess.std() / np.sqrt(len(draws))
