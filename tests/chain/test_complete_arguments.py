"""Which of the arguments of `complete`, a step and a job prevails."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest

import bknn_opt as bk

pytestmark = pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=80)
    table = pd.DataFrame({"x": x, "a": x + rng.normal(size=80), "b": x + rng.normal(size=80)})
    table.loc[:9, "a"] = np.nan
    table.loc[70:, "b"] = np.nan
    return table.assign(half=np.arange(80) % 2)


def test_sweeps_are_repeated_only_for_several_automatic_steps(data):
    steps = [bk.Step("a", "x"), bk.Step("b", "x")]
    assert bk.complete(data, rng=1).sweeps == 3
    assert bk.complete(data.drop(columns="b"), rng=1).sweeps == 1
    assert bk.complete(data, sweeps=2, rng=1).sweeps == 2
    assert bk.complete(data, steps=steps, on_infeasible="relax", rng=1).sweeps == 1


def test_sweeps_and_seed_prevail_over_those_of_a_job(data, tmp_path):
    first = bk.complete(data, sweeps=2, rng=1)
    first.write_job(job := tmp_path / "job.toml")
    assert bk.complete(data, job=job).data.equals(first.data)
    assert bk.complete(data, job=job, sweeps=1).sweeps == 1
    # A seed of zero is a seed, and not the lack of one.
    other = bk.complete(data, job=job, rng=0)
    assert other.data.equals(bk.complete(data, sweeps=2, rng=0).data)
    assert not other.data.equals(first.data)


@pytest.mark.parametrize("given", [{"columns": "a"}, {"ignore": "b"}, {"applies": {"a": "x > 0"}}])
def test_what_shapes_the_automatic_steps_is_refused_beside_ones_own(data, given):
    with pytest.raises(bk.InputError, match="shape the automatic steps"):
        bk.complete(data, steps=[bk.Step("a", "x")], **given)


@pytest.mark.parametrize("name", ["scale_by", "parts_of", "unit"])
def test_an_option_of_some_columns_is_refused_for_all(data, name):
    with pytest.raises(bk.InputError, match=f"{name} is about some columns only"):
        bk.complete(data, **{name: "half"})


def test_conditions_exclusions_and_rules_add_up_and_a_steps_own_k_prevails(data):
    step = bk.Step("a", "x", k=4, where="half == 0", exclude=[2], rules="donor.x < 1")
    shared = {"k": 9, "where": "x > -0.6", "exclude": [6], "rules": "donor.x > -0.3"}
    done = bk.complete(data, steps=[step], on_infeasible="relax", rng=1, **shared)
    wanted = data.query("a.isna() and half == 0 and x > -0.6").index.difference([2, 6])
    assert done.ledger["recipient"].tolist() == wanted.tolist()
    assert data["x"][done.ledger["donor"]].between(-0.3, 1).all()
    assert done.steps[0].k == 4
    assert set(done.steps[0].rules) == {"donor.x < 1", "donor.x > -0.3"}


def test_the_error_of_a_step_names_that_step(data):
    steps = [bk.Step("a", "x", on_infeasible="relax"), bk.Step("b", "x", rules="donor.x > x")]
    with pytest.raises(bk.InfeasibleError, match=r"^In step 2 \(b\)"):
        bk.complete(data, steps=steps, rng=1)


SHARED = {"k": 9, "classes": "half", "overall": True, "max_uses": 3, "selection": "cube"}


@pytest.mark.parametrize("name", SHARED)
def test_a_step_can_set_a_shared_option_back_to_its_default(data, name, tmp_path):
    default = getattr(bk.Step, name)
    steps = [bk.Step("a", "x", **{name: default}), bk.Step("b", "x")]
    options = SHARED | {"on_infeasible": "relax", "rng": 1}
    done = bk.complete(data, steps=steps, **options)
    plain = bk.Step("a", "x")
    assert getattr(done.steps[0], name) == getattr(plain, name)
    assert getattr(done.steps[1], name) == getattr(plain.but(**SHARED), name)
    assert bk.complete(data, steps=done.steps, **options).steps == done.steps
    done.write_job(job := tmp_path / "job.toml")
    assert bk.complete(data, job=job).data.equals(done.data)
    assert bk.complete(data, job=job, **options).steps == done.steps


@pytest.mark.parametrize("where", [None, "x > -1"])
@pytest.mark.parametrize("second", [None, "w"])
def test_a_step_without_the_shared_weights_gives_no_unweighted_estimate(
    data, where, second, tmp_path
):
    data["w"] = 1 + data.index % 5
    steps = [bk.Step("a", "x", weights=None), bk.Step("b", "x", weights=second)]
    done = bk.complete(data, steps=steps, weights="w", where=where, on_infeasible="relax", rng=1)
    done.write_job(job := tmp_path / "job.toml")
    for each in (done, bk.complete(data, job=job)):
        assert [step.weights for step in each.steps] == [None, second]
        with pytest.raises(bk.InputError, match=r"different weights \('w', none\)"):
            each.estimate()


def test_a_step_without_the_shared_classes_merges_none(data):
    steps = [bk.Step("a", "x", classes=None), bk.Step("b", "x")]
    options = {"classes": "half", "merge": [(0, 1)], "on_infeasible": "relax", "rng": 1}
    done = bk.complete(data, steps=steps, **options)
    assert [len(step.merge) for step in done.steps] == [0, 1]


def test_false_turns_off_an_option_of_every_step_in_a_job(data, tmp_path):
    (job := tmp_path / "job.toml").write_text(
        'version = 1\n[every_step]\nauxiliaries = ["x"]\nmax_uses = 2\nclasses = "half"\n'
        'on_infeasible = "relax"\n[[step]]\ntarget = "a"\nmax_uses = false\nclasses = false\n'
        '[[step]]\ntarget = "b"\n'
    )
    steps = bk.complete(data, job=job, rng=1).steps
    assert [(step.max_uses, step.classes) for step in steps] == [(None, ()), (2, ("half",))]


@pytest.mark.parametrize(
    ("changed", "k"),
    [
        (lambda step: step.but(max_k=50), "auto"),
        (lambda step: bk.Step(**step.keywords()), "auto"),
        (lambda step: pickle.loads(pickle.dumps(step)), "auto"),
        # This passes every option, so it cannot show which were chosen.
        (lambda step: dataclasses.replace(step, max_k=50), 9),
    ],
)
def test_a_copy_of_a_step_names_what_the_step_named(data, changed, k):
    step = changed(bk.Step("a", "x", k="auto"))
    (used,) = bk.complete(data, steps=[step], on_infeasible="relax", rng=1, **SHARED).steps
    assert (used.k, used.classes) == (k, ("half",))
