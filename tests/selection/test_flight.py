"""The compiled flight against a plain one, which is also the shortest account of what it does."""

import numba
import numpy as np
import pytest
from scipy.linalg import null_space

from bknn_opt._compute.random import uniform
from bknn_opt._selection.flight import Walk, fly


def plain_flight(psi, x, y, order, random):
    """Move ψ (n_m, k) towards 0 and 1, keeping each row's sum and the totals of x (n_m, k, q).

    Returns φ, and the variance that the steps add to the total of y (n_m, k).
    """
    phi, flying, variance = psi.copy(), [], 0.0
    for cell in [(j, c) for j in order for c in np.flatnonzero(psi[j])]:
        flying.append(cell)
        j, c = np.transpose(flying)
        # u may change no recipient's sum and no total.
        null = null_space(np.vstack([j == np.unique(j)[:, None], x[j, c].T]), rcond=1e-11)
        if not null.size:
            continue
        u, p = null[:, 0] / null[-1, 0], phi[j, c]  # +u raises the newest cell
        # The longest steps either way that keep φ ≥ 0, at odds that make the mean zero.
        falls, rises = u < -1e-11, u > 1e-11
        up, down = (p[falls] / -u[falls]).min(), (p[rises] / u[rises]).min()
        p += (up if random() < down / (up + down) else -down) * u
        phi[j, c] = np.where(p > 1e-12, p, 0)
        variance += up * down * (u @ y[j, c]) ** 2
        flying = [each for each in flying if phi[each] > 0]
    return phi, variance


@numba.njit
def next_number(stream):
    return uniform(stream)


def plain(psi, x, y, order, seed, inside=False):
    """The plain flight on the kernel's random numbers."""
    stream = np.array([seed], np.uint64)
    phi, variance = psi, 0.0
    for members in order[:, None] if inside else [order]:
        phi, added = plain_flight(phi, x, y, members, lambda: next_number(stream))
        variance += added
    return phi, variance


def compiled(psi, x, y, order, seed, inside=False):
    walk, variance = Walk(psi.copy(), np.dstack([x, y]), np.array([seed], np.uint64)), np.zeros(1)
    fly(walk, x.shape[2], order, inside, variance)
    return walk.phi, variance[0]


def case(seed, n_m, k, q, columns="real"):
    """ψ with some zeros, x, y and an order of the recipients."""
    rng = np.random.default_rng(seed)
    psi = rng.random((n_m, k)) * (rng.random((n_m, k)) < 0.8)
    psi[:, 0] += 0.1
    x = rng.normal(size=(n_m, k, q))
    if columns == "dummies":
        x = (x > 0.5).astype(float)
    if columns == "collinear" and q > 1:
        x[:, :, -1] = 2 * x[:, :, 0]
    return psi / psi.sum(axis=1, keepdims=True), x, rng.normal(size=(n_m, k)), rng.permutation(n_m)


@pytest.mark.parametrize("inside", [False, True])
@pytest.mark.parametrize("columns", ["real", "dummies", "collinear"])
@pytest.mark.parametrize("q", [0, 1, 3, 6])
def test_the_kernel_takes_the_path_of_the_plain_flight(q, columns, inside):
    for seed in range(5):
        arguments = *case(seed, 25, 9, q, columns), seed, inside
        (phi, variance), (expected, expected_variance) = compiled(*arguments), plain(*arguments)
        np.testing.assert_allclose(phi, expected, atol=1e-8)
        assert ((phi > 0) == (expected > 0)).all()
        assert variance == pytest.approx(expected_variance)


@pytest.mark.parametrize("flight", [plain, compiled])
@pytest.mark.parametrize("q", [0, 1, 4])
def test_a_flight_keeps_sums_and_totals_and_leaves_at_most_q_undecided(flight, q):
    psi, x, y, order = case(q, 40, 7, q)
    phi, _ = flight(psi, x, y, order, 1)
    assert (phi >= 0).all() and not phi[psi == 0].any()
    np.testing.assert_allclose(phi.sum(axis=1), 1)
    np.testing.assert_allclose(np.einsum("jc,jcq->q", phi - psi, x), 0, atol=1e-9)
    assert ((phi > 0).sum(axis=1) > 1).sum() <= q


@pytest.mark.parametrize("flight", [plain, compiled])
def test_flying_alone_keeps_each_recipients_own_totals(flight):
    psi, x, y, order = case(1, 20, 9, 2)
    phi, _ = flight(psi, x, y, order, 1, inside=True)
    np.testing.assert_allclose(np.einsum("jc,jcq->jq", phi - psi, x), 0, atol=1e-9)
    assert (phi > 0).sum(axis=1).max() == 3


@pytest.mark.parametrize(("flight", "n"), [(plain, 500), (compiled, 10_000)])
def test_phi_averages_psi_and_the_steps_add_up_to_the_variance(flight, n):
    psi, x, y, order = case(2, 5, 3, 2)
    flown = [flight(psi, x, y, order, seed) for seed in range(n)]
    phi, variance = map(np.array, zip(*flown, strict=True))
    assert (np.abs(phi.mean(axis=0) - psi) <= 4 * np.sqrt(psi * (1 - psi) / n) + 1e-12).all()
    excess = np.einsum("njc,jc->n", phi - psi, y) ** 2 - variance
    assert abs(excess.mean()) < 4 * excess.std() / np.sqrt(n)


def test_most_flights_keep_their_digits_after_pivots_that_magnify_errors():
    """Dummies with a trace of noise give tiny pivots. A quarter of these flights lose digits, and
    seven in ten would if M were never rebuilt."""
    errors = []
    for seed in range(200):
        psi, x, y, order = case(seed, 200, 5, 5, "dummies")
        x += 1e-8 * np.random.default_rng(seed).normal(size=x.shape)
        phi, _ = compiled(psi, x, y, order, seed)
        errors.append(np.abs(np.einsum("jc,jcq->q", phi - psi, x)).max())
    assert np.median(errors) < 1e-11
