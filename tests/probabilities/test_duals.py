"""The Newton solvers against their duals, written out plainly, and the conditions of optimality."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import oracles
import pytest
from scipy import optimize, special
from scipy.sparse import linalg
from small_problems import differences, random_class, random_psi, steps

from bknn_opt._probabilities import capped, convex, dual, newton, overall, raking
from bknn_opt._probabilities.solution import kl_divergence


def tilted(scores, lists):
    return special.softmax(np.where(lists >= 0, scores, -np.inf), axis=1)


def slopes_of(function, point, step=1e-5):
    """Central differences, with a row for each coordinate."""
    moves = step * np.eye(len(point))
    return np.array([function(point + move) - function(point - move) for move in moves]) / step / 2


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
        return d @ special.logsumexp(a @ at, axis=1, b=cells.uniform())

    def gap(at):
        return np.einsum("j,jc,jcq->q", d, tilted(a @ at, lists), a)

    found = dual.evaluate(cells, lam)
    assert found[0] == pytest.approx(value(lam))
    assert found[1] == pytest.approx(d @ np.where(lists >= 0, a @ lam, -np.inf).max(axis=1))
    assert found[2] == pytest.approx(gap(lam))
    assert found[3] == pytest.approx(np.tril(slopes_of(gap, lam)), abs=1e-7)
    psi, boundary = dual.probabilities(cells, lam, 0 * lam)
    assert psi == pytest.approx(tilted(a @ lam, lists), rel=1e-9, abs=1e-25)
    assert not boundary
    assert cells.gap(psi) == pytest.approx(gap(lam))
    assert kl_divergence(cells, psi) == pytest.approx(lam @ gap(lam) - value(lam))


def test_the_spread_within_lists():
    problem, lists = with_two_targets(0)
    psi = random_psi(np.random.default_rng(0), lists)
    a = differences(problem, lists)
    weights = np.arange(1.0, 7)
    each = np.array([np.cov(own.T, aweights=p, ddof=0) for own, p in zip(a, psi, strict=True)])
    each *= weights[:, None, None]
    covariance, shares = problem.cells(lists).spread(psi, weights)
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
    psi, boundary = dual.probabilities(problem.cells(lists), lam, -shrinking / apart)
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
    trial, step, promised = newton._damped_step(np.tril(hessian), gradient, 0.5, lam, bound)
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
    solution = newton.solve(problem.cells(lists))
    assert np.abs(np.einsum("jc,jcq->q", solution.psi, steps(problem, lists))).max() < 1e-10
    assert solution.iterations <= 12
    problem, lists = random_class(seed, q=3, shift=4)
    solution = newton.solve(problem.cells(lists))
    scores = np.where(lists >= 0, steps(problem, lists) @ solution.direction, -np.inf)
    assert scores.max(axis=1).sum() < 0
    assert np.abs(solution.direction).max() == 1
    assert solution.iterations <= 12


def least_gap(problem, lists):
    j, c = np.nonzero(lists >= 0)
    one_each = j == np.arange(len(lists))[:, None]
    return oracles.least_absolute_sum(steps(problem, lists)[j, c].T, one_each)


@pytest.mark.parametrize("seed", range(6))
def test_the_least_gap_is_bracketed_to_the_precision_or_until_a_side_is_settled(seed):
    problem, lists = random_class(seed, recipients=20, donors=30, q=4, shift=2)
    cells = problem.cells(lists)
    least = least_gap(problem, lists)
    found = newton.closest(cells)
    assert found.lower - 1e-9 <= least <= found.gap + 1e-9
    assert found.gap - found.lower <= 1e-6 * least + 1e-8
    psi = tilted(differences(problem, lists) @ found.lam, lists)
    assert np.abs(cells.gap(psi)).sum() == pytest.approx(found.gap)
    assert 0 < found.iterations <= 80
    assert newton.closest(cells, settle=1.01 * least).gap <= 1.01 * least
    assert newton.closest(cells, settle=0.99 * least).lower > 0.99 * least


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


@pytest.mark.parametrize("gradients_fail", [False, True])
@pytest.mark.parametrize("ridge", [0, 0.1])
def test_the_capped_dual_and_its_newton_step(monkeypatch, ridge, gradients_fail):
    problem, lists = crowded(0)
    a = differences(problem, lists)
    d = problem.d / problem.d.mean()
    full = np.array([0, 2, 5])

    def scores(at):
        mu = np.bincount(full, at[2:], 20)
        return np.where(lists >= 0, a @ at[:2] - mu[lists] / d[:, None], -np.inf)

    def value(at):
        penalty = 12 * ridge * at[:2] @ at[:2] / 2
        return d @ special.logsumexp(scores(at), axis=1) + 2 * at[2:].sum() + penalty

    at = np.array([0.3, -0.4, 0.8, 0.1, 0.5])
    model = capped._Dual(problem.cells(lists), 2, ridge)
    point = model._at(at[:2].copy(), np.bincount(full, at[2:], 20))
    assert point.value == pytest.approx(value(at))
    assert point.support == pytest.approx(d @ scores(at).max(axis=1) + 2 * at[2:].sum())
    assert point.psi == pytest.approx(tilted(scores(at), lists))

    gradient = slopes_of(value, at)
    hessian = slopes_of(lambda each: slopes_of(value, each, 1e-3), at, 1e-3)
    if gradients_fail:
        monkeypatch.setattr(linalg, "cg", lambda *given, **options: (np.full(3, np.nan), 1))
    step = model._step(point, full, gradient, 0.0)
    assert hessian @ step == pytest.approx(-gradient, abs=3e-3 * np.abs(gradient).max())


@pytest.mark.parametrize("seed", range(6))
def test_under_a_cap_psi_meets_the_conditions_of_optimality_in_few_steps(seed):
    problem, lists = crowded(seed)
    solution, mu = capped.solve(problem.cells(lists), 2)
    psi = solution.psi
    real = lists >= 0
    loads = np.bincount(lists[real], psi[real], 20)
    assert np.abs(np.einsum("jc,jcq->q", psi, steps(problem, lists))).max() <= 1e-9
    assert loads.max() <= 2 + 1e-8
    assert mu.min() == 0
    assert loads[mu > 0] == pytest.approx(2, abs=1e-8)
    j = np.nonzero(real)[0]
    exponents = np.log(psi[real]) + mu[lists[real]] / (problem.d / problem.d.mean())[j]
    design = np.column_stack([differences(problem, lists)[real], np.eye(12)[j]])
    assert design @ np.linalg.lstsq(design, exponents)[0] == pytest.approx(exponents, abs=1e-8)
    assert 0 < solution.iterations <= 15


@pytest.mark.parametrize("seed", range(4))
def test_under_a_cap_infeasibility_is_proved_and_relaxing_comes_within_a_thousandth(seed):
    problem, lists = crowded(seed, shift=1.5)
    cells = problem.cells(lists)
    solution, _ = capped.solve(cells, 2)
    assert (solution.status, solution.psi) == ("infeasible", None)
    assert solution.iterations <= 15

    relaxed = capped.unbalanced(cells, 2, relax=True)
    j, c = np.nonzero(lists >= 0)
    a = steps(problem, lists)[j, c]
    psi = relaxed.psi[j, c]
    uses = np.eye(8)[lists[j, c]].T
    one_each = np.eye(12)[j].T
    gap = psi @ a
    # No ψ has a gap shorter than the least that it can have along this one.
    along = a @ gap / np.linalg.norm(gap)
    least = optimize.linprog(along, uses, np.full(8, 2), one_each, np.ones(12)).fun
    assert relaxed.status == "optimal"
    assert (uses @ psi).max() <= 2 + 1e-8
    assert least >= (1 - 1.01e-3) * np.linalg.norm(gap)
    assert capped.unbalanced(cells, 2, relax=False).iterations < relaxed.iterations <= 70


def test_lists_that_cannot_keep_the_cap_give_no_psi():
    problem, lists = crowded(0)
    solution = capped.unbalanced(problem.cells(lists), 1, relax=True)
    assert (solution.status, solution.psi) == ("stalled", None)


def test_a_capped_solver_that_runs_out_of_steps_gives_no_psi(monkeypatch):
    monkeypatch.setattr(capped, "_STEPS", 1)
    problem, lists = crowded(0)
    solution, _ = capped.solve(problem.cells(lists), 2)
    assert (solution.status, solution.psi) == ("stalled", None)


def side_by_side(seed, shifts):
    """A class of six recipients for each shift."""
    rng = np.random.default_rng(seed)
    parts = [random_class(10 * seed + c, shift=shift) for c, shift in enumerate(shifts)]
    each = [problem.cells(lists) for problem, lists in parts]
    names = ("x", "own", "unit", "d", "counts")
    arrays = {name: np.concatenate([getattr(one, name) for one in each]) for name in names}
    donors = [np.where(one.donors < 0, -1, one.donors + 14 * c) for c, one in enumerate(each)]
    cells = each[0]._replace(donors=np.concatenate(donors), **arrays)
    share = rng.uniform(1, 2, len(parts))
    ratio = rng.uniform(0.7, 1.4, (len(parts), 2))
    return overall.Classes(cells, 6 * np.arange(len(parts) + 1), share / share.sum(), ratio), parts


def class_gaps(parts, psi):
    blocks = zip(parts, np.split(psi, len(parts)), strict=True)
    return np.array([np.einsum("jc,jcq->q", own, steps(*part)) for part, own in blocks])


@pytest.mark.parametrize("seed", range(6))
def test_overall_balance_is_reached_in_few_steps(seed):
    classes, parts = side_by_side(seed, [2, 0, -0.3, 0, -0.5])
    solution = overall.solve(classes)
    gaps = class_gaps(parts, solution.psi)
    assert solution.status == "optimal"
    assert np.abs(classes.share @ (classes.ratio * gaps)).max() <= 1e-9
    assert 0 < solution.iterations <= 12


@pytest.mark.parametrize("seed", range(3))
def test_each_class_takes_on_the_gap_that_one_multiplier_asks_of_it(seed):
    """At the optimum, θ_c / ρ + g_c = s_c ν in every class."""
    classes, parts = side_by_side(seed, [0.2, 0, -0.2])
    psi = overall.solve(classes).psi
    asked = []
    for c, gap in enumerate(class_gaps(parts, psi)):
        a = differences(*parts[c])
        own = np.log(psi[6 * c + 1 : 6 * c + 6])
        design = np.diff(a[1:], axis=1).reshape(-1, 2)
        theta = np.linalg.lstsq(design, np.diff(own, axis=1).ravel())[0]
        asked.append((theta / 1e4 + gap) / classes.ratio[c])
    assert np.ptp(asked, axis=0) == pytest.approx(0, abs=1e-9)
    assert overall.by_cvxpy(classes).psi == pytest.approx(psi, abs=1e-4)


def test_the_gradient_in_the_overall_multiplier_is_that_of_the_value():
    classes, _ = side_by_side(0, [1, 0, -1])

    def at(nu):
        return overall._evaluate(classes, nu, np.zeros((3, 2)), 0.3)

    nu = np.array([0.02, -0.01])
    assert at(nu).gradient == pytest.approx(slopes_of(lambda each: at(each).value, nu), rel=1e-4)


def test_a_whole_out_of_reach_has_a_psi_only_if_it_is_relaxed():
    classes, _ = side_by_side(0, [5, 4])
    assert overall.solve(classes).psi is None
    relaxed = overall.solve(classes, relaxed=True)
    assert relaxed.status == "optimal"
    assert relaxed.psi.sum(axis=1) == pytest.approx(1)
    assert relaxed.iterations <= 40


def test_each_class_follows_its_pull_as_the_inverse_of_its_hessian_says():
    classes, _ = side_by_side(0, [1, 0, -1])

    def at(nu):
        return overall._evaluate(classes, nu, np.zeros((3, 2)), 0.0)

    nu = np.array([0.002, -0.001])
    slopes = slopes_of(lambda each: at(each).theta, nu, 1e-6).transpose(1, 2, 0)
    assert at(nu).yielding * 1e4 * classes.ratio[:, None] == pytest.approx(
        slopes, rel=0.01, abs=0.1
    )


@pytest.mark.parametrize(("relaxed", "status"), [(False, "stalled"), (True, "inaccurate")])
def test_an_overall_solver_that_is_cut_short_says_so(monkeypatch, relaxed, status):
    classes, _ = side_by_side(0, [2, 0, 0])
    overall.solve(classes)  # Numba would otherwise compile the patched limit into its kernels
    monkeypatch.setattr(overall, "_MAX_ITERATIONS", 0)
    solution = overall.solve(classes, relaxed=relaxed)
    assert (solution.status, solution.psi is not None) == (status, relaxed)


def test_cvxpy_weighs_the_classes_gaps_against_the_divergence_as_newton_does():
    """In small units the penalty is mild, so that its size decides ψ."""
    classes, _ = side_by_side(0, [0.6, 0, -0.6])
    classes = classes._replace(cells=classes.cells._replace(unit=classes.cells.unit / 50))
    assert overall.by_cvxpy(classes).psi == pytest.approx(overall.solve(classes).psi, abs=1e-4)


def test_the_search_for_the_least_gap_stops_at_a_lower_bound_on_the_tilt_if_less_is_asked():
    problem, lists = random_class(0, recipients=20, donors=30, q=4, shift=2)
    cells = problem.cells(lists)
    full = newton.closest(cells)
    for options in ({"precision": 0.1}, {"settle": 2 * full.gap}, {"settle": full.gap / 2}):
        assert np.abs(newton.closest(cells, **options).lam).max() < np.abs(full.lam).max() < 1e8


@pytest.mark.parametrize("seed", range(3))
def test_raking_reaches_newtons_psi_with_unequal_weights_and_masks(seed):
    problem, lists = random_class(seed, recipients=12)
    problem.mask[:4, 0] = False
    cells = problem.cells(lists)
    assert raking.solve(cells).psi == pytest.approx(newton.solve(cells).psi, abs=1e-7)


@pytest.mark.parametrize(
    ("answers", "status", "tried"),
    [
        ([("optimal", 0)], "optimal", 1),
        ([("infeasible", 0)], "infeasible", 1),
        ([None, ("optimal", -1e-6), ("optimal", 0)], "optimal", 3),
        ([("optimal_inaccurate", 0), ("optimal", 0)], "optimal", 2),
        ([("optimal_inaccurate", 0), ("user_limit", 0)], "inaccurate", 2),
        ([("optimal", 1e-6), ("user_limit", 0), None], "stalled", 3),
    ],
)
def test_an_answer_of_cvxpy_counts_only_if_it_balances(monkeypatch, answers, status, tried):
    """Each answer is a status and the gap in one of two columns, or None for a failure."""
    problem, lists = random_class(0)
    cells = problem.cells(lists)
    model = SimpleNamespace(solver_stats=SimpleNamespace(num_iters=7))
    psi = SimpleNamespace(value=2 * cells.uniform()[lists >= 0])
    given = []

    def run(model, settings):
        given.append(answers[len(given)])
        model.status = given[-1] and given[-1][0]
        return given[-1] is not None

    monkeypatch.setattr(convex, "_run", run)
    solution = convex.best_answer(model, psi, cells, lambda found: np.array([0, given[-1][1]]))
    assert (solution.status, len(given)) == (status, tried)
    if status in ("optimal", "inaccurate"):
        assert solution.psi == pytest.approx(cells.uniform())


@pytest.mark.parametrize("limit", [None, 2])
def test_cvxpy_finds_newtons_psi_with_unequal_weights(limit):
    problem, lists = crowded(0)
    cells = problem.cells(lists)
    wanted = capped.solve(cells, limit)[0] if limit else newton.solve(cells)
    assert convex.solve(cells, limit).psi == pytest.approx(wanted.psi, abs=1e-4)


def test_one_block_on_the_boundary_puts_the_class_there(monkeypatch):
    monkeypatch.setattr("bknn_opt._problem.cells._BLOCK_CELLS", 2)
    problem, _ = random_class(0, recipients=2, q=1)
    x = np.array([[0.0], [1], [-1], [0], *[[0]] * 6])
    cells = replace(problem, x=x, raw=x).cells(np.array([[0, 1], [0, 3]], np.int32))
    solution = newton.solve(cells)
    assert solution.boundary
    assert solution.psi.tolist() == [[1, 0], [0.5, 0.5]]


@pytest.mark.parametrize(
    ("change", "end_slope", "falls"),
    [(-0.11, 5, True), (-0.09, -5, False), (1e-14, 0.79, True), (-1e-14, 0.81, False)],
)
def test_an_overall_step_must_fall_by_a_tenth_of_its_slope(change, end_slope, falls):
    """A change that rounding could hide is measured by the mean of the two slopes."""
    slopes = np.array([-0.5]), np.array([end_slope / 2])
    assert overall._falls(1.0, 1 + change, *slopes, np.array([2.0])) == falls


@pytest.mark.parametrize(("change", "fall"), [(-1e-11, 1e-11), (-2e-13, 1.5)])
def test_a_fall_that_rounding_could_hide_is_measured_by_the_slopes(change, fall):
    new = change, 0.0, np.array([0.5, 0]), np.zeros((2, 2))
    found = newton._fall(0.0, np.array([1.0, 0]), new, np.array([-2.0, 1]), 4.0)
    assert found == pytest.approx((fall, 2), rel=1e-9, abs=0)


@pytest.mark.parametrize("seed", range(4))
def test_a_class_settles_where_its_gap_offsets_the_pull(seed):
    problem, lists = random_class(seed, shift=seed)
    pull = np.array([300.0, -200])
    theta, value, gap, _ = overall._settle(problem.cells(lists), 0, 6, np.zeros(2), pull)
    a = differences(problem, lists)
    d = problem.d / problem.d.sum()
    assert gap == pytest.approx(np.einsum("j,jc,jcq->q", d, tilted(a @ theta, lists), a))
    assert gap == pytest.approx((pull - theta) / 1e4, abs=1e-9)
    logs = special.logsumexp(np.where(lists >= 0, a @ theta, -np.inf), axis=1)
    penalty = ((theta - pull) ** 2).sum() / 2e4
    assert value == pytest.approx(d @ (logs - np.log((lists >= 0).sum(axis=1))) + penalty)


@pytest.mark.parametrize("seed", range(4))
def test_a_tight_cap_is_relaxed_in_few_steps_with_very_unequal_weights(seed):
    problem, lists = random_class(seed, recipients=38, donors=40, k=8, q=3, shift=0.5)
    cells = replace(problem, d=np.geomspace(1, 300, 38)).cells(lists)
    solution = capped.unbalanced(cells, 1, relax=True)
    assert solution.status == "optimal"
    assert np.bincount(lists[lists >= 0], solution.psi[lists >= 0]).max() <= 1 + 1e-8
    assert solution.iterations <= 70
