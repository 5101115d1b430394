"""The cells that move a total most, and the warning of a donor whose value is out of line."""

import json

import numpy as np
import pandas as pd
import pytest
from oracles import firms
from tiny import NEAREST, in_classes, line

import bknn_opt as bk

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")


def outlying(result):
    return [str(each) for each in result.warnings if isinstance(each, bk.InfluenceWarning)]


def with_error(times, recipients=(30.1, 10.1, 20.1, 40.1, 50.1)):
    """Row 29 gives to row 60, and reported so many times its true 1,300."""
    data = line(range(1, 61), recipients)
    data["y"] += 1000
    data.loc[29, "y"] *= times
    return data


@pytest.mark.parametrize("options", [{"k": 1}, {"k": 6}, {"k": 2, "scale_by": "size"}], ids=str)
def test_the_table_equals_a_search_by_brute_force(options):
    _, data = firms(0, n=120)
    data = data.assign(w=1 + data.index % 4, y=data["y"] - 900, name=data.index.map("r{}".format))
    result = bk.impute(data, "y", "area", weights="w", id="name", **NEAREST | options)
    donors = data.dropna()
    total = (data["w"] * result.data["y"].abs()).sum()
    rows = []
    for pair in result.donors.itertuples():
        own = data.iloc[pair.recipient_row]
        others = donors.drop(index=pair.donor_row)
        others = others.loc[(others["area"] - own["area"]).abs().nsmallest(3).index]
        given = others["y"] * (own["size"] / others["size"] if "scale_by" in options else 1)
        value = result.data["y"][pair.recipient_row]
        shares = own["w"] * value / total, own["w"] * (value - given.median()) / total
        rows.append((pair.recipient, pair.donor, value, given.median(), *shares))
    names = ["recipient", "donor", "value", "nearest", "share", "effect"]
    wanted = pd.DataFrame(rows, columns=names).sort_values("effect", key=abs, ascending=False)
    pd.testing.assert_frame_equal(result.influential[names], wanted[:10].reset_index(drop=True))


def test_a_lone_donor_has_nothing_to_compare_with_and_a_category_has_no_total():
    data = in_classes(a=line([1], [1]), b=line([1, 2], [1])).assign(
        kind=["u", None, "u", "v", None]
    )
    table = bk.impute(data, ["y", "kind"], "x", classes="c", **NEAREST).influential
    assert table["target"].tolist() == ["y", "y"]
    assert table.set_index("recipient")["nearest"].isna().to_dict() == {1: True, 4: False}


def test_the_warning_names_the_rows_and_both_totals():
    result = bk.impute(with_error(1000), "y", "x", **NEAREST)
    assert outlying(result) == [
        "Row 29 gave row 60 a value of 1,300,000 for y, where the nearest other donors would give "
        "1,310. With it, the imputed total is 1,310,000 in place of 6,510 (200 times as much). "
        "Check row 29 for a wrong unit or a code, and correct the file, or leave it out with "
        "--exclude 29 (in Python, exclude=[29])."
    ]
    assert result.influential.loc[0, ["recipient", "donor"]].tolist() == [60, 29]
    assert [str(each) for each in result.remedies] == ["Leave out row 29: exclude=[29]"]


@pytest.mark.parametrize(
    ("times", "warns"), [(9.5, False), (10.5, True), (1 / 280, False), (1 / 320, True), (0, False)]
)
def test_a_value_is_out_of_line_from_ten_times_too_large_or_three_hundred_too_small(times, warns):
    assert bool(outlying(bk.impute(with_error(times), "y", "x", **NEAREST))) == warns


@pytest.mark.parametrize(("others", "warns"), [(180, True), (200, False)])
def test_it_must_move_the_imputed_total_by_a_tenth(others, warns):
    """The error adds 24,700, and each other recipient gets 1,310."""
    data = with_error(20, [30.1, *[31.1] * others])
    assert bool(outlying(bk.impute(data, "y", "x", **NEAREST))) == warns


@pytest.mark.parametrize(("noise", "warns"), [(0, True), (10_000, False)])
def test_it_must_also_exceed_the_noise_of_the_other_donors(noise, warns):
    """The error adds 24,700. The other five recipients' donors differ by twice the noise."""
    data = line([*range(1, 61), *range(1001, 1061)], [30, *range(1021, 1031, 2)])
    data.loc[:59, "y"] += 1000
    data.loc[29, "y"] *= 20
    data.loc[60:119, "y"] = 11_000 + noise * (-1) ** np.arange(60)
    result = bk.impute(data, "y", "x", k=2, selection="cube", rng=1)
    assert result.donors["donor"][0] == 29
    assert bool(outlying(result)) == warns


