"""Where the checks of association and of distance turn from passed to failed."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from tiny import line

import bknn_opt as bk
from bknn_opt._engine import plausibility

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")


def pairs(y, uses=1, **columns):
    """Donor j gives y[j] to `uses` recipients. Each column is (at donors, at recipients)."""
    n = len(y)
    data = pd.DataFrame({name: np.concatenate(both) for name, both in columns.items()})
    data["x"] = np.tile(np.random.default_rng(0).permutation(n), 1 + uses)
    return data.assign(y=np.append(y, np.full(n * uses, np.nan)))


def association(data, auxiliaries="x", **options):
    checks = bk.impute(data, "y", auxiliaries, k=1, on_infeasible="knn", rng=1, **options).checks
    return checks[checks["check"] == "association"]


def noisy(y, noise, seed=1):
    return y + noise * np.random.default_rng(seed).normal(size=len(y))


Y = np.random.default_rng(5).normal(size=100)


def test_the_figures_are_spearmans_over_the_pairs_known_at_both_rows():
    y = Y.round()
    theirs, own = noisy(-y, 0.3).round(), noisy(-y, 3).round()
    theirs[:5] = own[5:10] = np.nan
    row = association(pairs(y, other=(theirs, own), kept=(y, y))).iloc[0]
    assert row["subject"] == "other"
    assert row["reference"] == pytest.approx(stats.spearmanr(y[10:], theirs[10:])[0])
    assert row["value"] == pytest.approx(stats.spearmanr(y[10:], own[10:])[0])
    assert "Add other to the auxiliaries, or use predictive distance." in row["message"]


def test_chance_is_judged_by_the_distinct_donors_on_fishers_scale():
    seen = set()
    y = Y[:30]
    theirs = noisy(y, 0.3)
    for noise in np.linspace(0.8, 2.4, 17):
        own = noisy(np.tile(y, 3), noise)
        row = association(pairs(y, 3, other=(theirs, own))).iloc[0]
        z = (np.arctanh(row["reference"]) - np.arctanh(row["value"])) / np.sqrt(2 / 27)
        assert row["passed"] == (z <= 3.5 or row["reference"] - row["value"] <= 0.25)
        seen.add(row["passed"])
    assert seen == {True, False}


def in_a_wide_file(kept, file_spread, sign=1):
    """The check of pairs that keep about this much of their correlation."""
    y = stats.zscore(Y)
    noise = np.random.default_rng(2).normal(size=100)
    noise = stats.zscore(noise - np.polyval(np.polyfit(y, noise, 1), y))
    data = pairs(y, other=(sign * y, sign * (kept * y + np.sqrt(1 - kept**2) * noise)))
    rest = np.sqrt((file_spread**2 * 1000 - 200) / 800) * np.tile([-1, 1], 400)
    rest = pd.DataFrame({"other": sign * rest, "y": rest, "x": 1000 + np.arange(800) // 2})
    data = pd.concat([data, rest], ignore_index=True)
    return bk.impute(data, "y", "x", k=1, on_infeasible="knn", rng=1)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("file_spread", "passed"), [(1.6, False), (2.1, True)])
def test_a_fall_matters_from_a_seventh_on_the_scale_of_the_file(sign, file_spread, passed):
    """The pairs lose half their association. That matters less, the wider the file is spread."""
    assert in_a_wide_file(0.5, file_spread, sign).checks["passed"][0] == passed


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("kept", "passed", "shown"), [(0.33, False, True), (0.5, True, True), (0.75, True, False)]
)
def test_a_steep_fall_fails_on_any_scale_and_a_large_one_is_shown(sign, kept, passed, shown):
    result = in_a_wide_file(kept, 30, sign)
    row = result.checks.iloc[0]
    assert row["passed"] == passed
    sentence = f"of {sign:.2f} among the donors, but of {row['value']:.2f} among the imputed"
    assert (sentence in result.summary()) == shown
    assert (sentence in bk.report.html(result)) == shown


@pytest.mark.parametrize(
    ("convert", "checked"),
    [
        (lambda v: pd.cut(v, 4), True),
        (lambda v: pd.Categorical(np.where(v > 0, "b", "a")), True),
        (lambda v: pd.cut(v, 4, labels=list("abcd"), ordered=False), False),
        (lambda v: pd.Timestamp("2020-01-01") + pd.to_timedelta(100 * v, "D"), True),
        (lambda v: v.astype(str), False),
    ],
    ids=["ordered", "two levels", "unordered", "dates", "text"],
)
def test_only_columns_with_an_order_are_checked(convert, checked):
    data = pairs(Y, other=(Y, Y[::-1]))
    assert len(association(data.assign(other=convert(data["other"])))) == checked


def test_weights_names_constants_and_few_pairs_are_not_checked():
    data = pairs(Y, other=(9 + Y, 19 + Y[::-1]))
    assert len(association(data)) == 1
    assert association(data, weights="other").empty
    assert association(data, id="other").empty
    assert association(pairs(Y, other=(Y, 0 * Y))).empty
    for known in (19, 20):
        own = np.where(np.arange(100) < known, Y, np.nan)
        assert len(association(pairs(Y, other=(Y, own)))) == (known == 20)


def test_in_a_wide_table_the_steps_own_columns_are_checked_first(monkeypatch):
    monkeypatch.setattr(plausibility, "_MOST_COLUMNS", 3)
    data = pairs(Y, a=(Y, Y), b=(Y, Y), c=(Y, Y), used=(Y, Y))
    assert association(data, ["x", "used"])["subject"].tolist() == ["used"]


@pytest.mark.parametrize(
    ("k", "donors", "chosen", "distances", "passed"),
    [
        (25, 100, "auto", (1, 1.6, 9), False),
        (24, 50, "auto", (1, 9, 9), True),
        (25, 101, "auto", (1, 9, 9), True),
        (25, 100, "auto", (1, 1.4, 9), True),
        (25, 100, "auto", (0.01, 0.19, 0.2), True),
        (25, 100, "auto", (0.01, 0.21, 0.2), False),
        (25, 100, 25, (2, 6.1, 7), False),
        (25, 100, 25, (2, 5.9, 7), True),
        (25, 100, 25, (1, 4.1, 11), False),
        (25, 100, 25, (1, 3.9, 11), True),
        (24, 50, 24, (1, 9, 9), True),
    ],
)
def test_a_long_list_fails_if_it_climbed_or_its_donors_lie_far(
    monkeypatch, k, donors, chosen, distances, passed
):
    """`distances` are to the nearest donor, the drawn one and a random one."""
    monkeypatch.setattr(plausibility, "donor_distances", lambda *_: np.array([distances]))
    group = SimpleNamespace(n_donors=donors)
    record = SimpleNamespace(k=k, psi=np.ones((1, 1)), donors=np.zeros((1, 1)), group=group)
    run = SimpleNamespace(records=[record], step=SimpleNamespace(k=chosen))
    assert plausibility._distance(run, "y").passed == passed


def test_the_heaviest_donor_is_named_among_those_with_ten_uses():
    weights = [1] * 3 + [1] * 12 + [3] * 10 + [100]
    data = line([0, 10, 20], [0] * 12 + [10] * 10 + [20], w=weights)
    checks = bk.impute(data, "y", "x", weights="w", k=1, rng=1).checks.set_index("check")
    assert checks["subject"]["donor_share"] == 1
    assert checks["message"]["donor_share"].startswith(
        "One donor, row 1, gave y to 10 recipients, with 21% of the imputed weight."
    )
