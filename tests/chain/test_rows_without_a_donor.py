"""One row that cannot be filled does not keep the others empty, and all faults come at once."""

import numpy as np
import pandas as pd
import pytest

import bknn_opt as bk

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.ImbalanceWarning")


@pytest.fixture
def shops():
    rng = np.random.default_rng(0)
    sales = rng.uniform(100, 200, 120).round()
    data = pd.DataFrame({"sales": sales, "wages": rng.uniform(20, 90, 120).round()})
    data = data.assign(town=np.arange(120) % 3, w=rng.uniform(1, 2, 120))
    data.loc[::4, "wages"] = np.nan
    return data.set_axis([f"shop {number}" for number in range(120)])


def test_a_row_that_no_donor_suits_stays_empty_and_is_named(shops, tmp_path):
    shops.loc[["shop 4", "shop 40"], "sales"] = 5
    shops.loc["shop 7", "w"] = np.nan  # a second step, and so three sweeps
    named = r"wages stays empty in 2 rows \(shop 4, shop 40\).*`donor.wages <= sales`"
    with pytest.warns(bk.IncompleteDataWarning, match=named):
        done = bk.complete(shops, rules="donor.wages <= sales", rng=1)
    assert done.data.index[done.data["wages"].isna()].tolist() == ["shop 4", "shop 40"]
    with pytest.warns(bk.IncompleteDataWarning, match=r"leave out 2 rows \(shop 4, shop 40\)"):
        total = done.estimate("total", columns="wages")["estimate"][0]
    assert total == done.data["wages"].sum()
    done.write_job(tmp_path / "job.toml")
    with pytest.warns(bk.IncompleteDataWarning, match=named):
        assert bk.complete(shops, job=tmp_path / "job.toml").data.equals(done.data)
    with pytest.raises(bk.InfeasibleError, match="shop 4, shop 40"):
        bk.complete(shops, rules="donor.wages <= sales", on_infeasible="raise", rng=1)


def test_a_class_without_donors_is_pointed_to_wider_classes(shops):
    shops.loc[["shop 4", "shop 40"], "town"] = 9
    steps = [bk.Step("wages", "sales", classes="town")]
    named = r"\(shop 4, shop 40\): there is no admissible donor. Widen the classes"
    with pytest.warns(bk.IncompleteDataWarning, match=named):
        done = bk.complete(shops, steps=steps, on_infeasible="relax", selection="cube", rng=1)
    assert done.data["wages"].isna().sum() == 2


def test_a_later_step_may_fill_what_an_earlier_one_could_not(shops):
    shops.loc["shop 4", "sales"] = 5
    steps = [bk.Step("wages", "sales", rules="donor.wages <= sales"), bk.Step("wages", "sales")]
    done = bk.complete(shops, steps=steps, on_infeasible="knn", rng=1)
    assert done.ledger.query("step == 2")["recipient"].tolist() == ["shop 4"]
    assert done.estimate("total")["estimate"][0] == done.data["wages"].sum()


@pytest.mark.parametrize("option", ["parts_of", "scale_by"])
def test_what_is_computed_from_an_empty_cell_stays_empty_too(shops, option):
    shops.loc["shop 4", "sales"] = 5
    shops["staff"] = (shops["wages"] * 0.7).round()
    shops["owner"] = shops["wages"] - shops["staff"]
    steps = [
        bk.Step("wages", "sales", rules="donor.wages <= sales"),
        bk.Step(["staff", "owner"], "sales", **{option: "wages"}),
    ]
    with pytest.warns(bk.IncompleteDataWarning) as said:
        done = bk.complete(shops, steps=steps, on_infeasible="relax", selection="cube", rng=1)
    assert done.data.index[done.data.isna().any(axis=1)].tolist() == ["shop 4"]
    assert any("(shop 4): so does wages" in str(each.message) for each in said)


def test_a_class_borrows_where_the_rules_leave_it_no_donor(shops):
    shops.loc[shops["town"] == 1, "wages"] += 30
    shops.loc["shop 4", "sales"] = 30
    with pytest.warns(bk.IncompleteDataWarning, match="came from a wider class in class 1"):
        done = bk.complete(shops, classes="town", rules="wages <= sales", rng=1)
    assert done.data.loc["shop 4", "wages"] <= 30


