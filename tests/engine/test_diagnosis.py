import pickle
import warnings
from collections import Counter

import numpy as np
import oracles
import pandas as pd
import pytest
from oracles import MU_AUX
from tiny import out_of_reach

import bknn_opt as bk
from bknn_opt._probabilities import newton
from bknn_opt._results.base import record_of


def kinds(diagnosis):
    return [remedy.kind for remedy in diagnosis.remedies]


def options_of(diagnosis, kind):
    return [remedy.options for remedy in diagnosis.remedies if remedy.kind == kind]


def assert_remedies_work(diagnosis, data, target, names, **options):
    assert diagnosis.remedies
    for remedy in diagnosis.remedies:
        changed = options | remedy.options | {"selection": "cube"}
        expected = {bk.ImbalanceWarning} if remedy.kind == "relax" else set()
        if remedy.cost["strain"] >= 1:
            expected.add(bk.StrainWarning)
        with warnings.catch_warnings():
            for kind in expected:
                warnings.simplefilter("ignore", kind)
            result = bk.impute(data, target, names, **changed)
        assert expected <= {type(each) for each in result.warnings}
        if remedy.kind != "relax":
            if changed.get("overall"):
                totals = result.overall_balance
                assert totals["expected"].tolist() == pytest.approx(totals["wanted"], rel=1e-7)
            else:
                assert result.plan.classes["std_gap"].max() < 1e-8
        assert result.data[target].isna().sum() == len(remedy.options.get("exclude", []))


capped_k_is_fine = pytest.mark.filterwarnings("ignore::bknn_opt.CappedKWarning")


def test_mu284_without_its_ten_largest():
    data = bk.datasets.example(infeasible=True)
    diagnosis = bk.diagnose(data, "RMT85", MU_AUX, id="LABEL", rng=1)
    assert (diagnosis.feasible, diagnosis.minimal_k) == (False, None)
    assert diagnosis.classes["verdict"].tolist() == ["no_k_works"]
    conflicts, largest = diagnosis.conflicts.set_index("variable"), data.nlargest(10, "P85")
    assert list(conflicts.index) == ["P85", "P75"]
    others = data.drop(largest.index)["P85"]
    expected = [largest["P85"].sum(), 10 * others.min(), 10 * others.max()]
    assert conflicts.loc["P85", ["wanted", "low", "high"]].tolist() == expected
    assert set(diagnosis.culprits["recipient"]) == set(largest["LABEL"])
    assert diagnosis.culprits["recipient"][0] == largest["LABEL"].iloc[0]
    assert kinds(diagnosis) == ["exclude", "scale_by", "relax", "balance_on"]
    assert_remedies_work(diagnosis, data, "RMT85", MU_AUX, id="LABEL", rng=1)


def test_the_error_carries_the_diagnosis_and_survives_pickling():
    with pytest.raises(bk.InfeasibleError) as caught:
        bk.impute(bk.datasets.example(infeasible=True), "RMT85", MU_AUX, id="LABEL")
    error = pickle.loads(pickle.dumps(caught.value))
    for part in ("no k can work", "P85", "rows 16, 137", "balance_on=['CS82']"):
        assert part in str(error)
    assert error.diagnosis.remedies[0].options["rng"] == error.diagnosis.seed


def test_k_too_small(mu):
    diagnosis = bk.diagnose(mu, "RMT85", MU_AUX, k=1, rng=1)
    assert diagnosis.classes["verdict"][0] == "needs_larger_k"
    assert diagnosis.remedies[0].options == {"k": diagnosis.minimal_k}
    curve = diagnosis.gaps.set_index("k")["gap"]
    assert curve[diagnosis.minimal_k - 1] > 0 == curve[diagnosis.minimal_k]
    assert_remedies_work(diagnosis, mu, "RMT85", MU_AUX, k=1, rng=1)


def test_a_k_beyond_max_k():
    data = pd.DataFrame({"x": [*np.linspace(0, 0.9, 30), 50, 1], "y": [*range(31), None]})
    diagnosis = bk.diagnose(data, "y", "x", max_k=10, rng=1)
    assert diagnosis.classes["verdict"][0] == "needs_more_than_max_k"
    assert diagnosis.minimal_k is None
    assert options_of(diagnosis, "raise_k") == [{"max_k": 31}]
    assert_remedies_work(diagnosis, data, "y", "x", max_k=10, rng=1)


