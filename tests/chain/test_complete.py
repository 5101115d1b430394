import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bknn_opt as bk
from bknn_opt._job import Job

STORED = Path(__file__).parents[1] / "stored"


def questionnaire(seed=0, n=700):
    rng = np.random.default_rng(seed)
    age, level = rng.integers(16, 90, n), rng.normal(size=n)
    moved = (rng.random(n) < 0.4) * 1.0

    def holed(values, rate=0.15):
        return pd.Series(values).mask(rng.random(n) < rate)

    measured = rng.random(n) > 0.2
    return pd.DataFrame(
        {
            "id": np.arange(n) + 1000,
            "w": rng.uniform(1, 3, n),
            "age": age,
            "region": rng.integers(1, 4, n),
            "comment": holed([f"said {i}" for i in range(n)], 0),
            "income": holed(np.round(300 * np.exp(age / 50 + 0.4 * level))),
            "moved": (asked := holed(moved)),
            "age_at_move": holed(np.round(age * rng.uniform(0.6, 1, n))).where(asked == 1),
            "sbp1": holed(120 + 15 * level + 3 * rng.normal(size=n)).where(measured),
            "sbp2": holed(120 + 15 * level + 3 * rng.normal(size=n)).where(measured),
            "health": holed(
                pd.Categorical(np.where(level + rng.normal(size=n) > 0, "poor", "good"))
            ),
        }
    )


@pytest.fixture(scope="module")
def data():
    return questionnaire()


@pytest.fixture(scope="module")
def done(data):
    return bk.complete(data, weights="w", rng=1)


@pytest.mark.filterwarnings("ignore::bknn_opt.ImbalanceWarning")
@pytest.mark.parametrize("seed", range(6))
def test_observed_cells_stay_and_each_imputed_one_is_its_donors(seed):
    data = questionnaire(seed, 200).set_axis(range(200, 0, -1))
    before, done = (
        data.copy(),
        bk.complete(data, id="id", classes="region" if seed % 2 else None, rng=seed),
    )
    pd.testing.assert_frame_equal(data, before)
    pd.testing.assert_frame_equal(done.data.mask(done.imputed), data)
    assert done.imputed.equals(data.isna() & done.data.notna())
    assert len(done.ledger) == done.imputed.sum().sum()
    old, new = data.set_index("id"), done.data.set_index("id")
    for cell in done.ledger.itertuples():
        assert new.at[cell.recipient, cell.column] == old.at[cell.donor, cell.column]
        assert done.steps[cell.step - 1].target == (cell.column,)


def test_associations_survive_also_where_both_columns_are_missing(data, done):
    for rows in (
        done.imputed[["sbp1", "sbp2"]].any(axis=1),
        done.imputed[["sbp1", "sbp2"]].all(axis=1),
    ):
        filled = done.data[rows]
        assert filled["sbp1"].corr(filled["sbp2"]) > data["sbp1"].corr(data["sbp2"]) - 0.05
        assert filled["sbp1"].std() == pytest.approx(data["sbp1"].std(), rel=0.2)
    assert done.checks["passed"].all()


def test_a_skip_pattern_is_guessed_followed_and_listed(data, done):
    assert (done.data["age_at_move"].notna() == (done.data["moved"] == 1)).all()
    assert done.data["moved"][data["moved"].isna()].mean() == pytest.approx(
        data["moved"].mean(), abs=0.1
    )
    assert done.columns.query("guessed")["column"].tolist() == ["age_at_move"]
    assert "applies where moved == 1 (a guess)" in done.summary()
    assert bk.complete(data, applies={"age_at_move": None}, rng=1).data["age_at_move"].notna().all()
    given = bk.complete(data, applies={"age_at_move": "moved == 1 and age > 50"}, rng=1)
    assert given.imputed["age_at_move"].equals(
        data["age_at_move"].isna() & given.data.eval("moved == 1 and age > 50")
    )


def test_an_observed_follow_up_settles_its_filter(data):
    known = data["age_at_move"].notna() & (data.index % 6 == 0)
    done = bk.complete(data.assign(moved=data["moved"].mask(known)), rng=1)
    assert (done.data["moved"][known] == 1).all()


def test_thresholds_and_nested_follow_ups_are_found():
    rng = np.random.default_rng(0)
    age = pd.Series(rng.integers(0, 80, 2000))
    works = pd.Series(rng.choice(["yes", "no"], 2000)).where((age >= 16) & (rng.random(2000) < 0.9))
    pay = pd.Series(rng.normal(size=2000)).where((works == "yes") & (rng.random(2000) < 0.8))
    done = bk.complete(pd.DataFrame({"net pay": pay, "has job": works, "age": age}), rng=1)
    assert done.steps[0].where == "age >= 16"
    assert done.data["has job"].notna().equals(age >= 16)
    assert done.data["net pay"].notna().equals(done.data["has job"].eq("yes").astype(bool))


@pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
def test_gaps_at_random_give_no_guess():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({n: rng.integers(0, n, 150) for n in (2, 5, 25, 90)}).add_prefix("v")
        data["y"] = pd.Series(rng.normal(size=150)).mask(rng.random(150) < 0.1 + seed * 0.04)
        assert not bk.complete(data, rng=1).columns["guessed"].any()


def test_columns_that_cannot_be_used_stay_and_are_named(data):
    odd = data.assign(tick=np.where(data.index % 2, 1, np.nan), lists=[[1]] * len(data))
    odd["huge"] = data["income"].mask(data.index == 3, np.inf)
    with pytest.warns(bk.IncompleteDataWarning, match="Missing values stay in tick, huge"):
        done = bk.complete(odd, weights="w", ignore="health", rng=1)
    notes = done.columns.set_index("column")["note"].dropna()
    assert set(notes.index) == {"id", "w", "comment", "health", "tick", "lists", "huge"}
    assert not done.imputed[notes.index].any(axis=None)
    assert all(set(step.auxiliaries) & set(notes.index) == {"w"} for step in done.steps)
    assert all(f"\n  {name} " in done.summary() for name in odd)


def test_only_the_columns_asked_for_are_filled_and_rules_hold(data):
    with pytest.warns(bk.RuleWarning, match="the observed values leave no way"):
        done = bk.complete(data, columns=["sbp2", "sbp1"], rules="sbp2 <= sbp1 + 4", rng=1)
    assert done.imputed.any().loc[lambda s: s].index.tolist() == ["sbp1", "sbp2"]
    touched = done.data[done.imputed["sbp2"] & data["sbp1"].notna()]
    assert (touched["sbp2"] <= touched["sbp1"] + 4).all()


def test_a_class_column_with_gaps_is_filled_first(data):
    done = bk.complete(
        data.assign(region=data["region"].mask(data.index % 9 == 0)), classes="region", rng=1
    )
    assert done.steps[0].target == ("region",)
    later, region = done.ledger.query("step > 1"), done.data["region"].to_numpy()
    assert (region[later["recipient_row"]] == region[later["donor_row"]]).all()


@pytest.mark.filterwarnings("ignore::bknn_opt.PlausibilityWarning")
def test_own_steps_run_in_order_and_only_observed_values_are_given(data):
    steps = [
        bk.Step("moved", "age"),
        bk.Step("age_at_move", "age", where="moved == 1"),
        bk.Step("income", "age", where="age < 50"),
        bk.Step("income", "age"),
    ]
    done = bk.complete(data, steps=steps, weights="w", k=15, rng=1)
    assert [(step.weights, step.k) for step in done.steps] == [("w", 15)] * 4
    assert (done.data["age_at_move"].notna() == (done.data["moved"] == 1)).all()
    gifts = done.ledger.query("column == 'income'")
    assert data["income"].iloc[gifts["donor_row"]].notna().all()
    assert sorted(gifts["recipient_row"]) == np.flatnonzero(data["income"].isna()).tolist()
    total = done.estimate(columns="income").iloc[0]
    assert total["estimate"] == pytest.approx((done.data["income"] * data["w"]).sum())
    assert total["se"] > total["naive_se"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"steps": [bk.Step("income", "age"), bk.Step("sbp1", "agee")]},
            r"step 2 \(sbp1\).*'agee'",
        ),
        ({"steps": [bk.Step("income", "age")], "columns": "income"}, "automatic steps"),
        ({"steps": ["income"]}, "list of bknn_opt.Step"),
        (
            {"applies": {"moved": "age_at_move > 0", "age_at_move": "moved == 1"}},
            "depend on itself",
        ),
        ({"applies": {"mved": "age > 1"}}, "Did you mean 'moved'"),
        ({"weights": "income"}, "'income' is missing"),
        ({"sweeps": 0}, "sweeps must be"),
    ],
)
def test_mistakes_are_named(data, options, message):
    with pytest.raises(bk.InputError, match=message):
        bk.complete(data, **options)


def test_estimates_cover_the_rows_that_a_column_applies_to(data, done):
    table = done.estimate("mean", columns=["age_at_move", "age"]).set_index("target")
    movers = done.data[done.data["moved"] == 1]
    assert table["estimate"]["age_at_move"] == pytest.approx(
        np.average(movers["age_at_move"], weights=movers["w"])
    )
    assert table["se"]["age"] == table["naive_se"]["age"]
    z = done.linearised("mean", columns="sbp1").iloc[:, 0] * data["w"]
    assert done.estimate("mean", columns="sbp1")["se"][0] == pytest.approx(
        np.sqrt(len(z) * z.var())
    )


