import numpy as np
import oracles
import pandas as pd
import pytest
from oracles import MU_AUX

import bknn_opt as bk

few_classes_fail = pytest.mark.filterwarnings("ignore::bknn_opt.ImbalanceWarning")


@few_classes_fail
def test_the_papers_study_at_full_size():
    study = bk.study.paper(rng=0)
    table = study.table.set_index(["case", "parameter", "method"]).sort_index()
    total = table.loc[1, "total"]
    assert abs(total["RB"]["bkNNI"]) <= 0.002
    assert total["RRMSE"]["bkNNI"] <= 0.003
    assert total["RB"]["kNNI"] == pytest.approx(0.03, abs=0.005)
    assert total["RB"]["SRS"] == pytest.approx(0.28, abs=0.02)
    assert total["RRIV"]["SRSWOR"] < total["RRIV"]["SRS"]
    assert len(table) == 2 * 4 * 6
    apart = set()
    for name in ("RB", "RRMSE", "RRIV"):
        # Four Monte Carlo errors. The paper's is as large as ours, and it has three decimals.
        margin = 4 * np.sqrt(2) * table[f"{name}_se"] + 0.0005
        close = (table[name] - table[f"published_{name}"]).abs() <= margin
        apart |= {(*row, name) for row in table.index[~close]}
    assert apart == {(1, "p10", "SRS", "RRMSE"), (1, "total", "bkNNI", "RRIV")}
    # The first is a misprint, being below its own bias, so SRSWOR's figure stands in for it:
    # SRS differs from that only by its larger imputation variance.
    srs, srswor = (table.loc[1, "p10", method] for method in ("SRS", "SRSWOR"))
    assert srs["published_RRMSE"] < srs["published_RB"]
    implied = srswor["published_RRMSE"] ** 2 + srs["published_RRIV"] ** 2
    implied = np.sqrt(implied - srswor["published_RRIV"] ** 2)
    assert srs["RRMSE"] == pytest.approx(implied, abs=4 * np.sqrt(2) * srs["RRMSE_se"] + 0.0005)
    # The second is lower by design: the order of our flight leaves less to the landing.
    assert 0.001 < total["RRIV"]["bkNNI"] < total["published_RRIV"]["bkNNI"]
    first = study.variance.iloc[0]
    assert first["monte_carlo"] <= 11_500
    assert first["landing"] < 0.2 * (first["flight"] + first["landing"])
    assert study.variance["stepwise_ratio"].between(0.9, 1.1).all()


@few_classes_fail
def test_measures_match_closed_forms_for_one_fixed_response_set():
    population = oracles.random_survey(0, 60, 1)[0].assign(y=np.arange(60.0))
    responds = np.arange(60) >= 20
    study = bk.study.simulate(
        population, "y", "x0", lambda data, rng: responds, replicates=20, imputations=500, rng=1
    )
    total, truth = (
        study.table.query("parameter == 'total'").set_index("method"),
        np.arange(60).sum(),
    )
    donors = np.arange(20, 60)
    bias = 20 * donors.mean() - np.arange(20).sum()
    for method, variance in (("SRS", 20 * donors.var()), ("SRSWOR", 10 * donors.var(ddof=1))):
        expected = np.array([bias, np.hypot(bias, variance**0.5), variance**0.5]) / truth
        np.testing.assert_allclose(
            total.loc[method, ["RB", "RRMSE", "RRIV"]].tolist(), expected, rtol=0.03
        )
    holed = population.assign(y=population["y"].where(responds))
    by_nni = sum(i[0] - j for j, i in oracles.nearest(holed, ["x0"], 1).items()) / truth
    for method in ("NNI", "PMM"):  # one auxiliary orders the donors alike for both
        assert total.loc[method, ["RB", "RRIV"]].tolist() == pytest.approx([by_nni, 0])


def test_ties_are_broken_afresh_at_each_imputation():
    population = pd.DataFrame({"x": np.arange(200) % 2, "y": np.arange(200.0) % 50})
    table = bk.study.simulate(
        population, "y", "x", 0.7, replicates=10, imputations=200, rng=1
    ).table
    total = table.query("parameter == 'total'").set_index("method")["RRIV"]
    assert total[["NNI", "PMM"]].tolist() == pytest.approx([total["SRS"]] * 2, rel=0.1)


@pytest.mark.parametrize(
    ("change", "response", "message"),
    [
        ({"RMT85": np.where(np.arange(284) == 3, np.nan, 1)}, 0.7, "complete population"),
        ({}, 1.2, "no probability"),
        ({}, [0.5, 0.5], "284 of them"),
        ({}, lambda d, r: 1, "284 booleans"),
        ({"RMT85": "text"}, 0.7, "must be numeric"),
    ],
)
def test_a_simulation_checks_its_input(change, response, message):
    with pytest.raises(bk.InputError, match=message):
        bk.study.simulate(bk.datasets.mu284().assign(**change), "RMT85", MU_AUX, response)


