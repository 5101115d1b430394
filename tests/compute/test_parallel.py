import os
import subprocess
import sys

import joblib
import oracles
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import bknn_opt as bk
from bknn_opt._compute import progress


def python(code, **variables):
    run = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | variables, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    return run


def by_class(n_jobs):
    data, names = oracles.random_survey(0, 1500, 3)
    data["c"] = data.index % 6
    return bk.impute(data, "y", names, classes="c", weights="w", k=9, rng=1, n_jobs=n_jobs).donors


def simulated(n_jobs):
    options = {"replicates": 4, "imputations": 5, "rng": 1, "n_jobs": n_jobs}
    return bk.study.simulate(bk.datasets.mu284(), "RMT85", "CS82", 0.7, **options).table


def test_worker_processes_give_the_serial_result():
    pd.testing.assert_frame_equal(by_class(2), by_class(1), check_exact=True)
    pd.testing.assert_frame_equal(simulated(2), simulated(1), check_exact=True)


def test_a_dask_cluster_gives_the_serial_result():
    serial = by_class(1), simulated(1)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, processes=True, **options) as cluster, Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            remote = by_class(-1), simulated(-1)
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(executed) == 2
    assert sum(executed.values()) >= 3
    for one, other in zip(remote, serial, strict=True):
        pd.testing.assert_frame_equal(one, other, check_exact=True)


def test_the_thread_count_changes_no_bit():
    code = """
import hashlib, numpy as np, pandas as pd, bknn_opt as bk
rng = np.random.default_rng(0)
for n, q in ((40_000, 3), (6000, 14)):
    data = pd.DataFrame(rng.normal(size=(n, q)).round(1))
    data["y"] = data.sum(axis=1).mask(rng.random(n) < 0.3)
    result = bk.impute(data, "y", range(q), k=20, rng=1)
    for table in (result.plan.probabilities, result.donors, result.variance, result.estimate()):
        print(hashlib.sha256(table.select_dtypes("number").to_numpy().tobytes()).hexdigest())
"""
    one, many = (python(code, NUMBA_NUM_THREADS=n, OPENBLAS_NUM_THREADS=n) for n in "15")
    assert one.stdout == many.stdout
    assert len(one.stdout.split()) == 8
    assert one.stderr == ""


@pytest.mark.parametrize(
    "order", ["highspy, ortools.sat.python.cp_model", "ortools.sat.python.cp_model, highspy"]
)
def test_both_copies_of_highs_load_in_either_order(order):
    code = f"""
import {order}, cvxpy
x = cvxpy.Variable()
print(cvxpy.Problem(cvxpy.Minimize(x), [x >= 2]).solve(solver="HIGHS"))
sat = ortools.sat.python.cp_model
print(sat.CpSolver().solve(sat.CpModel()) == sat.OPTIMAL)
"""
    assert python(code).stdout.split() == ["2.0", "True"]


def test_a_plain_imputation_loads_no_optional_solver():
    code = """
import sys, bknn_opt as bk
bk.impute(bk.datasets.example(), "RMT85", ["P85", "CS82"])
slow = ("cvxpy", "ortools", "matplotlib", "sklearn", "scipy.stats")
print([name for name in slow if name in sys.modules])
"""
    assert python(code).stdout.strip() == "[]"


@pytest.mark.parametrize("terminal", [True, False])
def test_long_work_shows_a_bar_on_a_terminal_only(terminal, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", -1)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("TERM", "xterm")
    assert list(progress.track(range(5), 5, "Working")) == list(range(5))
    assert ("Working" in capsys.readouterr().err) == terminal
