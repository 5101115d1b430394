"""Measure speed and memory beside the peers, and print the tables of docs/performance.md.

    python benchmarks/speed.py            about 25 minutes, half of it KNNImputer
    python benchmarks/speed.py --quick    a hundredth of the rows, to check that it runs

Each case runs in a fresh process, so that memory peaks do not carry over.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import platform
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
import workloads

import bknn_opt as bk


def timed(work: Callable[[], object], repeats: int) -> tuple[float, float]:
    """The median seconds, and the peak gigabytes above what was in use before."""
    process, done, seconds = psutil.Process(), threading.Event(), []
    samples = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.02):
            samples.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    done.set()
    return float(np.median(seconds)), (max(samples) - samples[0]) / 1e9


def ours(workload: str, n: int, repeats: int = 3, **changes: Any) -> tuple[float, float]:
    def run(rows: int) -> Callable[[], object]:
        data, auxiliaries = getattr(workloads, workload)(rows)
        return lambda: bk.impute(data, "y", auxiliaries, **options).data

    options = {"weights": "w", "k": 20, "rng": 1} | changes
    run(min(n, 30_000))()  # loads the kernels
    return timed(run(n), repeats)


def diagnosis(workload: str, n: int) -> tuple[float, float]:
    data, auxiliaries = getattr(workloads, workload)(n)
    str(bk.diagnose(data[:5000], "y", auxiliaries, weights="w", rng=1))
    return timed(lambda: str(bk.diagnose(data, "y", auxiliaries, weights="w", rng=1)), 3)


def bare_tree(n: int) -> tuple[float, float]:
    from scipy.spatial import cKDTree

    data, auxiliaries = workloads.standard(n)
    x, missing = data[auxiliaries].to_numpy(), data["y"].isna().to_numpy()
    z = np.linalg.solve(np.linalg.cholesky(np.cov(x.T)), (x - x.mean(axis=0)).T).T
    donors, recipients = np.ascontiguousarray(z[~missing]), np.ascontiguousarray(z[missing])
    return timed(lambda: cKDTree(donors).query(recipients, 20, workers=-1), 3)


def knn_imputer(workload: str, n: int) -> tuple[float, float]:
    from sklearn.impute import KNNImputer

    data, auxiliaries = getattr(workloads, workload)(n)
    table = pd.get_dummies(data[[*auxiliaries, "y"]]).to_numpy(float)
    return timed(lambda: KNNImputer(n_neighbors=20).fit_transform(table), 1)


def stages(n: int) -> dict[str, float]:

    from bknn_opt._neighbours import Neighbours
    from bknn_opt._probabilities import newton
    from bknn_opt._survey.build import build_survey

    seconds = {}

    def stage(name: str, work: Callable[[], Any]) -> Any:
        start = time.perf_counter()
        result = work()
        seconds[name] = time.perf_counter() - start
        return result

    data, auxiliaries = workloads.standard(n)
    plan = bk.calibrate(data, "y", auxiliaries, weights="w", k=20, rng=1)
    plan.draw(rng=1)
    options = bk.Step("y", auxiliaries, weights="w")
    survey = stage("Checks, encoding and ordering", lambda: build_survey(data, options))
    cells = stage("Neighbours", lambda: Neighbours(survey.active[0].problem, 1).cells(20))
    stage("Newton", lambda: newton.solve(cells))
    result = stage("Cube", lambda: plan.draw(rng=1))
    stage("Completed copy", lambda: result.data)
    return seconds


def solvers(n: int) -> list[str]:
    data, auxiliaries = workloads.standard(n)
    table = bk.cross_check(data, "y", auxiliaries, weights="w", k=20, rng=1)
    return [
        f"{row.seconds:.2g} s, {row.iterations}" + f" ({row.status})" * (row.status != "optimal")
        for row in table.itertuples()
    ] + [f"{table['max_difference'].max():.0e}"]


def commands() -> tuple[float, float, float]:
    """Seconds for --help, for the first impute with an empty kernel cache, and for later ones."""
    with tempfile.TemporaryDirectory() as folder:

        def bknn(arguments: str) -> Callable[[], object]:
            line = [sys.executable, "-m", "bknn_opt", *arguments.split()]
            variables = os.environ | {"NUMBA_CACHE_DIR": folder}
            return lambda: subprocess.run(
                line, cwd=folder, env=variables, check=True, capture_output=True
            )

        bknn("example mu.csv")()
        impute = bknn("impute mu.csv --target RMT85 --aux P85,P75,CS82 -o out.csv --seed 1")
        return timed(bknn("--help"), 5)[0], timed(impute, 1)[0], timed(impute, 5)[0]


def fresh(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    print(f"measuring {function.__name__} {arguments} {keywords}", file=sys.stderr)
    quiet = {"initializer": warnings.simplefilter, "initargs": ("ignore", bk.BknnWarning)}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), **quiet) as pool:
        return pool.submit(function, *arguments, **keywords).result()


def show(header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    header = list(header)
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def against_targets(n: int) -> list[list[str]]:
    rows = []

    def at_most(
        name: str, value: float, other: float, what: str, limit: float, unit: str = "s"
    ) -> None:
        target, met = f"at most {limit:g} × {what}", value <= limit * other
        measured = f"{value:.3g} {unit} against {other:.3g} {unit}: {value / other:.2f} ×"
        rows.append([name, target, measured, "met" if met else "**missed**"])

    def faster(name: str, seconds: float, workload: str, factor: int) -> None:
        peer = fresh(knn_imputer, workload, n // 10)[0]
        measured = f"{seconds:.2g} s against {peer:.3g} s: {peer / seconds:.0f} × faster"
        met = "met" if peer >= factor * seconds else "**missed**"
        rows.append([name, f"{factor} × faster than `KNNImputer`", measured, met])

    def below(name: str, value: float, limit: float, unit: str = "s") -> None:
        met = "met" if value <= limit else "**missed**"
        rows.append([name, f"{limit:g} {unit}", f"{value:.3g} {unit}", met])

    large, small, relax = f"{n:,} rows", f"{n // 10:,} rows", {"on_infeasible": "relax"}
    base, memory = fresh(ours, "standard", n)
    at_most(large, base, fresh(bare_tree, n)[0], "a bare `cKDTree` search", 1)
    below(f"{large}, memory above the input", memory, 1, "GB")
    one_class = fresh(ours, "standard", n // 10, 9)[0]
    faster(small, one_class, "standard", 300)
    at_most(f'{large}, `k="auto"`', fresh(ours, "standard", n, k="auto")[0], base, "k = 20", 1)
    seconds, peak = fresh(ours, "standard", 10 * n)
    at_most(f"{10 * n:,} rows", seconds, base, large, 13)
    at_most(f"{10 * n:,} rows, memory", peak, memory, large, 11, "GB")
    seconds = fresh(ours, "classes", n // 10, classes="c", selection="cube", **relax)[0]
    at_most(f"{small} in {n // 500:,} classes, cube, relaxed", seconds, one_class, "one class", 5)
    faster(f"{small}, 60 encoded columns", fresh(ours, "wide", n // 10, **relax)[0], "wide", 10)
    seconds = fresh(ours, "categorical", n, **relax)[0]
    at_most(f"{large}, three categories", seconds, base, "standard", 1)
    for rule in ("donor.u < 0.5", "donor.u < u + 0.01", "(donor.u + u) % 1 < 0.5"):
        seconds = fresh(ours, "with_lottery", n, rules=rule, **relax)[0]
        at_most(f"{large}, rule `{rule}`", seconds, base, "standard", 3)
    for name, workload in (("feasible", "standard"), ("infeasible, with remedies", "infeasible")):
        below(f"Diagnosing {small}, {name}", fresh(diagnosis, workload, n // 10)[0], 5)
    help_, first, later = commands()
    below("`bknn --help`", help_, 0.3)
    below("`bknn impute` on MU284", later, 2.5)
    below("Compilation in the first run", first - later, 20)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    n = 10_000 if parser.parse_args().quick else 1_000_000
    info = Path("/proc/cpuinfo")
    names = [s for s in info.read_text().splitlines() if "model name" in s] if info.exists() else []
    processor = names[0].partition(": ")[2] if names else platform.processor()
    print(f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    show(["Workload", "Target", "Measured", ""], against_targets(n))
    sizes = (n // 10, n, 10 * n)
    found = [fresh(stages, size) for size in sizes]
    show(
        ["Stage", *(f"{size:,} rows" for size in sizes)],
        ([name, *(f"{each[name]:.2g} s" for each in found)] for name in found[0]),
    )
    show(
        ["Rows", "Newton", "Raking", "cvxpy", "Largest difference in ψ"],
        ([f"{size:,}", *fresh(solvers, size)] for size in (300, 1000, 3000, 30_000) if size < n),
    )


if __name__ == "__main__":
    main()
