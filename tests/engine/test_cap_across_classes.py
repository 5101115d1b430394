"""A cap on the uses of a donor, together with overall balance and borrowed donors."""

import itertools
import re

import cvxpy as cp
import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import optimize, stats
from tiny import in_classes, line

import bknn_opt as bk

pytestmark = pytest.mark.filterwarnings(
    "ignore::bknn_opt.BknnWarning", "error::bknn_opt.SolverWarning"
)
NAMES = ["x0", "x1"]
FORMS = {
    "overall": {"overall": True},
    "borrowing": {"min_donors": 3},
    "both": {"overall": True, "min_donors": 3},
}
BORROWING = {"classes": "c", "min_donors": 1, "max_uses": 1, "rng": 1}


def survey(seed, form, **options):
    """Two classes of 30 rows. Where donors are borrowed, five recipients make a third."""
    parts = [oracles.random_survey(10 * seed + c, 30, missing=0.4)[0].assign(c=c) for c in (0, 1)]
    data = pd.concat(parts, ignore_index=True)
    if "min_donors" in FORMS[form]:
        data.loc[data.index[data["y"].isna()][::5], "c"] = 2
    given = {"target": "y", "auxiliaries": NAMES, "weights": "w", "classes": "c", "rng": 1}
    return data, given | {"max_uses": 1} | FORMS[form] | options


def matrices(data, cells):
    """What takes ψ to each recipient's sum, each donor's load, and each class's raw gaps."""
    own, donor = (data.loc[cells[role]] for role in ("recipient", "donor"))
    sums, loads = (pd.get_dummies(cells[role]).to_numpy(float).T for role in ("recipient", "donor"))
    gaps = (donor[NAMES].to_numpy() - own[NAMES].to_numpy()).T * own["w"].to_numpy()
    return sums, loads, {c: gaps * (own["c"] == c).to_numpy() for c in own["c"].unique()}


def class_weights(data):
    return data[data["y"].isna()].groupby("c")["w"].sum()


def class_sd(data, c):
    """Over the rows of a class, and those that it borrows."""
    rows = (data["c"] == c) | (data["y"].notna() if c == 2 else False)
    return data.loc[rows, NAMES].std().to_numpy()


def most_uses(draws):
    return max(np.bincount(row).max() for row in draws.donor_rows.to_numpy())


@pytest.mark.parametrize(("form", "seed"), [("overall", 0), ("borrowing", 1), ("both", 0)])
def test_psi_minimises_the_model_written_from_the_raw_columns(form, seed):
    """With seed 0 one class cannot balance by itself, so the overall penalty is in play."""
    data, options = survey(seed, form, k=8)
    cells = bk.calibrate(data, **options).probabilities
    sums, loads, gaps = matrices(data, cells)
    weight = class_weights(data)
    psi = cp.Variable(len(cells))
    objective = -data["w"][cells["recipient"]].to_numpy() @ cp.entr(psi)
    constraints = [sums @ psi == 1, loads @ psi <= 1]
    if options.get("overall"):
        constraints.append(sum(gaps.values()) @ psi == 0)
        for c, gap in gaps.items():
            standardised = gap / weight[c] / class_sd(data, c)[:, None]
            objective += weight[c] * 1e4 / 2 * cp.sum_squares(standardised @ psi)
    else:
        constraints += [gap @ psi == 0 for gap in gaps.values()]
    cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL", tol_gap_rel=1e-10)
    assert cells["probability"].to_numpy() == pytest.approx(psi.value, abs=1e-4)
    assert (loads @ cells["probability"]).max() == pytest.approx(1, abs=1e-7)

    table = bk.cross_check(data, **options)
    assert table["solver"].tolist() == ["newton", "cvxpy"]
    assert table["max_difference"].max(skipna=False) < 1e-4


@pytest.mark.parametrize("form", FORMS)
def test_the_verdict_is_that_of_a_linear_program_and_fallbacks_keep_the_cap(form):
    seen = set()
    for seed, k in [(1, 4), (1, 6), (3, 5)]:
        data, options = survey(seed, form, k=k)
        uncapped = options | {"max_uses": None, "on_infeasible": "knn"}
        sums, loads, gaps = matrices(data, bk.calibrate(data, **uncapped).probabilities)
        gaps = sum(gaps.values()) if options.get("overall") else np.vstack([*gaps.values()])
        wanted = np.append(np.ones(len(sums)), np.zeros(len(gaps)))
        keeps_cap = np.zeros(sums.shape[1]), loads, np.ones(len(loads))
        feasible = optimize.linprog(*keeps_cap, np.vstack([sums, gaps]), wanted).success
        serves = optimize.linprog(*keeps_cap, sums, np.ones(len(sums))).success
        seen.add((serves, feasible))
        assert bk.diagnose(data, **options).feasible == feasible
        if serves and not feasible:
            fallback = "knn" if form == "both" else "relax"
            plan = bk.calibrate(data, **options, on_infeasible=fallback)
            assert plan.probabilities.groupby("donor")["probability"].sum().max() <= 1 + 1e-7
            assert most_uses(plan.draw_many(5, rng=seed)) == 1
    assert seen == {(True, True), (True, False), (False, False)}


