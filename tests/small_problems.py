"""Small classes as arrays, for tests of the solvers and the samplers."""

import itertools

import numpy as np

from bknn_opt._problem import Pool, Problem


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
