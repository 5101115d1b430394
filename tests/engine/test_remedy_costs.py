"""The cost that a remedy states, against the probabilities that its options give."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bknn_opt as bk
from bknn_opt._engine.costs import Cost

OPTIONS = {"target": "y", "auxiliaries": ["x", "kind"], "weights": "w", "classes": "c", "rng": 1}
pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")


def one_class_out_of_reach():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(1, 4, 100) ** 2, "w": rng.uniform(1, 5, 100)})
    data["kind"] = np.tile(["a", "a", "b", "b", "b"], 20)
    data["c"] = np.repeat(["north", "south", "isle"], [48, 44, 8])
    data.loc[92:, "x"] = [3, 4, 5, 6, 7, 8, 9.5, 11]
    data.loc[92:, "kind"] = list("abbbbbaa")
    data["y"] = data["x"].mask((data.index % 4 == 0) & (data.index < 92) | (data.index >= 98))
    return data


def measured(data, cells):
    own = cells["recipient_row"].to_numpy()
    donor = cells["donor_row"].to_numpy()
    psi = cells["probability"].to_numpy()
    score = stats.norm.ppf((stats.rankdata(data["x"]) - 0.5) / len(data))
    kind = data["kind"].to_numpy()
    apart = np.sqrt(((score[own] - score[donor]) ** 2 + 2 * (kind[own] != kind[donor])) / 2)
    mean = pd.Series(psi * apart).groupby(own).sum()
    possible = (psi > 1e-12) | ~cells["recipient"].duplicated()
    nearest = pd.Series(apart).where(possible).groupby(own).min()

    x = data[["x"]].assign(a=(kind == "a") * 1.0)
    home = data["c"].to_numpy()
    weight = data["w"].where(data["y"].isna())
    moved = (x.to_numpy()[donor] - x.to_numpy()[own]) * (weight.to_numpy()[own] * psi)[:, None]
    gaps = pd.DataFrame(moved, columns=x.columns).groupby(home[own]).sum()
    by_class = (gaps / x.groupby(home).std()).div(weight.groupby(home).sum(), axis=0)
    return {
        "typical_distance": mean.median(),
        "worst_distance": mean.max(),
        "typical_nearest": nearest.median(),
        "worst_nearest": nearest.max(),
        "gap": by_class.abs().max().max(),
        "overall_gap": (gaps.sum() / x.std() / weight.sum()).abs().max(),
        "other_classes": psi[home[own] != home[donor]].sum() / len(mean),
        "left_out": weight.count() - len(mean),
    }


def test_each_remedy_costs_what_its_options_give():
    data = one_class_out_of_reach()
    remedies = [each for each in bk.diagnose(data, **OPTIONS).remedies if each.kind != "scale_by"]
    kinds = {"overall", "min_donors", "merge_classes", "balance_on", "exclude", "relax"}
    assert {each.kind for each in remedies} >= kinds
    for remedy in remedies:
        plan = bk.calibrate(data, **OPTIONS | remedy.options)
        expected = measured(data, plan.probabilities) | {"k": plan.classes["k"].max()}
        stated = {name: remedy.cost[name] for name in expected}
        assert stated == pytest.approx(expected, abs=1e-5), remedy.kind


def harm(**figures):
    return Cost(**dict.fromkeys(Cost._fields, 0) | figures).harm(recipients=50)


def test_bias_in_the_overall_totals_does_most_harm():
    names = ["overall_gap", "typical_distance", "other_classes", "gap", "worst_distance"]
    harms = [harm(**{name: 0.1}) for name in names]
    assert harms == pytest.approx([2.3, 0.1, 0.05, 0.025, 0.02])
    assert harm(left_out=5) == pytest.approx(0.4)
    assert harm() == 0


def test_rows_out_of_scope_change_no_cost():
    data = one_class_out_of_reach().assign(inside=True)
    others = data[:40].assign(inside=False, x=np.linspace(5, 6, 40))
    wider = pd.concat([data, others], ignore_index=True)
    costs = [
        {each.kind: each.cost for each in bk.diagnose(table, where="inside", **OPTIONS).remedies}
        for table in (data, wider)
    ]
    for kind in ("overall", "merge_classes", "relax"):
        assert costs[1][kind] == pytest.approx(costs[0][kind])
