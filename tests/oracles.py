"""Slow, plain statements of the mathematics. They share no code with the package."""

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

MU_AUX = ["P85", "P75", "CS82"]


def random_survey(seed, n=60, q=2, missing=0.3, shift=0.0, integers=False):
    """Columns x0…, weights w and a target y. `shift` moves the recipients away from the donors."""
    rng = np.random.default_rng(seed)
    gaps = np.zeros(n, bool)
    gaps[rng.choice(n, max(1, round(missing * n)), replace=False)] = True
    x = rng.lognormal(0, 0.5, (n, q)) + shift * gaps[:, None] * rng.uniform(-1, 1, q)
    names = [f"x{s}" for s in range(q)]
    data = pd.DataFrame(np.round(4 * x) if integers else x, columns=names)
    data["w"] = rng.integers(1, 5, n) if integers else rng.uniform(1, 4, n)
    data["y"] = np.where(gaps, np.nan, x.sum(axis=1) + rng.normal(size=n))
    return data, names


def mahalanobis(data, names, target="y"):
    """Recipients, donors, and the distance between every pair of them."""
    x, gaps = data[names].to_numpy(float), data[target].isna().to_numpy()
    inverse = np.linalg.pinv(np.atleast_2d(np.cov(x.T)))
    distance = cdist(x[gaps], x[~gaps], "mahalanobis", VI=inverse)
    return np.flatnonzero(gaps), np.flatnonzero(~gaps), distance


def nearest(data, names, k, allowed=None, target="y"):
    """Recipient row → its k nearest allowed donor rows. For data without ties."""
    recipients, donors, distance = mahalanobis(data, names, target)
    lists = {}
    for j, line in zip(recipients, distance, strict=True):
        ranked = donors[np.argsort(line)]
        lists[j] = np.array([i for i in ranked if allowed is None or allowed(j, i)][:k], int)
    return lists


def lists_of(plan):
    groups = plan.probabilities.groupby("recipient_row")["donor_row"]
    return {j: donors.to_numpy() for j, donors in groups}


def _constraints(data, names, lists):
    """Matrices that take ψ to its gaps and to each recipient's sum, and each cell's recipient."""
    x, w = data[names].to_numpy(float), data["w"].to_numpy(float)
    j = np.concatenate([[row] * len(donors) for row, donors in lists.items()])
    i = np.concatenate(list(lists.values()))
    terms = w[j, None] * (x[i] - x[j]) / x.std(axis=0, ddof=1) / w[list(lists)].sum()
    return terms.T, np.array(list(lists))[:, None] == j, j


def _program(data, names, lists):
    gaps, sums, j = _constraints(data, names, lists)
    psi = cp.Variable(len(j), nonneg=True)
    return psi, gaps @ psi, [sums @ psi == 1], j


def least_gap(data, names, lists):
    gaps, sums, _ = _constraints(data, names, lists)
    return least_absolute_sum(gaps, sums)


def least_absolute_sum(gaps, sums):
    """The least Σ|gaps @ ψ| with sums @ ψ = 1. Each gap is an excess less a shortfall."""
    slack = np.hstack([np.eye(len(gaps)), -np.eye(len(gaps))])
    rows = np.block([[gaps, slack], [sums, np.zeros((len(sums), slack.shape[1]))]])
    wanted = np.repeat([0, 1], [len(gaps), len(sums)])
    cost = np.repeat([0, 1], [gaps.shape[1], slack.shape[1]])
    return linprog(cost, A_eq=rows, b_eq=wanted).fun


def feasible(data, names, lists):
    return all(map(len, lists.values())) and least_gap(data, names, lists) < 1e-8


def largest_smallest_probability(data, names, lists):
    """Zero exactly when every balanced psi lies on the boundary."""
    psi, gap, one_each, _ = _program(data, names, lists)
    return cp.Problem(cp.Maximize(cp.min(psi)), [*one_each, gap == 0]).solve(solver="SCIPY")


def closest_within(data, names, lists, limit):
    psi, gap, one_each, j = _program(data, names, lists)
    entropy = data["w"].to_numpy(float)[j] @ cp.entr(psi)
    cp.Problem(cp.Maximize(entropy), [*one_each, cp.norm1(gap) <= limit]).solve(solver="CLARABEL")
    return psi.value


def minimal_k(data, names, last, allowed=None):
    for k in range(1, last + 1):
        if feasible(data, names, nearest(data, names, k, allowed)):
            return k
    return None


def weighted_gap(data, names, cells):
    """Σ d_j psi_ij (x_i - x_j) in the data's units, from a table of probabilities."""
    x, w = data[names].to_numpy(float), data["w"].to_numpy(float)
    j, i = cells["recipient_row"].to_numpy(), cells["donor_row"].to_numpy()
    return (w[j] * cells["probability"].to_numpy()) @ (x[i] - x[j])


def support(data, direction, lists):
    """Each recipient's d_j max_i λᵀ(x_i - x_j)."""
    score = data[list(direction["variable"])].to_numpy(float) @ direction["coefficient"].to_numpy()
    w = data["w"].to_numpy(float)
    return pd.Series({j: w[j] * (score[donors].max() - score[j]) for j, donors in lists.items()})


def firms(seed, n=200, giant=None, power=1):
    """The true table, and one in which 30% lack y. So does row 0, if it is made a `giant`.

    That is so many times the size of the next.
    """
    rng = np.random.default_rng(seed)
    size = np.ceil(rng.lognormal(5, 0.9, n))
    missing = rng.random(n) < 0.3
    if giant:
        size[0] = giant * size.max()
        missing[0] = True
    area = size**0.5 * rng.lognormal(0, 0.3, n)
    truth = pd.DataFrame({"size": size, "area": area, "y": size**power * rng.gamma(25, 0.4, n)})
    return truth, truth.assign(y=truth["y"].mask(missing))
