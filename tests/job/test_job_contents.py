"""What a job file says when it is written, and where its errors point when it is read."""

import datetime as dt
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bknn_opt as bk

pytestmark = [
    pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning"),
    pytest.mark.usefixtures("bknn"),
]

DATA = pd.DataFrame(
    {
        "key": list("abcdef"),
        "x": [1, 2, 3, 1, 2, 3],
        "w": [1, 1, 2, 2, 3, 3],
        "y": [1, None, 3, 4, None, 6],
        "z": [1, 2, 3, 4, 5, None],
    }
)
QUICK = {"k": 1, "selection": "independent", "on_infeasible": "knn"}
STEP = '[[step]]\ntarget = "y"\nauxiliaries = ["x"]\nk = 1\non_infeasible = "knn"\n'
V1, V2 = "version = 1\n", "version = 2\n"


def run(text, data=DATA, **options):
    Path("job.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return bk.complete(data, job="job.toml", **options)


def saved(*steps, data=DATA, **options):
    bk.complete(data, steps=steps, rng=5, **QUICK | options).write_job("job.toml")
    return tomllib.loads(Path("job.toml").read_text("utf-8"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the key 'version' is missing, and this release reads versions 1, 2."),
        ("version = 3", "the key 'version' is 3,"),
        ("version = true", "the key 'version' is True,"),
        ("version = [1]", "the key 'version' is [1],"),
        (V2, "needs a table [scope]"),
        (V1 + "first_row = 0", "job.toml, the key 'first_row' is unknown."),
        (V2 + "first_row = true\n[scope]", "'first_row' must be 0 or 1, not True."),
        (V2 + "first_row = 2\n[scope]", "'first_row' must be 0 or 1, not 2."),
        (V1 + "seed = -1", "the key 'seed' must be a whole number of 0 or more"),
        (V1 + "sweeps = 0", "the key 'sweeps' must be a whole number of 1 or more"),
        (V1 + "read = 1", "[read], there must be a table of keys, not 1."),
        (V1 + "[read]\nsheet = true", "[read], key 'sheet': it cannot be True."),
        (V1 + "[read]\nna = 2024-01-01", "[read], key 'na': it cannot be datetime.date"),
        (V1 + "[read]\nsep = ';;'", "[read], key 'sep': --sep takes one character"),
        (V1 + "[read]\ndecimal = ','\nthousands = ','", "[read]: --decimal and --thousands"),
        (V2 + "[scope]\nk = 1", "[scope], the key 'k' is unknown."),
        (V2 + "[scope]\nq = 1\nr = 1\na = 1\nz = 1", "[scope], the key 'q' is unknown."),
        (V2 + "[scope]\nwhere = 1", "[scope], key 'where': A where condition must be"),
        (V2 + "[scope]\nid = {a = 1}", "[scope], key 'id': it cannot be a table."),
        (V1 + "[every_step]\nrng = -1", "[every_step], key 'rng': "),
        (V1 + "[every_step]\nrules = ['a >']", "[every_step], key 'rules': This rule cannot"),
        (V1 + "[step]", "the key 'step' must be a list of tables"),
        (V1 + "[[step]]", "step 1 lacks the key 'target'."),
        (V1 + "[[step]]\ntarget = ['y', 'z']", "step 1 (y, z) lacks the key 'auxiliaries'."),
        (V1 + STEP + "[[step]]\nkk = 1", "step 2, the key 'kk' is unknown. Did you mean 'k'?"),
        (V1 + STEP + "max_k = 0", "step 1 (y), key 'max_k': max_k must be"),
        (V1 + STEP + "unit = 'y'", "step 1 (y): unit names 'y', which is a target."),
        (V1 + STEP + "classes = 'c'", "In the job, step 1 (y), key 'classes': There is no column"),
        (V1 + STEP + "rules = 'y < c'", "In the job, step 1 (y), key 'rules': There is no column"),
        (V2 + "[scope]\nwhere = 'c > 1'", "In the job, [scope], key 'where': There is no column"),
        (V1 + "a = “b”\n\n", "Line 2 has the curly quote “."),
        (V1 + "a = [\n'”'", "Line 3 has the curly quote ”."),
        (b"version = 1\0", "is not TOML in UTF-8"),
        (b"version = 1 # Wroc\xb3aw", "has accented text in an unknown encoding"),
        (
            V2 + "first_row = 1\n[scope]\nexclude = [0, 6, 7]",
            "The job excludes 0, 7, but the rows count from 1 to 6.",
        ),
    ],
)
def test_an_error_names_its_place_in_the_job(text, message):
    with pytest.raises(bk.InputError) as caught:
        run(text)
    assert message in str(caught.value)


def test_a_job_that_is_not_there_is_named():
    with pytest.raises(bk.InputError, match=r"Cannot read the job none\.toml: No such file"):
        bk.complete(DATA, job="none.toml")


def test_a_step_prevails_over_every_step_and_that_over_the_scope():
    shared = "[scope]\nweights = 'x'\nid = 'key'\n[every_step]\nk = 2\nweights = 'w'\n"
    codes = "na = 9.5\nnumeric = 'x'\nskip_code = {y = [8]}\n"
    done = run("version = 2.0\nseed = 0\n[read]\nkeep = true\nsheet = 1\n" + codes + shared + STEP)
    (step,) = done.steps
    assert (step.k, step.weights, step.id) == (1, "w", "key")
    assert (done.seed, done.sweeps) == (0, 1)


def test_a_counted_row_must_have_a_name_of_its_own():
    text = V2 + "first_row = 1\n[scope]\nexclude = [2]\n" + STEP
    assert run(text, DATA.set_axis(list("abccef"))).imputed["y"].sum() == 1
    with pytest.raises(bk.InputError, match="excludes 'b', which other rows are called too"):
        run(text, DATA.set_axis(list("abbdef")))


def test_options_that_all_steps_share_are_written_once():
    job = saved(bk.Step("y", "x", max_k=7), bk.Step("z", "x", max_k=8), weights="w", sweeps=2)
    assert job == {
        "version": 1,
        "seed": 5,
        "sweeps": 2,
        "every_step": QUICK | {"weights": "w"},
        "step": [
            {"target": "y", "auxiliaries": ["x"], "max_k": 7},
            {"target": "z", "auxiliaries": ["x"], "max_k": 8},
        ],
    }


def test_the_scope_is_written_apart_from_what_a_step_adds():
    scope = {"where": "x > 0", "exclude": ["a"], "weights": "w", "id": "key"}
    job = saved(bk.Step(["y", "z"], "x", where="w > 0", exclude=["c"]), **scope)
    own = {"target": ["y", "z"], "auxiliaries": ["x"], "where": "w > 0", "exclude": ["c"]}
    assert job == {"version": 2, "seed": 5, "sweeps": 1, "scope": scope, "step": [own | QUICK]}


@pytest.mark.parametrize(
    ("first", "second", "version"),
    [
        ({"where": "x > 0"}, {"where": "w > 0"}, 1),
        ({"where": "x > 0"}, {"where": "x > 0"}, 2),
        ({"where": "x > 0"}, {"where": "(x > 0) and (w > 0)"}, 2),
        ({"exclude": "a"}, {"exclude": "c"}, 1),
        ({"exclude": "a"}, {"exclude": ["a", "c"]}, 2),
    ],
)
def test_version_2_is_written_if_the_steps_could_pass_for_a_scope(first, second, version):
    steps = bk.Step("y", "x", **first), bk.Step("z", "x", **second)
    job = saved(*steps, data=DATA.set_index("key"))
    assert job["version"] == version
    assert "first_row" not in job


def test_rows_counted_by_pandas_are_marked_as_counted_from_zero():
    assert saved(bk.Step("y", "x", exclude=[0]), bk.Step("z", "x"))["first_row"] == 0


def test_classes_and_rows_are_written_as_plain_values():
    days = [dt.date(2024, 1, day) for day in range(1, 7)]
    step = bk.Step("y", "x", classes="w", merge=[[np.int64(1), 3]])
    job = saved(step, data=DATA.set_axis(days), exclude=days[2:3])
    assert job["step"][0]["merge"] == [[1, 3]]
    assert job["scope"]["exclude"] == days[2:3]


@pytest.mark.parametrize("name", [("a", 1), "\ud800", pd.Timestamp(1), b"a"], ids=ascii)
def test_a_name_that_toml_cannot_hold_is_refused(name):
    data = DATA.set_axis(pd.Index([name, *"bcdef"], dtype=object, tupleize_cols=False))
    with pytest.raises(bk.InputError, match="so it cannot hold the name "):
        saved(bk.Step("y", "x"), data=data, exclude=[name])


def test_rows_named_by_an_id_are_not_counted():
    text = V2 + "first_row = 1\n[scope]\nid = 'key'\nexclude = ['b']\n" + STEP
    assert np.flatnonzero(run(text).imputed["y"]).tolist() == [4]


@pytest.mark.parametrize(
    ("name", "spelled"),
    [
        ("rents", "rents"),
        ("rents?", "`rents?`"),
        ("class", "`class`"),
        ("donor", "`donor`"),
        ("ﬂat", "`ﬂat`"),
        ("a\tb", "column('a\\tb')"),
        ("", "column('')"),
    ],
)
def test_comments_mark_a_guessed_skip_pattern_and_a_column_that_was_left(name, spelled):
    rents = np.arange(60) % 2
    rent = np.where(rents & (np.arange(60) > 1), np.arange(60) % 7, np.nan)
    data = pd.DataFrame({name: rents, "rent": rent, "empty": np.nan})
    bk.complete(data, **QUICK).write_job("job.toml")
    text = Path("job.toml").read_text("utf-8")
    assert tomllib.loads(text)["step"][0]["where"].startswith(f"{spelled} ")
    assert [line[:5] for line in text.splitlines() if line.endswith("# a guess")] == ["where"]
    assert "# No step: empty " in text