def test_the_error_allows_for_a_predictor_that_was_imputed_in_the_same_rows():
    """The second reading tells nothing new, so only the 40% who responded count."""
    ratios = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        level = pd.Series(rng.normal(size=1000)).where(rng.random(1000) < 0.4)
        data = pd.DataFrame(
            {"x": rng.normal(size=1000), "a": level, "b": level + 0.1 * rng.normal(size=1000)}
        )
        ratios.append(
            bk.complete(data, rng=seed).estimate("mean")["se"] / data[["a", "b"]].sem().to_numpy()
        )
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=0.1)


def test_a_written_job_repeats_the_run(data, done, tmp_path):
    done.write_job(tmp_path / "job.toml")
    again = bk.complete(data, job=tmp_path / "job.toml")
    assert again.steps == done.steps
    pd.testing.assert_frame_equal(again.ledger, done.ledger)


def test_the_command_needs_only_the_file_and_its_job_repeats_it(bknn, data):
    data.assign(size=np.where(data.index % 9, data["region"], "7 or more")).to_csv(
        "in.csv", index=False
    )
    printed = bknn(
        "complete", "in.csv", "--write-job", "j.toml", "--ledger", "l.csv", "--report", "r.html"
    ).stdout
    assert "size is left as it is" in printed
    assert "--categorical size" in printed
    old, new = (pd.read_csv(name, dtype=str) for name in ("in.csv", "in_completed.csv"))
    pd.testing.assert_frame_equal(new[old.columns].where(old.notna()), old)
    assert new.filter(like="_imputed").astype(int).sum().sum() == len(pd.read_csv("l.csv"))
    assert all(f"<td>{name}</td>" in Path("r.html").read_text("utf-8") for name in data)
    bknn("complete", "in.csv", "--job", "j.toml", "-o", "again.csv")
    assert Path("again.csv").read_bytes() == Path("in_completed.csv").read_bytes()
    assert "exists" in bknn("complete", "in.csv", status=2).stderr
    assert (
        "Edit the job"
        in bknn("complete", "in.csv", "--job", "j.toml", "--k", 5, "-o", "o.csv", status=2).stderr
    )


def test_skip_codes_and_given_patterns_in_the_command(bknn, data):
    data.assign(income=data["income"].mask(data.index % 7 == 0, -8)).to_csv("in.csv", index=False)
    flags = [
        "--skip-code",
        "income=-8",
        "--applies",
        "SBP1: age > 30",
        "--estimate",
        "mean",
        "--json",
    ]
    found = json.loads(bknn("complete", "in.csv", "-o", "out.csv", "--seed", 1, *flags).stdout)
    out = pd.read_csv("out.csv")
    assert ((out["income"] == -8) == (out.index % 7 == 0)).all()
    assert out["sbp1"].isna().equals(data["sbp1"].isna() & (data["age"] <= 30))
    mean = next(row["estimate"] for row in found["estimates"] if row["target"] == "income")
    assert mean == pytest.approx(out["income"][out["income"] != -8].mean())


def test_a_job_of_version_1_opens_whole(bknn, data):
    data.fillna({"income": -9}).to_csv("in.csv", index=False)
    bknn(
        "complete",
        "in.csv",
        "--job",
        STORED / "job_v1.toml",
        "-o",
        "out.csv",
        "--write-job",
        "j.toml",
    )
    out = pd.read_csv("out.csv").set_index("id")
    assert (out["income"].drop(1003) > 0).all()
    assert (out["age_at_move"].notna() == (out["moved"] == 1)).all()
    stored, written = (Job.load(path) for path in (STORED / "job_v1.toml", "j.toml"))
    assert stored == written
    assert (stored.seed, stored.sweeps, stored.read["na"]) == (7, 2, ["income=-9"])
    assert stored.steps[2] == bk.Step(
        "income",
        ["age", "moved"],
        weights="w",
        id="id",
        classes="region",
        merge=[[1, 2]],
        exclude=[1003],
        balance_on="age",
        k=12,
        max_k=50,
        solver="raking",
        on_infeasible="relax",
        selection="exact",
        tolerance=0.01,
        landing="drop",
        exact_limit=10,
        work_limit=0.1,
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2", "'version' is 2"),
        ("seed = 7", "seed = 'x'", "the key 'seed' must be"),
        ("k = 12", "k = -1", "step 3 (income), key 'k'"),
        ("k = 12", "kk = 12", "step 3, the key 'kk' is unknown"),
        ("k = 12", "k = {a = 1}", "step 3 (income), key 'k'"),
        ('"moved == 1" #', '"moved = 1" #', "step 2 (age_at_move), key 'where'"),
        ('"moved == 1" #', '"mved == 1" #', "step 2 (age_at_move), key 'where'"),
        ('["age", "income"]', '["age", "incom"]', "step 2 (age_at_move), key 'auxiliaries'"),
        ('auxiliaries = ["age", "income"]', "", "step 2 (age_at_move) lacks the key 'auxiliaries'"),
        ('selection = "cube"', "selection = 3", "[every_step], key 'selection'"),
        ('na = ["income=-9"]', "encoding = 3", "[read], key 'encoding'"),
        ("sweeps = 2", "sweeps = ", "is not TOML"),
    ],
)
def test_a_mistake_in_a_job_names_the_step_and_key(bknn, data, old, new, message):
    data.to_csv("in.csv", index=False)
    Path("j.toml").write_text((STORED / "job_v1.toml").read_text().replace(old, new))
    assert message in bknn("complete", "in.csv", "--job", "j.toml", "-o", "o.csv", status=2).stderr
    assert not Path("o.csv").exists()


