"""The figures and limits of the checks on weights and on heavy donors."""

import numpy as np
import pandas as pd
import pytest

import bknn_opt as bk

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")


def check(result, name):
    return result.checks.set_index("check").loc[name]


def weighted_survey(effect, gaps):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=400), "c": np.arange(400) % 2})
    data["w"] = np.exp(rng.uniform(0, 2.5, 400))
    data["y"] = data["x"] + 3 * data["c"] + effect * np.log(data["w"]) + rng.normal(size=400)
    return data.assign(y=data["y"].mask((data["w"] > 3) & (rng.random(400) < gaps)))


def shift_of(data, pairs):
    """The shift of the mean, over the mean's standard error and over its own."""
    known = data.dropna()
    w = data["w"].clip(known["w"].min(), known["w"].max())
    terms = np.column_stack([1 / w, np.log(w), np.log(w) ** 2])
    matched = np.column_stack([known["x"], known["c"], 1 - known["c"]])
    both = np.column_stack([terms[known.index], known["y"]])
    both -= matched @ np.linalg.lstsq(matched, both)[0]
    fitting = np.linalg.pinv(both[:, :3])
    hat = both[:, :3] @ fitting
    errors = (both[:, 3] - hat @ both[:, 3]) / (1 - hat.diagonal())
    share = (data["w"] / data["w"].sum()).to_numpy()
    apart = share[pairs["recipient"]] @ (terms[pairs["donor"]] - terms[pairs["recipient"]])
    shift = abs(apart @ fitting @ both[:, 3])
    error = known["y"].std(ddof=0) * np.linalg.norm(share)
    return shift / error, shift / np.linalg.norm(apart @ fitting * errors)


def test_weights_fail_where_their_shift_is_both_large_and_beyond_chance():
    seen = set()
    for gaps, effect in [(0.06, 0.5), (0.1, 1), *((0.7, each / 10) for each in range(-7, 8))]:
        data = weighted_survey(effect, gaps)
        options = {"weights": "w", "classes": "c", "k": 10, "on_infeasible": "knn"}
        result = bk.impute(data, "y", "x", selection="independent", rng=1, **options)
        size, z = shift_of(data, result.donors)
        row = check(result, "weights")
        assert row["value"] == pytest.approx(size)
        assert row["passed"] == (size <= 0.5 or z <= 4)
        seen.add((size > 0.5, z > 4))
    assert len(seen) == 4


def one_heavy_donor(uses, weight, others=60):
    """Row 0 gives to `uses` recipients of this weight, and each other donor to one of weight 1."""
    x = [*range(others + 1), *[0] * uses, *range(1, others + 1)]
    data = pd.DataFrame({"x": x, "w": 1.0})
    data["y"] = data["x"].where(data.index <= others)
    data.loc[others + 1 : others + uses, "w"] = weight
    return check(bk.impute(data, "y", "x", weights="w", k=1, rng=1), "donor_share")


@pytest.mark.parametrize(
    ("uses", "weight", "passed"), [(10, 1.6, False), (10, 1.4, True), (9, 20, True)]
)
def test_a_donor_is_heavy_from_ten_uses_and_a_fifth_of_the_recipients_weight(uses, weight, passed):
    row = one_heavy_donor(uses, weight)
    assert row["value"] == pytest.approx(uses * weight / (uses * weight + 60))
    assert row["reference"] == pytest.approx(1 / 61)
    assert row["passed"] == passed


@pytest.mark.parametrize(("uses", "passed"), [(109, True), (112, False)])
def test_a_hundred_times_an_even_load_is_heavy_whatever_the_weight(uses, passed):
    assert one_heavy_donor(uses, 0.1, others=1000)["passed"] == passed


def test_the_distance_check_is_about_the_class_with_the_longest_lists():
    data = weighted_survey(0, 0.5)
    data.loc[data["y"].isna() & (data["c"] == 1), "x"] += 1.7
    result = bk.impute(data, "y", "x", classes="c", selection="cube", rng=1)
    ks = result.plan.classes["k"]
    assert ks[1] > ks[0]
    cells = result.plan.probabilities.query("`class` == 1")
    row = check(result, "distance")
    assert row["value"] == pytest.approx(result.donors.query("`class` == 1")["distance"].mean())
    assert row["reference"] == pytest.approx(cells.groupby("recipient")["distance"].min().mean())


def paired(before, after, n=300):
    """Each recipient has its own donor. `other` has about these correlations with the value given,
    at the donors and at the recipients."""
    centred = np.random.default_rng(0).normal(size=(n, 3))
    y, first, second = np.linalg.qr(centred - centred.mean(axis=0))[0].T
    other = [r * y + np.sqrt(1 - r**2) * e for r, e in ((before, first), (after, second))]
    data = pd.DataFrame({"x": np.tile(np.arange(n), 2), "other": np.concatenate(other)})
    data["y"] = np.append(y, np.full(n, np.nan))
    checks = bk.impute(data, "y", "x", k=1, rng=1).checks
    return checks.loc[checks["check"] == "association", "passed"].tolist()


@pytest.mark.parametrize("sign", [1, -1])
def test_an_association_is_lost_if_it_was_strong_and_falls_far_beyond_chance(sign):
    assert paired(sign * 0.9, sign * 0.55) == [False]
    assert paired(sign * 0.9, sign * 0.72) == [True]
    assert paired(sign * 0.7, sign * 0.99) == [True]
    assert paired(sign * 0.7, 0) == [False]
    assert paired(sign * 0.5, 0) == []
    assert paired(sign * 0.85, sign * 0.4, n=25) == [True]
    assert paired(sign * 0.99, 0, n=19) == []