def test_a_conflict_that_only_two_variables_have_together():
    rng = np.random.default_rng(0)
    a = np.append(rng.uniform(0, 1, 80), [0.8] * 5)
    b = np.append(1 - a[:80] - rng.uniform(0, 0.2, 80), [0.8] * 5)
    c = np.append(rng.normal(size=80), np.zeros(5))
    data = pd.DataFrame({"c": c, "a": a, "b": b, "y": [*range(80), *[None] * 5]})
    diagnosis = bk.diagnose(data, "y", ["c", "a", "b"], rng=1)
    conflicts = diagnosis.conflicts
    assert conflicts["variable"].tolist() == ["a", "b"]
    assert conflicts["conflict"].nunique() == 1
    assert conflicts["reachable"].all()
    assert conflicts["wanted"].between(conflicts["low"], conflicts["high"]).all()
    assert "within reach alone" in diagnosis.summary()
    assert len(options_of(diagnosis, "balance_on")[0]["balance_on"]) == 2
    assert_remedies_work(diagnosis, data, "y", ["c", "a", "b"], rng=1)


def test_a_category_that_only_recipients_have(mu):
    rows = mu.index[mu["RMT85"].isna()][:2]
    mu["kind"] = np.where(mu.index.isin(rows), "island", np.where(mu["REG"] > 4, "north", "south"))
    diagnosis = bk.diagnose(mu, "RMT85", ["P85", "kind"], rng=1)
    assert "kind=island: only recipients have this category" in diagnosis.summary()
    assert diagnosis.culprits["recipient"].tolist() == list(rows)
    assert diagnosis.remedies[0].options == {"exclude": list(rows)}
    assert_remedies_work(diagnosis, mu, "RMT85", ["P85", "kind"], rng=1)


def test_a_rule_that_causes_it(mu):
    options = {"rules": ["donor.P85 > P85", "RMT85 > 0"], "rng": 1}
    diagnosis = bk.diagnose(mu, "RMT85", MU_AUX, **options)
    assert diagnosis.classes["verdict"][0] == "no_k_works"
    (drop,) = [remedy for remedy in diagnosis.remedies if remedy.kind == "drop_rule"]
    assert drop.options == {"rules": ["RMT85 > 0"]}
    assert_remedies_work(diagnosis, mu, "RMT85", MU_AUX, **options)


@capped_k_is_fine
def test_one_infeasible_class_among_many():
    parts = [oracles.random_survey(s, 80, 2)[0].assign(c=f"c{s}") for s in range(9)]
    parts[4].loc[parts[4]["y"].notna(), "x0"] *= 0.2
    data, options = pd.concat(parts, ignore_index=True), {"classes": "c", "rng": 1}
    diagnosis = bk.diagnose(data, "y", ["x0", "x1"], **options)
    assert diagnosis.classes.query("verdict != 'feasible'")["class"].tolist() == ["c4"]
    for table in (diagnosis.conflicts, diagnosis.direction, diagnosis.culprits):
        assert set(table["class"]) == {"c4"}
    assert {"merge": [["c3", "c4"]]} in options_of(diagnosis, "merge_classes")
    assert_remedies_work(diagnosis, data, "y", ["x0", "x1"], **options)


def test_a_feasible_diagnosis_says_how_concentrated_psi_is(mu):
    diagnosis = bk.diagnose(mu, "RMT85", MU_AUX, k=20, rng=1)
    cells = bk.calibrate(mu, "RMT85", MU_AUX, k=20, rng=1).probabilities
    effective = 1 / (cells["probability"] ** 2).groupby(cells["recipient"]).sum()
    assert diagnosis.classes["effective_donors"][0] == pytest.approx(effective.mean())
    assert diagnosis.feasible
    assert diagnosis.remedies == ()
    assert diagnosis.conflicts.empty & diagnosis.direction.empty & diagnosis.culprits.empty