def test_a_value_near_zero_is_ordinary_where_others_are_negative():
    data = with_error(1e-4)
    assert outlying(bk.impute(data, "y", "x", **NEAREST))
    data.loc[0, "y"] = -5
    assert not outlying(bk.impute(data, "y", "x", **NEAREST))


def test_a_large_donor_may_have_a_large_value():
    data = line([*range(1, 60), 5000], [5001, 10, 20])
    assert not outlying(bk.impute(data, "y", "x", **NEAREST))
    data.loc[59, "y"] *= 100
    assert outlying(bk.impute(data, "y", "x", **NEAREST))


@pytest.mark.parametrize("distance", ["mahalanobis", "predictive"])
def test_a_heavy_tail_seldom_passes_for_an_error(distance):
    """A warning is right if the imputed total is far from the truth."""
    wrong = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        y = rng.lognormal(8, 1.8, 300) * (rng.random(300) < 0.5)
        data = pd.DataFrame({"x": rng.normal(size=300), "y": y})
        data.loc[:89, "y"] = np.nan
        options = {"distance": distance, "k": 5, "on_infeasible": "relax", "rng": seed}
        result = bk.impute(data, "y", "x", **options)
        wrong += bool(outlying(result)) and result.data["y"][:90].sum() < 1.25 * y[:90].sum()
    assert wrong < 3


@pytest.mark.parametrize("options", [{}, {"scale_by": "size"}], ids=str)
def test_a_respondent_that_spoils_the_fit_is_named_though_it_gives_nothing(options):
    truth, data = firms(4)
    setup = {"auxiliaries": ["area", "size"], "distance": "predictive", "rng": 1} | options
    setup |= {"rules": "donor.row != 1", "on_infeasible": "relax"}
    data = data.assign(row=data.index)
    data.loc[1, "y"] = truth["y"][1]
    assert not outlying(bk.impute(data, "y", **setup))
    data.loc[1, "y"] *= 1000
    result = bk.impute(data, "y", **setup)
    (warning,) = outlying(result)
    assert warning.startswith("Row 1 has a value of ")
    assert "the choice of every donor. Check row 1 for a wrong unit" in warning
    mended = bk.impute(data, "y", **setup | result.remedies[0].options)
    errors = [np.log(each.data["y"] / truth["y"]).drop(1).std() for each in (result, mended)]
    assert errors[1] < errors[0]


def test_a_giant_respondent_does_not_spoil_a_fit_on_its_size():
    truth, data = firms(4, giant=100)
    data.loc[0, "y"] = truth["y"][0]
    assert not outlying(bk.complete(data, rng=1))


def test_a_tiny_class_is_compared_with_the_whole_file():
    data = in_classes(a=line(range(1, 30), [5]), b=line([5, 9], [5]))
    data.loc[30, "y"] *= 1000
    (warning,) = outlying(bk.impute(data, "y", "x", classes="c", **NEAREST))
    assert warning.startswith("Row 30 gave row 32 a value of 50,000")


@pytest.mark.parametrize("options", [{}, {"scale_by": "size"}, {"distance": "predictive"}], ids=str)
def test_several_wrong_donors_are_left_out_and_the_total_comes_right(options):
    truth, data = firms(3)
    setup = {"target": "y", "auxiliaries": "size", "on_infeasible": "relax", "rng": 1} | options
    wrong = bk.impute(data, **setup).donors["donor"].unique()[:3]
    data.loc[wrong, "y"] *= 1000
    diagnosis = bk.diagnose(data, **setup)
    assert "the imputed total is expected to be" in diagnosis.summary()
    mended = bk.impute(data, **setup | diagnosis.remedies[0].options)
    missing = data["y"].isna()
    assert mended.data["y"][missing].sum() == pytest.approx(truth["y"][missing].sum(), rel=0.15)
    assert set(diagnosis.remedies[0].options["exclude"]) <= set(wrong)


