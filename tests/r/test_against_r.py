"""With nothing missing, the estimates are those of R's survey package, version 4.1."""

import designs
import pandas as pd
import pytest

import bknn_opt as bk

FIGURES = pd.read_csv(designs.HERE / "figures.csv").groupby(["kind", "method"])


@pytest.mark.parametrize(("kind", "method"), FIGURES.groups)
def test_each_statistic_and_design(kind, method):
    data = designs.sample(kind)
    result, n = bk.impute(data, "y", "P85", weights="w"), designs.stratum_sizes(data)
    design = {"replicates": f"{method}_*", "replicate_method": method}
    design |= {"jkn": {"replicate_scale": (n - 1) / n}, "fay": {"fay": 0.3}}.get(method, {})
    if method == "plain":
        design = {"strata": "s", "clusters": "c", "fpc": "N"}
    for (domain, name), wanted in FIGURES.get_group((kind, method)).groupby(
        ["domain", "statistic"]
    ):
        own = {"ratio": {"over": "P85"}, "quantile": {"q": [0.25, 0.5, 0.75]}}.get(name, {})
        table = result.estimate(name, by=None if domain == "all" else "large", **design, **own)
        columns = ["estimate", "se", "df"]
        assert table[columns].tail(len(wanted)).to_numpy() == pytest.approx(
            wanted[columns].to_numpy()
        )


@pytest.mark.filterwarnings("ignore:.*beyond the data")
def test_a_heavy_row_is_no_tie():
    data, wanted = designs.domains(), pd.read_csv(designs.HERE / "quantiles.csv")
    result = bk.impute(data, "y", "x", weights="w")
    found = result.estimate("quantile", q=wanted["q"].unique(), by="g")
    smallest, second, largest = (
        wanted["domain"].map(data.groupby("g")["y"].agg(lambda y, n=n: sorted(y)[n]))
        for n in (0, 1, -1)
    )
    # R claims an error of 0 at the largest value.
    top = wanted["estimate"] == largest
    assert top.sum() == 2
    assert found["se"][top].isna().all()
    assert (found["low"] < found["estimate"])[top].all()
    # R takes the second value for a share that the smallest already holds.
    passed_over = (found["estimate"] == smallest) | (found["low"] == smallest)
    assert ((wanted["estimate"] == second) | (wanted["low"] == second))[passed_over].all()
    same, columns = ~top & ~passed_over, ["estimate", "low", "high", "se"]
    assert same.sum() == 95
    pd.testing.assert_frame_equal(found[columns][same], wanted[columns][same], check_dtype=False)