def test_ties_that_can_move_the_minimal_k_are_flagged():
    data = pd.DataFrame({"x": [-1, -1, -1, 1, 0], "y": [1, 2, 3, 4, None]})
    found = [bk.diagnose(data, "y", "x", rng=seed) for seed in range(12)]
    assert {each.minimal_k for each in found} == {2, 3, 4}
    assert all(each.classes["seed_dependent"][0] for each in found)
    data, names = oracles.random_survey(0)
    assert not bk.diagnose(data, "y", names).classes["seed_dependent"][0]


RULES = {
    None: lambda x, w: lambda j, i: True,
    "donor.w < w + 1": lambda x, w: lambda j, i: w[i] < w[j] + 1,
    "abs(donor.x0 - w) > 0.8": lambda x, w: lambda j, i: abs(x[i] - w[j]) > 0.8,
    "donor.x0 > x0": lambda x, w: lambda j, i: x[i] > x[j],
}


@capped_k_is_fine
@pytest.mark.parametrize("rule", RULES)
def test_every_verdict_has_a_witness_and_agrees_with_an_independent_lp(rule):
    seen = Counter()
    for seed in range(60):
        data, names = oracles.random_survey(seed, 30, 1 + seed % 4, shift=seed % 3 * 0.7)
        allowed = RULES[rule](data["x0"].to_numpy(), data["w"].to_numpy())
        options = {"weights": "w", "k": 4, "max_k": 8, "rules": rule or (), "rng": 0}
        diagnosis = bk.diagnose(data, "y", names, **options)
        lists = {k: oracles.nearest(data, names, k, allowed) for k in (4, 8, 30)}
        ladder = zip(
            ("feasible", "needs_larger_k", "needs_more_than_max_k"), lists.values(), strict=True
        )
        verdict = next(
            (v for v, each in ladder if oracles.feasible(data, names, each)), "no_k_works"
        )
        stranded = [j for j, donors in lists[30].items() if not len(donors)]
        assert diagnosis.classes["verdict"][0] == ("no_donor" if stranded else verdict), seed
        seen[diagnosis.classes["verdict"][0]] += 1
        if stranded:
            assert diagnosis.culprits["recipient"].tolist() == stranded
        elif verdict == "feasible":
            cells = bk.calibrate(data, "y", names, **options).probabilities
            np.testing.assert_allclose(oracles.weighted_gap(data, names, cells), 0, atol=1e-6)
            continue
        else:
            check_proof(data, diagnosis, lists[30 if verdict == "no_k_works" else 4])
        assert_remedies_work(diagnosis, data, "y", names, **options)
    assert len(seen) >= (2 if rule == "donor.x0 > x0" else 4)


def check_proof(data, diagnosis, lists):
    terms = oracles.support(data, diagnosis.direction, lists)
    assert terms.sum() < 0
    blamed = terms[terms < -1e-12].sort_values()
    assert diagnosis.culprits["recipient"].tolist() == blamed.index.tolist()
    np.testing.assert_allclose(diagnosis.culprits["contribution"], blamed)
    for row in diagnosis.ranges.itertuples():
        x, w = data[row.variable], data["w"]
        assert row.low == pytest.approx(sum(w[j] * x[donors].min() for j, donors in lists.items()))
        assert row.high == pytest.approx(sum(w[j] * x[donors].max() for j, donors in lists.items()))
    for _, conflict in diagnosis.conflicts.groupby("conflict")["variable"]:
        assert not oracles.feasible(data, list(conflict), lists)
        for spared in conflict if len(conflict) > 1 else ():
            assert oracles.feasible(data, [each for each in conflict if each != spared], lists)


def test_the_gap_curve_is_the_lp_optimum():
    for n in (60, 1500):  # the second is too large for the full LP at its larger k
        data, names = oracles.random_survey(1, n, 2, shift=6)
        curve = bk.diagnose(data, "y", names, weights="w", max_k=14).gaps
        for row in curve.iloc[[0, -1]].itertuples():
            expected = oracles.least_gap(data, names, oracles.nearest(data, names, row.k))
            assert row.gap == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("solver", ["raking", "cvxpy"])
def test_remedies_work_with_the_solver_that_was_asked_for(solver):
    data = pd.DataFrame({"x": [0, 1, 10, 11, 0, 10, 50], "y": [1, 2, 3, 4, None, None, None]})
    options = {"target": "y", "auxiliaries": "x", "k": 2, "solver": solver, "rng": 1}
    remedies = bk.diagnose(data, **options).remedies
    assert "exclude" in [remedy.kind for remedy in remedies]
    for remedy in remedies:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bk.BknnWarning)
            assert len(bk.impute(data, **options | remedy.options).donors) >= 2