@pytest.mark.parametrize("form", ["borrowing", "both"])
def test_draws_follow_psi_and_never_break_the_cap(form):
    n = 150
    data, options = survey(1, form, k=8)
    plan = bk.calibrate(data, **options)
    draws = plan.draw_many(n, rng=1)
    cells = plan.probabilities
    assert most_uses(draws) == 1
    drawn = draws.donor_rows[cells["recipient"]].to_numpy() == cells["donor_row"].to_numpy()
    low, high = stats.binom.interval(1 - 1e-4 / len(cells), n, cells["probability"].clip(0, 1))
    assert ((low <= drawn.sum(axis=0)) & (drawn.sum(axis=0) <= high)).all()
    assert draws.variance["total"]["y"] == pytest.approx(draws.totals["y"].var(), rel=0.4)

    lottery = plan.draw(selection="lottery", work_limit=0.002, rng=1)
    assert lottery.donors["donor"].is_unique
    assert not lottery.lottery["exact"].any()
    repaired = plan.draw(selection="exact", tolerance=0.002, work_limit=0.01, rng=1)
    assert repaired.donors["donor"].is_unique
    assert repaired.classes["changed"].sum() > 0


def assert_remedies_work(diagnosis, data, options):
    for remedy in diagnosis.remedies:
        changed = options | remedy.options
        donors = bk.impute(data, "y", "x", **changed).donors["donor"]
        assert donors.value_counts().max() <= changed["max_uses"]


@pytest.mark.parametrize("overall", [False, True])
def test_classes_that_need_the_same_donors_are_counted_together(overall):
    """Rows 4, 6 and 7 have only the donors at 0 and 1, though each class alone has enough."""
    data = in_classes(a=line([0, 1, 50, 51], [0.5, 50.5]), b=line([], [0.4, 0.6]))
    options = BORROWING | {"balance_on": [], "k": 2, "overall": overall}
    diagnosis = bk.diagnose(data, "y", "x", **options)
    assert not diagnosis.feasible
    assert diagnosis.culprits["recipient"].tolist() == [4, 6, 7]
    assert "have only 2 donors (0, 1) between them, who can serve 2" in diagnosis.summary()
    offered = {each.kind: each.options for each in diagnosis.remedies}
    assert (offered["max_uses"], offered["raise_k"]) == ({"max_uses": 2}, {"k": 3})
    assert_remedies_work(diagnosis, data, options)
    if overall:
        with pytest.raises(bk.InfeasibleError):
            bk.impute(data, "y", "x", on_infeasible="relax", **options)


def competing():
    """Rows 4 and 6, both at 9, need the donor at 10 for 0.8 + 0.9 of their draws or more."""
    return in_classes(a=line([0, 10, 100, 110], [9, 109]), b=line([], [9]))


@pytest.mark.parametrize("overall", [False, True])
def test_the_dual_proves_that_balance_needs_too_much_of_a_borrowed_donor(overall):
    options = BORROWING | {"k": 2, "overall": overall}
    diagnosis = bk.diagnose(competing(), "y", "x", **options)
    assert not diagnosis.feasible
    assert diagnosis.classes["verdict"].tolist() == ["feasible", "feasible"]
    assert diagnosis.culprits["recipient"].tolist() == [4, 6]
    assert "Balance would need more of 1 donor (1) than the cap allows" in diagnosis.summary()
    assert {"max_uses": 2} in [each.options for each in diagnosis.remedies]
    assert_remedies_work(diagnosis, competing(), options)


@pytest.mark.parametrize(("fallback", "status"), [("relax", "relaxed"), ("knn", "knn")])
def test_only_the_class_that_cannot_balance_gives_way_if_the_cap_allows(fallback, status):
    """Class a needs 0.7 of the donor at 10, and b, which lies above all donors, wants the rest."""
    data = in_classes(a=line([0, 10], [7]), b=line([], [20]))
    plan = bk.calibrate(data, "y", "x", k=2, on_infeasible=fallback, **BORROWING)
    assert plan.classes["status"].tolist() == ["feasible", status]
    psi = plan.probabilities.set_index(["recipient", "donor"])["probability"].sort_index()
    assert psi.tolist() == pytest.approx([0.3, 0.7, 0.7, 0.3], abs=1e-7)