def test_a_cap_leaves_empty_only_as_many_rows_as_it_must(shops):
    in_town = shops.index[(shops["town"] == 0) & shops["wages"].notna()]
    shops.loc[in_town[18:], "wages"] = np.nan
    with pytest.warns(bk.IncompleteDataWarning, match="stays empty in 4 rows.*max_uses = 1"):
        done = bk.complete(shops, classes="town", max_uses=1, rng=1)
    assert done.data["wages"].isna().groupby(shops["town"]).sum().tolist() == [4, 0, 0]
    assert done.ledger["donor"].is_unique


def test_a_whole_unit_stays_empty(shops):
    shops["chain"] = np.arange(120) // 2
    shops = shops.groupby("chain").transform("first").assign(chain=shops["chain"])
    shops.loc[shops["chain"] < 10, "wages"] = np.nan
    shops.loc[shops["chain"] == 3, "sales"] = 5
    step = bk.Step(
        "wages", "sales", unit="chain", rules="donor.wages <= sales", on_infeasible="relax"
    )
    with pytest.warns(bk.IncompleteDataWarning, match=r"2 rows \(shop 6, shop 7\)"):
        assert (
            bk.complete(shops, steps=[step], selection="cube", rng=1).data["wages"].isna().sum()
            == 2
        )


def mentions(error, *parts):
    return all(part in str(error.value) for part in parts)


@pytest.mark.parametrize("function", ["impute", "diagnose", "complete", "steps"])
def test_every_bad_rule_is_named_at_once(shops, function):
    rules = ["wages <= slaes", "wages = 3", "wages > 0", "twon == 1"]
    steps = [bk.Step("wages", "sales", rules=rules[:2]), bk.Step("w", "sales", rules=rules[2:])]
    with pytest.raises(bk.InputError, match="3 things are wrong") as error:
        if function in ("impute", "diagnose"):
            getattr(bk, function)(shops, "wages", "sales", rules=rules)
        else:
            bk.complete(shops, **{"steps": steps} if function == "steps" else {"rules": rules})
    assert mentions(error, "'slaes'", "Write ==", "'twon'")


def test_bad_rows_of_several_kinds_are_named_at_once(shops):
    shops.loc["shop 1", "w"], shops.loc["shop 2", "w"] = np.nan, -1
    shops.loc["shop 3", "sales"], shops.loc["shop 5", "wages"] = np.inf, -np.inf
    with pytest.raises(bk.InputError, match="5 things are wrong") as error:
        bk.impute(shops, "wages", "sales", weights="w", rules="twon == 1")
    assert mentions(error, *(f"(shop {number})" for number in (1, 2, 3, 5)), "'twon'")


def test_parts_and_units_name_all_their_faults():
    data = pd.DataFrame({"a": [1, -1, 2, None, 9], "b": [1, 3, -2, None, None]})
    data = data.assign(total=[2, 2, 0, None, 5], x=range(5), home=[0, 0, 1, 1, 2])
    with pytest.raises(bk.InputError, match="4 things") as error:
        bk.impute(data, ["a", "b"], "x", parts_of="total")
    assert mentions(error, "'a' is negative", "'b' is negative", "missing in 1 row (3)", "row (4)")
    with pytest.raises(bk.InputError, match="2 things") as error:
        bk.impute(data, ["a", "b"], "x", unit="home")
    assert mentions(error, "'a' differs", "'b' differs")


def test_the_command_names_every_bad_flag_and_name(bknn, shops):
    shops.to_csv("in.csv", index=False)
    command = ["impute", "in.csv", "--target", "wages", "-o", "out.csv"]
    said = bknn(*command, "--aux", "slaes,twon", "--rule", "wags > 0", status=2).stderr
    assert all(part in said for part in ("3 things", "'slaes'", "'twon'", "'wags'"))
    said = bknn(*command, "--aux", "sales", "--solver", "x", "--landing", "y", status=2).stderr
    assert "- --solver cannot" in said
    assert "- --landing cannot" in said


@pytest.mark.filterwarnings("ignore::bknn_opt.PlausibilityWarning")
def test_a_cap_is_searched_under_a_pairwise_rule_with_nothing_to_balance(shops):
    """The recipients all have the same nearest donors, so k must grow past the usual."""
    shops["sales"] = shops["sales"].where(shops["wages"].notna(), 100 + shops["w"])
    rule = "abs(donor.sales - sales) <= 60"
    options = {"balance_on": [], "max_uses": 1, "rules": rule, "rng": 1}
    result = bk.impute(shops, "wages", "sales", **options)
    assert result.donors["donor"].is_unique
    assert result.plan.k >= 25