@pytest.mark.parametrize("distance", ["mahalanobis", "predictive"])
@pytest.mark.parametrize("mistake", [lambda y: 1000 * y, lambda y: 0 * y + 9_999_999])
def test_many_wrong_values_that_each_weigh_little_are_all_found(mistake, distance):
    truth, data = firms(5, n=8000)
    wrong = data["y"].notna() & (data.index < 400)  # a batch at the start of the file
    data.loc[wrong, "y"] = mistake(data["y"][wrong])
    setup = {
        "auxiliaries": ["area", "size"],
        "distance": distance,
        "on_infeasible": "relax",
        "rng": 1,
    }
    result = bk.impute(data, "y", **setup)
    assert "The first remedy of diagnose lists them all." in outlying(result)[0]
    diagnosis = bk.diagnose(data, "y", **setup)
    assert "more: see .remedies" in diagnosis.summary()
    remedy = diagnosis.remedies[0]
    assert wrong[remedy.options["exclude"]].all()
    missing = data["y"].isna()
    mended = bk.impute(data, "y", **setup | remedy.options).data["y"]
    assert mended[missing].sum() == pytest.approx(truth["y"][missing].sum(), rel=0.05)


@pytest.mark.parametrize("options", [{}, {"distance": "predictive"}, {"classes": "kind"}], ids=str)
def test_a_rare_kind_of_unit_may_have_large_values(options):
    _, data = firms(6, n=3000)
    data["kind"] = np.where(data.index % 40 == 0, "hospital", "practice")
    data["y"] *= np.where(data["kind"] == "hospital", 200, 1)
    result = bk.impute(data, "y", ["size", "kind"], on_infeasible="relax", rng=1, **options)
    assert not outlying(result)
    donor = result.donors["donor"][result.donors["recipient"] % 40 == 0].iloc[0]
    data.loc[donor, "y"] *= 1000
    plan = bk.calibrate(data, "y", ["size", "kind"], on_infeasible="relax", rng=1, **options)
    assert f"--exclude {donor} (" in outlying(plan)[0]


def test_a_remedy_goes_on_if_leaving_the_donor_out_is_not_enough():
    data = line(range(1, 61), [59.5, 59.7])
    data.loc[59, "y"] *= 1000
    diagnosis = bk.diagnose(data, "y", "x", rng=1)
    assert diagnosis.summary().startswith("Feasible, but check the donors.")
    assert len(diagnosis.remedies) > 1
    for remedy in diagnosis.remedies:
        assert remedy.description.startswith("Leave out row 59. ")
        assert (
            bk.impute(data, "y", "x", rng=1, **remedy.options).data["y"][60:].fillna(0).max() < 700
        )


def test_a_draw_does_not_repeat_its_plans_warning(recwarn):
    with pytest.warns(bk.InfluenceWarning, match="may give"):
        plan = bk.calibrate(with_error(1000, [30, 10, 20]), "y", "x", rng=1)
    assert outlying(plan.draw(rng=1))
    assert not [each for each in recwarn if each.category is bk.InfluenceWarning]


def test_new_rows_are_reviewed_with_their_donors_places_in_the_first_table():
    data = with_error(1000)
    done = bk.complete(data[:60], steps=[bk.Step("y", "x")], **NEAREST)
    applied = done.apply(data[60:])
    assert applied.influential.loc[0, ["recipient_row", "donor_row"]].tolist() == [0, 29]
    assert outlying(applied)


def test_the_command_prints_both_with_remedies_and_still_succeeds(bknn):
    with_error(1000, [30, 10, 20]).to_csv("unit.csv", index=False)
    flags = ["--target", "y", "--aux", "x", "--seed", "1"]
    for command in (["impute", "-o", "out.csv"], ["diagnose"]):
        assert "Leave out row 30: --exclude 30" in bknn(*command, "unit.csv", *flags).output
    found = json.loads(bknn("impute", "unit.csv", *flags, "-o", "out.csv", "--json").stdout)
    assert found["influential"][0]["donor"] == 30
    assert found["remedies"][0]["flags"] == "--exclude 30"
    assert "InfluenceWarning" in [each["kind"] for each in found["warnings"]]

    firms(2, giant=4)[1].to_csv("giant.csv", index=False)
    flags = ["giant.csv", "--target", "y", "--aux", "size", "--seed", "1", "--json"]
    found = json.loads(bknn("diagnose", *flags).stdout)
    assert (found["feasible"], found["strain"][0]["recipient"]) == (True, 1)
    assert "Row 1 lies beyond its donors" in found["findings"][0]
    found = json.loads(bknn("complete", "giant.csv", "--seed", "1", "--json").stdout)
    assert (found["strain"][0]["recipient"], len(found["influential"])) == (1, 10)
