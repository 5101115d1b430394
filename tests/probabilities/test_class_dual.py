"""Newton's method in one class, against its dual written out plainly."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special
from small_problems import differences, random_class, random_psi, slopes_of, steps, tilted

from bknn_opt._probabilities import dual, newton, raking, trust_region
from bknn_opt._probabilities.solution import kl_divergence


def with_two_targets(seed):
    """Two variables are repeated for a second target, which only some recipients lack."""
    problem, lists = random_class(seed, q=3)
    source = np.array([0, 1, 2, 0, 2])
    x = problem.x[:, source]
    x[[*lists[1], problem.recipients[1]], 2::2] = 7.0  # a column without spread in one list
    x = np.ascontiguousarray(x)
    mask = np.ones((6, 5), bool)
    mask[:2, :3] = [[False], [True]]
    mask[4:, 3:] = False
    scale = np.array([0.5, 0.4, 0.3, 1.5, 0.9])
    return replace(problem, x=x, raw=x, mask=mask, scale=scale, source=source), lists


@pytest.mark.parametrize("seed", range(3))
def test_the_dual_with_its_support_gradient_and_hessian(seed):
    problem, lists = with_two_targets(seed)
    cells = problem.cells(lists)
    a = differences(problem, lists)
    d = problem.d / problem.d.sum()
    lam = np.random.default_rng(seed).normal(size=5)

    def value(at):
        return d @ special.logsumexp(
            a @ at, axis=1, b=(lists >= 0) / (lists >= 0).sum(axis=1)[:, None]
        )

    def gap(at):
        return np.einsum("j,jc,jcq->q", d, tilted(a @ at, lists), a)

    found = dual.ClassDual(cells, 0 * lam).at(lam)
    assert found.value == pytest.approx(value(lam))
    assert found.support == pytest.approx(d @ np.where(lists >= 0, a @ lam, -np.inf).max(axis=1))
    assert found.gradient == pytest.approx(gap(lam))
    assert found.hessian == pytest.approx(np.tril(slopes_of(gap, lam)), abs=1e-7)
    psi = np.zeros(lists.shape)
    boundary, _ = dual.probabilities(cells, lam, 0 * lam, psi)
    assert psi == pytest.approx(tilted(a @ lam, lists), rel=1e-9, abs=1e-25)
    assert not boundary
    assert cells.gap(psi) == pytest.approx(gap(lam))
    assert kl_divergence(cells, psi) == pytest.approx(lam @ gap(lam) - value(lam))


def test_the_covariance_within_lists():
    problem, lists = with_two_targets(0)
    psi = random_psi(np.random.default_rng(0), lists)
    a = differences(problem, lists)
    weights = np.arange(1.0, 7)
    each = np.array([np.cov(own.T, aweights=p, ddof=0) for own, p in zip(a, psi, strict=True)])
    each *= weights[:, None, None]
    covariance, shares = problem.cells(lists).covariance(psi, weights)
    assert covariance == pytest.approx(np.tril(each.sum(axis=0)))
    assert shares == pytest.approx(each.diagonal(axis1=1, axis2=2))


@pytest.mark.parametrize(
    ("small", "shrinking", "zero"), [(9e-4, 0.21, True), (9e-4, 0.19, False), (11e-4, 1, False)]
)
def test_a_probability_is_zero_if_it_is_tiny_and_still_shrinking(small, shrinking, zero):
    problem, _ = random_class(0, recipients=1, q=1)
    lists = np.array([[0, 1]], np.int32)
    apart = np.diff(differences(problem, lists).ravel())
    lam = special.logit(small) / apart
    psi = np.zeros((1, 2))
    boundary, _ = dual.probabilities(problem.cells(lists), lam, -shrinking / apart, psi)
    assert boundary == zero
    assert psi[0] == pytest.approx([1, 0] if zero else [1 - small, small])


@pytest.mark.parametrize("bound", [np.inf, 0.3])
@pytest.mark.parametrize("seed", range(4))
def test_a_damped_step_minimises_the_model_along_what_the_bound_leaves_free(seed, bound):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(4, 4))
    gradient = rng.normal(size=4)
    hessian = root @ root.T
    lam = rng.uniform(-0.2, 0.2, 4)
    point = dual.ClassPoint(lam, 0.0, gradient, 1.0, 0.0, False, 0.0, gradient, np.tril(hessian))
    trial, step, promised = dual.damped_step(point, 2.0, bound)  # so the damping is 1/2
    free = np.abs(trial) < bound
    assert np.abs(trial).max() <= bound
    assert trial == pytest.approx(lam + step)
    assert (gradient + hessian @ step + 0.5 * step)[free] == pytest.approx(0, abs=1e-9)
    assert promised > 0
    if free.all():
        assert promised == pytest.approx(-gradient @ step - step @ hessian @ step / 2)


@pytest.mark.parametrize("seed", range(6))
def test_newton_balances_or_proves_in_few_steps(seed):
    problem, lists = random_class(seed, q=3)
    solution = newton.solve(problem.model(lists))
    assert np.abs(np.einsum("jc,jcq->q", solution.psi, steps(problem, lists))).max() < 1e-10
    assert solution.iterations <= 12
    problem, lists = random_class(seed, q=3, shift=4)
    solution = newton.solve(problem.model(lists))
    scores = np.where(lists >= 0, steps(problem, lists) @ solution.direction, -np.inf)
    assert scores.max(axis=1).sum() < 0
    assert np.abs(solution.direction).max() == 1
    assert solution.iterations <= 12


@pytest.mark.parametrize("seed", range(3))
def test_raking_reaches_newtons_psi_with_unequal_weights_and_masks(seed):
    problem, lists = random_class(seed, recipients=12)
    problem.mask[:4, 0] = False
    model = problem.model(lists)
    assert raking.solve(model).psi == pytest.approx(newton.solve(model).psi, abs=1e-7)


def test_one_block_on_the_boundary_puts_the_class_there(monkeypatch):
    monkeypatch.setattr("bknn_opt._problem.cells._BLOCK_CELLS", 2)
    problem, _ = random_class(0, recipients=2, q=1)
    x = np.array([[0.0], [1], [-1], [0], *[[0]] * 6])
    model = replace(problem, x=x, raw=x).model(np.array([[0, 1], [0, 3]], np.int32))
    solution = newton.solve(model)
    assert solution.boundary
    assert solution.psi.tolist() == [[1, 0], [0.5, 0.5]]


@pytest.mark.parametrize(("change", "fall"), [(-1e-11, 1e-11), (-2e-13, 1.5)])
def test_a_fall_that_rounding_could_hide_is_measured_by_the_slopes(change, fall):
    gradients = np.array([1.0, 0]), np.array([0.5, 0])
    found = trust_region._fall(-change, *gradients, np.array([-2.0, 1]), 4.0)
    assert found == pytest.approx((fall, 2), rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("fall", "end_slope", "kept", "radius"),
    [
        (0.61, 5, True, 240),
        (0.59, 5, True, 30),
        (0.21, 5, True, 30),
        (0.19, 5, True, 1),
        (11e-4, 5, True, 1),
        (9e-4, -5, False, 1),
        (-1e-14, 0.498, True, 1),
        (1e-14, 0.4995, False, 1),
    ],
)
def test_the_share_of_the_promised_fall_decides_the_step_and_the_radius(
    fall, end_slope, kept, radius
):
    """A step of length 2 promises a fall of 1. The slopes measure one that rounding could hide."""

    def point(value, slope):
        return SimpleNamespace(
            value=value, gradient=np.array([slope]), slope=1, size=0.0, infeasible=False
        )

    start = point(1.0, -0.5)
    trial = point(1 - fall, float(end_slope))
    calls = []

    def step(at, radius):
        calls.append((at is trial, radius))
        return (trial, np.array([2.0]), 1.0) if len(calls) == 1 else (at, np.zeros(1), 0.0)

    status, _, _ = trust_region.minimise(SimpleNamespace(step=step), start, 1e-9)
    assert status == trust_region.STALLED
    assert calls == [(False, 30), (kept, radius)]


@pytest.mark.parametrize("seed", range(4))
def test_a_class_settles_where_its_gap_offsets_the_centre(seed):
    problem, lists = random_class(seed, shift=seed)
    centre = np.array([300.0, -200])
    penalised = dual.ClassDual(problem.cells(lists), centre, 1e-4)
    _, _, point = trust_region.minimise_class(penalised, np.zeros(2))
    lam = point.multipliers
    a = differences(problem, lists)
    d = problem.d / problem.d.sum()
    assert point.gap == pytest.approx(np.einsum("j,jc,jcq->q", d, tilted(a @ lam, lists), a))
    assert point.gap == pytest.approx((centre - lam) / 1e4, abs=1e-9)
    logs = special.logsumexp(np.where(lists >= 0, a @ lam, -np.inf), axis=1)
    penalty = ((lam - centre) ** 2).sum() / 2e4
    assert point.value == pytest.approx(d @ (logs - np.log((lists >= 0).sum(axis=1))) + penalty)