def test_with_a_fallback_the_remedies_mend_only_what_stops_the_run():
    data, names = oracles.random_survey(0, 80, 2, shift=9)
    data["c"] = np.where(data.index == data["y"].isna().idxmax(), "alone", "rest")
    options = {"classes": "c", "on_infeasible": "knn", "rng": 1}
    with pytest.raises(bk.InfeasibleError) as raised:
        bk.impute(data, "y", names, **options)
    remedies = raised.value.diagnosis.remedies
    assert sorted(remedy.kind for remedy in remedies) == ["exclude", "merge_classes", "min_donors"]
    assert len(options_of(raised.value.diagnosis, "exclude")[0]["exclude"]) == 1
    for remedy in remedies:
        with pytest.warns(bk.ImbalanceWarning, match="plain kNN"):
            bk.impute(data, "y", names, **options | remedy.options)


def test_tied_donors_that_differ_in_a_balanced_column_make_k_depend_on_the_seed():
    data = pd.DataFrame({"x": 1.0, "b": [0] * 8 + [2, 2, 1], "y": [*range(10), None]})
    found = [bk.diagnose(data, "y", "x", balance_on="b", rng=seed) for seed in range(25)]
    assert len({each.minimal_k for each in found}) > 2
    assert all(each.classes["seed_dependent"][0] for each in found)
    assert not bk.diagnose(data.assign(b=1), "y", "x", balance_on="b").classes["seed_dependent"][0]


@pytest.mark.parametrize(("x", "words"), [(0, "at least 10"), (99, "at most 30")])
def test_a_total_out_of_reach_is_worded_for_its_side(x, words):
    data = pd.DataFrame({"x": [10, 20, 30, x], "y": [1, 2, 3, None]})
    assert f"total {x}, but any donors would total {words}." in str(bk.diagnose(data, "y", "x"))


@pytest.mark.parametrize("seed", range(10))
def test_a_shortlist_of_donors_gives_the_verdict_of_them_all(seed):
    data, names = oracles.random_survey(seed, 260, 4, missing=0.03, shift=1.2)
    everyone = oracles.nearest(data, names, 260)
    verdict = bk.diagnose(data, "y", names, weights="w", k=1, max_k=1).classes["verdict"][0]
    assert (verdict != "no_k_works") == oracles.feasible(data, names, everyone)


def test_a_conflict_among_many_variables_is_found_in_few_solves(monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, 40))).add_prefix("x")
    data["y"] = np.where(data.index < 100, np.nan, 1.0)
    data["x31"] = data["x7"] + rng.uniform(0, 0.1, 400) - 0.5 * data["y"].isna()
    solves, solve = [], newton.solve
    monkeypatch.setattr(newton, "solve", lambda model: solves.append(1) or solve(model))
    conflicts = bk.diagnose(data, "y", list(data)[:40], rng=1).conflicts
    assert conflicts["variable"].tolist() == ["x7", "x31"]
    assert len(solves) < 40


@pytest.mark.parametrize("sign", [1, -1])
def test_a_small_pool_cannot_reach_the_donors_of_a_large_one(sign):
    small = pd.DataFrame({"x": [0, 1, 2, 5, 5, 5, 5], "y": [1, 2, 3, *[np.nan] * 4], "g": 0})
    large = pd.DataFrame({"x": [8, *np.linspace(6, 9, 200)], "y": [np.nan, *range(200)], "g": 1})
    data = pd.concat([small, large], ignore_index=True).assign(x=lambda d: sign * d["x"])
    diagnosis = bk.diagnose(data, "y", "x", rules="donor.g == g", k=1, max_k=1, rng=1)
    assert diagnosis.classes["verdict"].tolist() == ["no_k_works"]


def test_a_hopeless_class_is_not_searched_up_to_max_k():
    (found,) = record_of(bk.diagnose(out_of_reach(200), "y", "x", max_k=100)).assessments
    assert found.verdict == "no_k_works"
    assert found.lists.shape[1] < 20
