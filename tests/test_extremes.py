"""Wild values, unusual tables and unusual machines."""

import os
import signal
import subprocess
import sys
import threading

import numpy as np
import oracles
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import bknn_opt as bk
from bknn_opt._compute.interruptible import interruptibly


@pytest.mark.parametrize("q", [1, 2])
@pytest.mark.parametrize(
    "wild", [[1e12], [-1e9], [1e90], [1e20, 1e12, 1e12], [1e12, 1e8, 1e5]], ids=str
)
def test_wild_values_change_neither_the_neighbours_nor_the_balance(wild, q):
    data, names = oracles.random_survey(0, 200, q)
    expected = oracles.nearest(data, names, 5)
    extra = pd.DataFrame({"x0": wild}).assign(x1=data[names[-1]].mean(), w=1.0, y=0.0)
    both = pd.concat([data, extra[data.columns]], ignore_index=True)
    plan = bk.calibrate(both, "y", names, weights="w", k=5, rng=1)
    assert {j: set(i) for j, i in oracles.lists_of(plan).items()} == {
        j: set(i) for j, i in expected.items()
    }
    np.testing.assert_allclose(oracles.weighted_gap(both, names, plan.probabilities), 0, atol=1e-6)
    assert "Far from all other values of x0" in plan.summary()
    assert np.isfinite(plan.draw(rng=1).estimate()["se"][0])


def test_a_wild_recipient_is_the_culprit():
    data, names = oracles.random_survey(0, 200, 2)
    data.loc[row := data["y"].isna().idxmax(), "x0"] = 1e12
    diagnosis = bk.diagnose(data, "y", names, rng=1)
    assert diagnosis.culprits["recipient"][0] == row
    assert {"exclude": [row]} in [remedy.options for remedy in diagnosis.remedies]


def test_heavy_tails_and_rare_ones_are_not_wild():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x0": rng.lognormal(0, 4, 500), "x1": np.arange(500) == 7})
    data["x2"] = np.append(np.where(rng.random(499) < 0.7, 0, rng.lognormal(13, 1, 499)), 1)
    data["y"] = np.where(np.arange(500) % 5 == 1, np.nan, 1.0)
    assert "Far from" not in bk.calibrate(data, "y", ["x0", "x1", "x2"], balance_on=[]).summary()


@pytest.mark.filterwarnings("ignore::bknn_opt.BknnWarning")
@pytest.mark.parametrize("rows", [[0, 28], [27, 28]])
def test_wild_values_in_a_small_class_do_not_stall_the_solver(rows):
    for seed in range(20):
        data, names = oracles.random_survey(seed, 30, 2)
        data["y"] = data["x1"].mask(data.index < 8)
        data.loc[rows, "x0"] = [1e12, 2e12]
        assert (
            bk.impute(data, "y", names, on_infeasible="relax", selection="cube").imputed.sum()["y"]
            == 8
        )


@pytest.mark.parametrize("form", [pl.from_pandas, pa.Table.from_pandas])
def test_a_table_that_speaks_arrow_gives_the_same_donors(mu, form):
    mu["size"] = pd.Categorical(np.where(mu["P85"] > 15, "large", "small"))
    mu["name"], mu["long"] = mu["REG"].map("r{}".format), mu["RMT85"] + 2**60
    options = {"target": "long", "auxiliaries": ["P85", "size", "name"], "k": 20, "rng": 1}
    found, expected = bk.impute(form(mu), **options), bk.impute(mu, **options)
    assert found.data["long"].tolist() == expected.data["long"].tolist()


def test_another_kind_of_table_is_named():
    with pytest.raises(bk.InputError, match=r"such as a polars DataFrame, not numpy\.ndarray"):
        bk.impute(np.ones((3, 2)), 0, 1)


def test_big_endian_numbers_and_arrow_string_views_are_ordinary_columns(mu):
    mu = mu.astype({"RMT85": float}).assign(name=mu["REG"].map("r{}".format))
    odd = mu.astype({"P85": ">i8", "RMT85": ">f8", "w": ">f8", "LABEL": ">i4"})
    odd["name"] = pd.arrays.ArrowExtensionArray(pa.array(mu["name"].tolist(), pa.string_view()))
    options = {"weights": "w", "id": "LABEL", "rules": "name != 'r1' or P85 > 0", "k": 20, "rng": 1}
    found, expected = (bk.impute(d, "RMT85", ["P85", "name"], **options) for d in (odd, mu))
    assert found.data["RMT85"].tolist() == expected.data["RMT85"].tolist()


def test_kernels_run_without_a_folder_for_their_cache():
    script = """
from numba.core import caching
def refuse(self):
    raise PermissionError
caching._CacheLocator.ensure_cache_path = refuse
import numpy as np
from bknn_opt._compute.small import independent_columns
print(independent_columns(np.ones((2, 2))))
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout.strip() == "[0]", run.stderr
    assert run.stderr.count("NUMBA_CACHE_DIR") == 1


def test_ctrl_c_does_not_wait_for_cvxpy(mu, monkeypatch):
    from cvxpy.reductions.solvers.solving_chain import SolvingChain

    released, returned = threading.Event(), []

    def deaf_solver(*_, **__):
        assert threading.current_thread() is not threading.main_thread()
        os.kill(os.getpid(), signal.SIGINT)
        returned.append(released.wait(60))

    monkeypatch.setattr(SolvingChain, "solve_via_data", deaf_solver)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        bk.calibrate(mu, "RMT85", "P85", k=5, solver="cvxpy")
    signal.signal(signal.SIGINT, before)
    assert not returned
    released.set()


def test_a_solvers_error_crosses_from_its_thread():
    with pytest.raises(ZeroDivisionError):
        interruptibly(lambda: 1 / 0)