def test_classes_that_cannot_all_balance_under_the_cap_share_the_gap():
    """The donor at 10 gives once, which leaves a gap of 8 between two classes that are alike."""
    data = in_classes(a=line([0, 10], [9]), b=line([], [9]))
    plan = bk.calibrate(data, "y", "x", k=2, on_infeasible="relax", **BORROWING)
    assert plan.classes["status"].tolist() == ["relaxed", "relaxed"]
    assert plan.probabilities["probability"].tolist() == pytest.approx([0.5] * 4, abs=1e-6)


@pytest.mark.parametrize("seed", range(2))
def test_relaxed_overall_balance_comes_close_to_the_least_gap_that_the_cap_allows(seed):
    data, options = survey(seed, "both", k=20, on_infeasible="relax")
    data.loc[data["y"].isna(), "x0"] += 0.7
    cells = bk.calibrate(data, **options).probabilities
    sums, loads, gaps = matrices(data, cells)
    overall = sum(gaps.values()) / class_weights(data).sum() / data[NAMES].std().to_numpy()[:, None]
    psi = cp.Variable(len(cells), nonneg=True)
    limits = [sums @ psi == 1, loads @ psi <= 1]
    least = cp.Problem(cp.Minimize(cp.norm2(overall @ psi)), limits).solve("CLARABEL")
    assert least > 0.1
    assert np.linalg.norm(overall @ cells["probability"]) == pytest.approx(least, rel=2e-3)
    assert (loads @ cells["probability"]).max() <= 1 + 1e-7


@pytest.mark.parametrize("borrowing", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_a_repair_is_the_best_among_the_draws_that_keep_the_cap(seed, borrowing):
    rng = np.random.default_rng(seed)
    data = line(rng.normal(size=7), rng.normal(0, 0.3, 5))
    data["c"] = ["a"] * 10 + ["b" if borrowing else "a"] * 2
    plan = bk.calibrate(data, "y", "x", k=6, overall=True, on_infeasible="relax", **BORROWING)
    lists = plan.probabilities.query("probability > 0").groupby("recipient")["donor"].apply(list)
    every = np.array([each for each in itertools.product(*lists) if len(set(each)) == 5])
    x = data["x"].to_numpy()
    gaps = np.abs((x[every] - x[7:]).mean(axis=1)) / x.std(ddof=1)
    start = plan.draw(selection="cube", rng=seed).donors["donor"].to_numpy()
    for tolerance in (0, 1.001 * gaps.min()):
        result = plan.draw(selection="exact", tolerance=tolerance, rng=seed)
        (found,) = (every == result.donors["donor"].to_numpy()).all(axis=1).nonzero()[0]
        assert gaps[found] == pytest.approx(gaps.min(), abs=1e-8)
        changes = (every != start).sum(axis=1)
        assert changes[found] == changes[gaps <= gaps.min() + 1e-8].min()


def test_complete_keeps_its_defaults_for_classes_under_a_cap():
    data, _ = survey(0, "both")
    done = bk.complete(data, classes="c", weights="w", max_uses=1, rng=1)
    (step,) = done.steps
    assert (step.overall, step.min_donors, step.max_uses) == (True, 1, 1)
    assert done.data["y"].notna().all()
    assert done.ledger["donor_row"].is_unique


def test_complete_warns_of_the_gap_that_impute_does():
    """The classes are off in opposite directions, so the overall gap would understate theirs."""
    data = pd.concat(
        [
            line([1, 2, 3], [9, 9]).assign(c="a"),
            line([7, 8, 9], [1, 1]).assign(c="b"),
            line([], [5]).assign(c="c"),
        ],
        ignore_index=True,
    )
    options = BORROWING | {"on_infeasible": "relax"}
    results = (
        bk.impute(data, "y", "x", **options),
        bk.complete(data, steps=[bk.Step("y", "x")], **options),
    )
    gaps = [
        re.search(r"\d\.\d+", str(each))[0]
        for result in results
        for each in result.warnings
        if isinstance(each, bk.ImbalanceWarning)
    ]
    assert len(gaps) == 2
    assert float(gaps[0]) == pytest.approx(float(gaps[1]), rel=0.05)
    assert float(gaps[0]) > 1


def test_where_no_single_remedy_works_the_advice_names_the_cap():
    data = line([1, 2], [9] * 30)
    assert (
        "Try several at once: loosen max_uses = 1"
        in bk.diagnose(data, "y", "x", max_uses=1).summary()
    )
