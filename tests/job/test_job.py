"""The job file: what it can hold, what it refuses, and that it repeats its run."""

import codecs
import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bknn_opt as bk
from bknn_opt._job import Job
from bknn_opt._rules.syntax import quoted

STORED = Path(__file__).parents[1] / "stored"
V2 = (STORED / "job_v2.toml").read_text("utf-8")
ADULTS = "age >= 18"
pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def people(n=90):
    rng, row = np.random.default_rng(0), np.arange(n)
    data = pd.DataFrame({"key": 1000 + row, "age": row * 37 % 70, "rents": row % 2})
    data = data.assign(x=rng.normal(size=n).round(3), w=1 + row % 5)
    data["pay"] = (data["age"] + 9 * rng.normal(size=n)).round(1).mask(row % 7 == 0)
    data["rent"] = (
        (50 + data["x"] + rng.normal(size=n)).round(1).mask((row % 9 == 1) | (row % 2 == 0))
    )
    return data


def mean_age(done):
    return done.estimate("mean", columns="age")["estimate"][0]


def test_a_stored_job_of_version_2_opens_whole(bknn):
    data = people()
    inside = (data["age"] >= 18) & ~data.index.isin([1, 4])
    done = bk.complete(data, job=STORED / "job_v2.toml")
    assert mean_age(done) == pytest.approx(np.average(data["age"], weights=data["w"] * inside))
    assert done.imputed["pay"].equals(data["pay"].isna() & inside)
    assert (done.seed, done.sweeps, done.steps[1].exclude) == (7, 2, (1, 4, 7))
    data.fillna({"pay": -9}).to_csv("in.csv", index=False)
    bknn("complete", "in.csv", "--job", STORED / "job_v2.toml", "--write-job", "j.toml")
    assert Job.load("j.toml") == Job.load(STORED / "job_v2.toml")
    assert pd.read_csv("in_completed.csv")["rent"].equals(done.data["rent"])


@pytest.mark.parametrize("columns", [["x"], ["pay"], ["rent"], ["pay", "rent"]], ids=str)
@pytest.mark.parametrize(
    ("shared", "counted"),
    [
        ({}, "1"),
        ({"weights": "w"}, "w"),
        ({"where": "(age > 60) or (age > 17) and (x < 1)"}, "age > 60 or age > 17 and x < 1"),
        ({"exclude": [1, 7]}, "key not in [1001, 1007]"),
        (
            {"where": ADULTS, "exclude": [1001], "id": "key", "weights": "w"},
            "w * (age >= 18) * (key != 1001)",
        ),
    ],
)
def test_a_replayed_job_gives_the_estimates_of_its_run(columns, shared, counted):
    data = people()
    first = bk.complete(data, columns=columns, applies={"rent": "rents == 1"}, rng=1, **shared)
    first.write_job("j.toml")
    again = bk.complete(data, job="j.toml")
    assert again.steps == first.steps
    tables = [each.estimate("mean", columns=["age", *columns]) for each in (first, again)]
    pd.testing.assert_frame_equal(*tables)
    weights = np.ones(len(data)) * data.eval(counted)
    assert tables[1]["estimate"][0] == pytest.approx(np.average(data["age"], weights=weights))
    again.write_job("again.toml")
    assert Job.load("again.toml") == Job.load("j.toml")


def test_a_steps_own_rows_do_not_become_the_scope():
    data, step = people(), bk.Step("pay", "age", where=ADULTS, exclude=[1])
    bk.complete(data, steps=[step], rng=1).write_job("j.toml")
    assert mean_age(bk.complete(data, job="j.toml")) == pytest.approx(data["age"].mean())


def test_a_job_without_a_scope_stays_readable_as_version_1():
    bk.complete(people(), weights="w", id="key", rng=1).write_job("j.toml")
    assert tomllib.loads(Path("j.toml").read_text())["version"] == 1


@pytest.mark.parametrize("named", [["--exclude", "2,8"], ["--exclude", "1001,1007", "--id", "key"]])
def test_a_job_of_the_command_repeats_there_and_in_python(bknn, named):
    data = people()
    data["w"] = data["w"].where(data["age"] >= 18)  # only rows in scope need a weight
    data.to_csv("in.csv", index=False)
    run = ["complete", "in.csv", "-o", "out.csv", "--estimate", "mean", "--json"]
    scope = ["--where", ADULTS, "--weights", "w", *named]
    first = json.loads(bknn(*run, *scope, "--seed", 1, "--write-job", "j.toml").stdout)
    again = json.loads(bknn(*run, "--job", "j.toml").stdout)
    assert again["estimates"] == first["estimates"]
    done = bk.complete(data, job="j.toml")
    wanted = [row["estimate"] for row in first["estimates"]]
    assert done.estimate("mean")["estimate"].tolist() == pytest.approx(wanted)
    adults = data.drop([1, 7]).query(ADULTS)
    assert mean_age(done) == pytest.approx(np.average(adults["age"], weights=adults["w"]))