def test_the_response_model_has_the_papers_form():
    x = bk.datasets.mu284()["P85"]
    theta = bk.study.logistic_response(x, 0.7)
    assert theta.mean() == pytest.approx(0.7)
    beta = ((np.log(theta / (1 - theta + 1e-300)) + 1) / x)[x < 100]
    np.testing.assert_allclose(beta, beta.iloc[0])
    with pytest.raises(bk.InputError, match="No positive"):
        bk.study.logistic_response(x, 0.1)


def test_the_rounding_study_finds_the_known_bias_of_exact_balance():
    # Only the middle donor balances, though psi gives each of the three a third.
    data = pd.DataFrame({"x": [-1, 0, 1, 0], "y": [0, 9, 0, None]})
    study = bk.study.rounding(data, "y", "x", k=3, tolerances=0, draws=600, time_limit=None, rng=1)
    table = study.table.query("k == 3").set_index("method")
    exact = table.loc["exact, 0"]
    assert exact[
        ["imbalance", "variance", "expected", "bias", "distance", "met"]
    ].tolist() == pytest.approx([0, 0, 12, 6, 0, 1])
    assert exact["drift"] == pytest.approx(np.sqrt(2 / 3))
    assert exact["changed"] == pytest.approx(2 / 3, abs=0.07)
    assert table.loc["auto", "bias"] == pytest.approx(6)
    for _, row in table.drop(["exact, 0", "auto"]).iterrows():
        assert abs(row["variance"] - 18) < 4 * row["variance_se"] + 1e-9
        assert (row["bias"], row["drift"]) == (0, 0)
    assert table.index[table["computed"]].tolist() == ["independent", "lottery"]
    # Flying first takes the middle donor a third of the time; the two others tie in y.
    assert table["rounding_share"]["cube, LP"] == pytest.approx(0)
    measures = {"imbalance", "variance", "rounding_share", "bias", "drift", "distance", "seconds"}
    assert set(study.figures()) == measures | {"tradeoff"}


@few_classes_fail
def test_the_rounding_study_varies_k_and_class_size(mu):
    options = {"k": [5, "auto"], "class_sizes": [None, 10], "tolerances": [0.05], "draws": 20}
    options["work_limit"] = 0.1
    table = bk.study.rounding(mu, "RMT85", MU_AUX, weights="w", rng=1, **options).table
    assert len(table) == 2 * 2 * 6
    cube = table.query("method == 'cube, LP' and k == 5")
    assert cube["classes"].tolist() == [1, 8]
    assert cube["imbalance"].is_monotonic_increasing
    assert cube["rounding_share"].is_monotonic_increasing
    with pytest.raises(TypeError, match="wieghts"):
        bk.study.rounding(mu, "RMT85", MU_AUX, wieghts="w")


@few_classes_fail
@pytest.mark.filterwarnings("ignore::bknn_opt.StrainWarning")  # as the regions are
def test_the_rounding_study_recommends_flags_that_work(mu, bknn):
    options = {"classes": "REG", "k": "auto", "tolerances": [], "time_limit": None, "draws": 4}
    study = bk.study.rounding(mu, "RMT85", MU_AUX, rng=1, **options)
    plan = bk.calibrate(mu, "RMT85", MU_AUX, classes="REG", on_infeasible="relax", rng=1)
    ks = plan.classes["k"]
    assert f"k = {ks.min()} to {ks.max()} (chosen automatically)" in study.summary()
    (advice,) = study.recommendations.itertuples()
    assert advice.method == "lottery"
    mu.to_csv("mu.csv", index=False)
    setup = "impute mu.csv --target RMT85 --aux P85,P75,CS82 --classes REG -o out.csv"
    assert "selection: lottery" in bknn(*setup.split(), *advice.flags.split()).stdout


@few_classes_fail
def test_a_study_without_time_says_what_it_left_out(mu):
    study = bk.study.rounding(mu, "RMT85", "P85", class_sizes=5, time_limit=0, rng=1)
    table = study.table
    assert table["draws"][table["tolerance"].notna()].tolist() == [0] * 9
    assert "The time limit left no room for: " in study.summary()
    assert "over its time limit of 0 s" in study.notes[-1]
    (advice,) = study.recommendations.query("best").itertuples()
    assert advice.use_k == "auto"
    own = table[table["class_size"].isna() & (table["draws"] > 0)]
    assert [each.get_label() for each in study.plot().axes[-1].containers] == own["method"].tolist()
