import numpy as np
import oracles
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import chisquare

import bknn_opt as bk
from bknn_opt._neighbours import search
from bknn_opt._neighbours.index import Products
from bknn_opt._neighbours.tree import Tree


def lists(data, names, k, rng=1, **options):
    return oracles.lists_of(bk.calibrate(data, "y", names, k=k, balance_on=[], rng=rng, **options))


@pytest.mark.parametrize(("n", "q"), [(40, 1), (80, 3), (1500, 3), (1500, 25)])
def test_lists_are_the_nearest_by_mahalanobis_distance(n, q):
    data, names = oracles.random_survey(n + q, n, q)
    plan = bk.calibrate(data, "y", names, k=7, balance_on=[], rng=1)
    expected = oracles.nearest(data, names, 7)
    np.testing.assert_equal(oracles.lists_of(plan), expected)
    distance = np.sort(oracles.mahalanobis(data, names)[2], axis=1)[:, :7]
    np.testing.assert_allclose(plan.probabilities["distance"], distance.ravel(), rtol=1e-8)


def test_a_class_in_spatial_order_gives_the_same_lists():
    data, names = oracles.random_survey(0, 21_000, 3, missing=0.002)
    np.testing.assert_equal(lists(data, names, 5), oracles.nearest(data, names, 5))


@pytest.mark.parametrize("index", [Tree, Products])
def test_both_indexes_are_exact_beyond_single_precision(index):
    rng = np.random.default_rng(0)
    points, queries = (50 + 1e-5 * rng.normal(size=(n, 12)) for n in (3000, 300))
    distance, found = index(points).query(queries, 6)
    everything = cdist(queries, points)
    np.testing.assert_array_equal(found, everything.argsort(axis=1)[:, :6])
    np.testing.assert_allclose(distance, np.sort(everything, axis=1)[:, :6])


@pytest.mark.parametrize("rules", [[], ["(donor.w + w) % 3 > 0"], ["donor.w <= w"]])
@pytest.mark.parametrize("seed", range(3))
def test_lists_with_ties_are_nested_in_k_and_nearest(seed, rules):
    data, names = oracles.random_survey(seed, 900, 2, integers=True)
    short, long = (lists(data, names, k, seed, rules=rules) for k in (3, 40))
    recipients, donors, distance = oracles.mahalanobis(data, names)
    w = data["w"].to_numpy()
    for j, line in zip(recipients, distance, strict=True):
        np.testing.assert_array_equal(short[j], long[j][:3])
        assert len(set(long[j])) == 40
        good = slice(None)
        if rules:
            good = (w[donors] + w[j]) % 3 > 0 if "%" in rules[0] else w[donors] <= w[j]
        found = line[np.searchsorted(donors, long[j])]
        np.testing.assert_allclose(found, np.sort(line[good])[:40], atol=1e-9)


def test_ties_between_different_points_are_uniform_over_donors():
    # Two donors lie at 0.1 and six at 0.7, all 0.3 from the recipients, up to rounding.
    x = [0.1] * 2 + [0.7] * 6 + [5.0] * 3 + [0.4] * 4000
    data = pd.DataFrame({"x": x, "y": [1.0] * 11 + [np.nan] * 4000})
    chosen = np.array(list(lists(data, ["x"], 2).values()))
    assert chosen.max() == 7
    pairs = np.bincount(chosen[:, 0] * 8 + chosen[:, 1], minlength=64).reshape(8, 8)
    assert not pairs.diagonal().any()
    assert chisquare(pairs[~np.eye(8, dtype=bool)]).pvalue > 1e-4


def test_a_scan_of_all_donors_breaks_ties_as_the_widening_search_does(monkeypatch):
    data, names = oracles.random_survey(3, 400, 2, integers=True)
    rule = "(donor.w * 7 + donor.x0 + u) % 5 < 1"
    data["u"] = np.arange(len(data))
    expected = lists(data, names, 6, rules=rule)
    monkeypatch.setattr(
        search._PoolSearch,
        "_nearest_admissible",
        lambda self, members, k: np.stack([self._scan(each, k) for each in members]),
    )
    np.testing.assert_equal(lists(data, names, 6, rules=rule), expected)


def test_categories_count_in_the_distance():
    data, names = oracles.random_survey(1, 200, 2)
    data["g"] = np.random.default_rng(1).choice(list("abc"), 200)
    dummies = pd.get_dummies(data, columns=["g"], drop_first=True)
    expected = oracles.nearest(dummies, [*names, "g_b", "g_c"], 4)
    np.testing.assert_equal(lists(data, [*names, "g"], 4), expected)


@pytest.mark.parametrize("columns", [2, 9])
@pytest.mark.parametrize("shape", ["normal", "grid", "skewed", "flat"])
def test_the_tree_is_exact_in_awkward_clouds(shape, columns):
    rng = np.random.default_rng(columns)
    points = rng.normal(size=(3000, columns))
    flat = points * (np.arange(3000) % 500 == 0)[:, None]
    points = {"normal": points, "grid": points.round(), "skewed": np.exp(8 * points), "flat": flat}[
        shape
    ]
    at = np.vstack([points[:40], rng.normal(size=(40, columns))])
    apart = np.linalg.norm(at[:, None] - points, axis=2)
    for width in (1, 21, 400):
        distance, nearest = Tree(points).query(at, width)
        np.testing.assert_allclose(distance, np.sort(apart)[:, :width], 1e-12)
        np.testing.assert_allclose(distance, np.take_along_axis(apart, nearest, 1), 1e-12)
        assert all(len(set(row)) == width for row in nearest.tolist())


def test_donors_spread_evenly_over_tied_rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.integers(0, 3, 2000), "y": rng.normal(size=2000)})
    data.loc[rng.random(2000) < 0.3, "y"] = np.nan
    result = bk.impute(data, "y", "x", k=5, rng=1)
    donors, respondents = result.donors["donor"], data.index[data["y"].notna()]
    assert (data["x"][donors].to_numpy() == data["x"][result.donors["recipient"]]).all()
    assert (
        chisquare(np.bincount(respondents.get_indexer(donors) * 10 // len(respondents))).pvalue
        > 1e-3
    )
    assert donors.value_counts().max() <= 7