@pytest.mark.parametrize("columns", ["x", "pay"])
def test_a_job_of_python_excludes_the_same_rows_in_the_command(bknn, columns):
    data = people()
    done = bk.complete(data, columns=columns, exclude=[0, 14], rng=1)
    done.write_job("j.toml")
    data.to_csv("in.csv", index=False)
    bknn("complete", "in.csv", "--job", "j.toml", "--write-job", "again.toml")
    assert pd.read_csv("in_completed.csv")["pay"].equals(done.data["pay"])
    assert Job.load("again.toml").scope.exclude == (1, 15)


@pytest.mark.filterwarnings("error:.*version 1 does not record")
@pytest.mark.parametrize(
    "wheres",
    [[ADULTS], [ADULTS, ADULTS], [ADULTS, f"({ADULTS}) and (rents == 1)"], []],
    ids=["one step", "the same", "with a skip pattern", "no step"],
)
def test_version_1_warns_where_it_cannot_tell_a_scope_from_a_skip_pattern(wheres):
    data, text = people(), "version = 1\nseed = 1\n[every_step]\non_infeasible = 'relax'\n"
    for target, where in zip(("pay", "rent"), wheres, strict=False):
        text += f"[[step]]\ntarget = '{target}'\nauxiliaries = ['x']\nwhere = '{where}'\n"
    Path("j.toml").write_text(text)
    bk.complete(data, job="j.toml").write_job("again.toml")
    for path in ("j.toml", "again.toml"):
        done = bk.complete(data, job=path)
        with pytest.warns(bk.IncompleteDataWarning, match="estimates of age cover all rows"):
            assert mean_age(done) == pytest.approx(data["age"].mean())
    assert not wheres or len(done.estimate()) == len(wheres)
    adults = data.query(ADULTS)["age"].mean()
    assert mean_age(bk.complete(data, job="j.toml", where=ADULTS)) == pytest.approx(adults)
    Path("j.toml").write_text(f"{text}[scope]\nwhere = '{ADULTS}'".replace("n = 1", "n = 2"))
    assert mean_age(bk.complete(data, job="j.toml")) == pytest.approx(adults)


@pytest.mark.parametrize(
    "name",
    ["a\r\nb", "\0\x1b\x7f", " X", "", "'`\"\\#", "ﬁ", "X", 0, 2.5, pd.Timestamp("2020-01-02")],
    ids=ascii,
)
@pytest.mark.parametrize("column", ["rents", "rent", "key", "w"])
def test_any_name_stands_in_a_job(name, column):
    data = people().drop(columns="pay")
    names = {each: name if each == column else each for each in data}
    data.columns = pd.Index(names.values(), dtype=object)
    applies = {names["rent"]: f"{quoted(names['rents'])} == 1"}
    rule = f"{quoted(names['rent'])} > 49"
    done = bk.complete(data, applies=applies, rules=rule, weights=names["w"], rng=1)
    done.write_job("j.toml")
    again = bk.complete(data, job="j.toml")
    pd.testing.assert_frame_equal(again.data, done.data)
    assert again.data[names["rent"]].notna().tolist() == (people()["rents"] == 1).tolist()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sweeps = 2", "sweeps = 10001", "'sweeps' must be at most 10,000"),
        ("sweeps = 2", "sweeps = 0", "'sweeps' must be a whole number"),
        ("sweeps = 2", "sweeps = " + "9" * 5000, "is not TOML"),
        ("exclude = [8]", "n_jobs = 1000001", "key 'n_jobs'"),
        ("exclude = [8]", "n_jobs = true", "key 'n_jobs'"),
        ("exclude = [8]", "tolerance = true", "key 'tolerance'"),
        ("exclude = [8]", "work_limit = " + "9" * 400, "key 'work_limit'"),
        ("exclude = [8]", "solver = 'raking'\nmax_uses = 1", r"step 2 \(rent\): solver"),
        ('na = ["pay=-9"]', "skip_rows = true", "key 'skip_rows'"),
        ('"age >= 18"', '["age >= 18"]', r"\[scope\], key 'where'"),
        ("first_row = 1", "first_row = 2", "'first_row' must be 0 or 1"),
        ("version = 2", "version = 3", "'version' is 3"),
        ('"pay"\n', "“pay”\n", "Line 20 has the curly quote “"),
        ('"pay"\n', '"pay”\n', "Line 20 has the curly quote ”"),
        ("'rents'", "‘rents’", "This is a curly quote"),
    ],
    ids=lambda text: ascii(text[:20]),
)
def test_a_bad_value_is_refused_as_the_job_is_read(old, new, message):
    for encoding in ("utf-8", "cp1252"):
        Path("j.toml").write_text(V2.replace(old, new), encoding)
        with pytest.raises(bk.InputError, match=message):
            Job.load("j.toml")