def nested(n=600):
    rng = np.random.default_rng(3)
    works, paid = rng.integers(0, 2, (2, n)) * 1.0
    return pd.DataFrame(
        {
            "age": rng.integers(0, 80, n),
            "x": pd.Series(rng.normal(size=n)).mask(rng.random(n) < 0.2),
            "works": pd.Series(works).mask(rng.random(n) < 0.3),
            "paid": pd.Series(paid).where((works == 1) & (rng.random(n) > 0.3)),
            "wage": pd.Series(rng.normal(size=n)).where(works * paid == 1),
        }
    )


def test_an_answer_settles_the_filter_of_its_filter():
    done = bk.complete(nested(), applies={"paid": "works == 1", "wage": "paid == 1"}, rng=1)
    assert (done.data.dropna(subset="wage")[["works", "paid"]] == 1).all(axis=None)


@pytest.mark.parametrize("condition", ["age >= 16", "group == 1"])
def test_a_skip_pattern_with_stray_answers_is_pointed_out(condition):
    data = nested()[["age", "x"]].assign(group=np.arange(600) % 2)
    asked = data.eval(condition)
    asked[(~asked & data["x"].notna() & (data["age"] < 3)).idxmax()] = True
    data["x"] = data["x"].where(asked)
    with pytest.warns(
        bk.PlausibilityWarning, match=f"x is hardly ever answered unless .*{condition}"
    ):
        bk.complete(data, rng=1)
    assert not bk.complete(data, applies={"x": True}, rng=1).warnings


def test_a_skip_pattern_on_an_ignored_filter_is_pointed_out():
    with pytest.warns(bk.PlausibilityWarning, match="unless works == 1"):
        bk.complete(nested()[["age", "works", "paid"]], ignore="works", rng=1)


def test_a_rule_about_donors_holds_in_every_step():
    data = nested()[["age", "x"]].assign(group=np.arange(600) % 3)
    cells = bk.complete(data, rules="donor.group == group", rng=1).ledger
    assert (cells["donor_row"] % 3 == cells["recipient_row"] % 3).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rules": "wages > 0"}, "no column 'wages'"),
        ({"applies": {"wage": False}}, "condition as text"),
        ({"columns": "x", "ignore": "x"}, "also to be ignored"),
    ],
)
def test_options_that_would_do_nothing_are_refused(options, message):
    with pytest.raises(bk.InputError, match=message):
        bk.complete(nested(), **options)


def test_a_column_that_where_names_keeps_its_gaps():
    with pytest.warns(bk.IncompleteDataWarning):
        done = bk.complete(nested()[["age", "x", "works"]], where="works >= 0", rng=1)
    assert done.imputed.any().to_dict() == {"age": False, "x": True, "works": False}


def test_exclusions_add_up():
    data = nested()
    first, second = data.index[data["x"].isna()][:2]
    step = bk.Step("x", "age", exclude=[first])
    done = bk.complete(data, steps=[step], exclude=[second], rng=1)
    assert done.data.index[done.data["x"].isna()].tolist() == [first, second]


def test_a_job_holds_odd_names_or_refuses_them(tmp_path):
    data, path = nested()[["age", "x"]].set_axis(["a b", "x`y"], axis=1), tmp_path / "job.toml"
    (done := bk.complete(data, rng=1)).write_job(path)
    assert bk.complete(data, job=path).data.equals(done.data)
    data.columns = pd.MultiIndex.from_tuples([("a", 1), ("a", 2)])
    with pytest.raises(bk.InputError, match="cannot hold the name"):
        bk.complete(data, rng=1).write_job(path)


def test_rows_that_skip_a_class_column_form_a_class():
    with pytest.warns(bk.IncompleteDataWarning, match="form a class of their own"):
        done = bk.complete(nested(), classes="paid", rng=1)
    assert done.data["x"].notna().all()