def test_the_scope_of_a_job_must_fit_the_table():
    for old, new, message in (
        ("age >=", "agge >=", r"\[scope\], key 'where'.*'agge'"),
        ("[2, 5]", "[0, 91]", "excludes 0, 91, but the rows count from 1 to 90"),
    ):
        Path("j.toml").write_text(V2.replace(old, new))
        with pytest.raises(bk.InputError, match=message):
            bk.complete(people(), job="j.toml")


@pytest.mark.parametrize(
    ("keyword", "flag", "value"),
    [("sweeps", "--sweeps", 10_001), ("sweeps", "--sweeps", 0), ("n_jobs", "--jobs", -(10**7))],
)
def test_python_refuses_what_the_flag_does(bknn, keyword, flag, value):
    Path("j.toml").write_text("version = 1")
    people().to_csv("in.csv", index=False)
    assert flag in bknn("complete", "in.csv", "--job", "j.toml", flag, value, status=2).output
    with pytest.raises(bk.InputError, match=f"{keyword} must be"):
        bk.complete(people(), job="j.toml", **{keyword: value})


def test_a_job_starts_no_more_workers_than_the_flag(bknn, monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 1)
    Path("j.toml").write_text(V2.replace("exclude = [8]", "n_jobs = 3"))
    people().to_csv("in.csv", index=False)
    bknn("complete", "in.csv", "--job", "j.toml", "--write-job", "again.toml")
    assert Job.load("again.toml").steps[1].n_jobs == 1


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
        (b"", "utf-16-le"),
        (b"", "cp1252"),
    ],
)
def test_a_job_is_read_however_an_editor_saved_it(mark, encoding, end):
    text = V2.replace('"x"', '"café"')
    Path("plain.toml").write_text(text, "utf-8")
    Path("j.toml").write_bytes(mark + text.replace("\n", end).encode(encoding))
    assert Job.load("j.toml") == Job.load("plain.toml")
    assert Job.load("j.toml").steps[0].auxiliaries == ("age", "café")


def test_a_job_that_counts_rows_excludes_the_same_one_under_any_names(tmp_path):
    data = pd.DataFrame({"x": range(12), "y": [1.0, None, None, *range(9)]})
    data["label"] = [5, 2, 7, *range(20, 29)]
    job = tmp_path / "job.toml"
    job.write_text(
        'version = 2\nseed = 1\nfirst_row = 1\n[scope]\nexclude = [3]\n[[step]]\ntarget = "y"\n'
        'auxiliaries = ["x"]\nselection = "cube"\n'
    )
    filled = bk.complete(data, job=job, id="label").data
    assert filled.index[filled["y"].isna()].tolist() == [2]
    with pytest.raises(bk.InputError, match="other rows are called too"):
        bk.complete(data.set_axis([*range(6)] * 2), job=job)
    job.write_text(job.read_text().replace("first_row = 1", "first_row = 1.0"))
    with pytest.raises(bk.InputError, match="must be 0 or 1"):
        bk.complete(data, job=job)


def test_a_step_keeps_weights_of_its_own_beside_those_of_the_scope():
    steps = (bk.Step("a", "x", weights="w"), bk.Step("b", "x", weights="other"))
    scope = Job(()).scope.but(where=ADULTS, weights="w")
    Job(steps, seed=1, scope=scope).write("job.toml")
    assert Job.load("job.toml").steps == steps
    written = tomllib.loads(Path("job.toml").read_text("utf-8"))
    assert [step.get("weights") for step in written["step"]] == [None, "other"]


def test_rows_that_one_step_excludes_are_the_same_in_the_command(bknn):
    data = people()
    row = data.index[data["pay"].isna()][1]
    steps = [bk.Step("pay", "x", exclude=[row]), bk.Step("rent", "x")]
    done = bk.complete(data, steps=steps, on_infeasible="relax", rng=1)
    done.write_job("j.toml")
    data.to_csv("in.csv", index=False)
    bknn("complete", "in.csv", "--job", "j.toml")
    assert np.flatnonzero(pd.read_csv("in_completed.csv")["pay"].isna()).tolist() == [row]


@pytest.mark.parametrize(
    "line",
    [
        *("format = 1", "encoding = 8", "sep = 9", "decimal = [',']", "thousands = 0"),
        *("sheet = 1.5", "skip_rows = '2'", "label_rows = 1.0"),
    ],
)
def test_an_option_for_reading_must_have_its_own_type(line):
    Path("j.toml").write_text(f"version = 1\n[read]\n{line}")
    with pytest.raises(bk.InputError, match=f"key '{line.split()[0]}': it cannot be"):
        Job.load("j.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "Cannot read the job"),
        ("version = 1\n[step]\ntarget = 'pay'", "must be a list of tables"),
        ("version = 1\nread = 3", "must be a table of keys"),
        ("version = true", "'version' is True"),
        ("version = 2", r"needs a table \[scope\]"),
        ("version = 1\nfirst_row = 0", "'first_row' is unknown"),
    ],
)
def test_a_job_of_the_wrong_shape_is_refused(text, message):
    if text is not None:
        Path("j.toml").write_text(text)
    with pytest.raises(bk.InputError, match=message):
        Job.load("j.toml")
