"""Measure speed and memory beside the peers, and print the tables of docs/performance.md.

    python benchmarks/speed.py            about 12 minutes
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
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
import workloads

import bknn_opt as bk


def timed(work: Callable[[], object], repeats: int) -> tuple[float, float]:
    """The median seconds, and the peak gigabytes above what was in use before."""
    process = psutil.Process()
    done = threading.Event()
    seconds = []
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
    x = data[auxiliaries].to_numpy()
    missing = data["y"].isna().to_numpy()
    z = np.linalg.solve(np.linalg.cholesky(np.cov(x.T)), (x - x.mean(axis=0)).T).T
    donors = np.ascontiguousarray(z[~missing])
    recipients = np.ascontiguousarray(z[missing])
    return timed(lambda: cKDTree(donors).query(recipients, 20, workers=-1), 3)


def knn_imputer(workload: str, n: int) -> tuple[float, float]:
    from sklearn.impute import KNNImputer

    data, auxiliaries = getattr(workloads, workload)(n)
    table = pd.get_dummies(data[[*auxiliaries, "y"]]).to_numpy(float)
    return timed(lambda: KNNImputer(n_neighbors=20).fit_transform(table), 1)


def bare_matching(n: int) -> float:
    from scipy.spatial import cKDTree

    data, auxiliaries = workloads.standard(n)

    def match() -> None:
        x = np.column_stack([np.ones(n), data[auxiliaries]])
        y = data["y"].to_numpy()
        missing = np.isnan(y)
        predicted = x @ np.linalg.lstsq(x[~missing], y[~missing], rcond=None)[0]
        cKDTree(predicted[~missing, None]).query(predicted[missing, None], 5, workers=-1)

    return timed(match, 3)[0]


def csv_to_csv(n: int) -> tuple[float, float]:
    """The command and a pandas script, each from the start of its process."""
    data, auxiliaries = workloads.standard(n)
    codes = pd.DataFrame(np.random.default_rng(0).integers(0, 100, (n, 13))).add_prefix("code")
    ours = (
        f"-m bknn_opt impute in.csv --target y --aux {','.join(auxiliaries)} --weights w -o out.csv"
    )
    theirs = "import pandas; pandas.read_csv('in.csv').to_csv('out.csv', index=False)"
    with tempfile.TemporaryDirectory() as folder:
        data.round(2).join(codes).to_csv(Path(folder, "in.csv"), index=False)
        run = partial(subprocess.run, cwd=folder, check=True, capture_output=True)
        mine, peer = (
            timed(partial(run, [sys.executable, *line]), 3)[0]
            for line in (ours.split(), ["-c", theirs])
        )
    return mine, peer


def wide_csv(n: int, by_us: bool) -> tuple[float, float]:
    block = pd.DataFrame(np.random.default_rng(0).integers(0, 130, (100, 1000))).add_prefix("v")
    read = partial(bk.read, columns=["v1", "v500", "v999"]) if by_us else pd.read_csv
    with tempfile.TemporaryDirectory() as folder:
        block.to_csv(path := Path(folder, "wide.csv"), index=False)
        read(path)
        with path.open("a") as file:
            file.writelines([block.to_csv(index=False, header=False)] * (n // 100 - 1))
        return timed(partial(read, path), 1)


def estimates(n: int) -> list[float]:
    data, auxiliaries = workloads.standard(n)
    plan = bk.calibrate(data.assign(domain=data.index % 1000), "y", auxiliaries, weights="w", k=20)
    return [timed(partial(plan.draw().estimate, by=by), 1)[0] for by in (None, None, "domain")][1:]


def exact_draw() -> float:
    """The slowest of the settings that a rounding study tries on the example by region."""
    given = bk.datasets.example(), "RMT85", ["P85", "P75", "CS82"]
    medians = []
    for k in (10, "auto"):
        plan = bk.calibrate(*given, classes="REG", k=k, on_infeasible="relax", rng=1)
        for tolerance in (0.01, 0.001, 0):
            draw = partial(plan.draw, selection="exact", tolerance=tolerance)
            medians.append(timed(draw, 51)[0])
    return max(medians)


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


def side_by_side(n: int) -> Iterator[list[str]]:
    def row(name: str, value: float, what: str, other: float, unit: str = "s") -> list[str]:
        ratio = f"{value / other:.2f}" if value > other / 50 else f"1/{other / value:.0f}"
        print(name, value, other, file=sys.stderr)
        return [name, f"{value:.3g} {unit}", what, f"{other:.3g} {unit}", ratio]

    large = f"{n:,} rows"
    small = f"{n // 10:,} rows"
    relax = {"on_infeasible": "relax"}
    base, memory = fresh(ours, "standard", n)
    one_class = fresh(ours, "standard", n // 10, 9)[0]
    yield row(large, base, "A bare `cKDTree` search", fresh(bare_tree, n)[0])
    yield row(small, one_class, "`KNNImputer`", fresh(knn_imputer, "standard", n // 10)[0])
    seconds, peak = fresh(ours, "standard", 10 * n, 1)
    yield row(f"{10 * n:,} rows", seconds, large, base)
    yield row(f"{10 * n:,} rows, memory above the input", peak, large, memory, "GB")
    seconds = fresh(ours, "standard", n, k="auto", distance="predictive")[0]
    yield row(
        f"{large}, predictive distance",
        seconds,
        "Least squares and a `cKDTree`",
        fresh(bare_matching, n),
    )
    seconds, peer = fresh(csv_to_csv, n)
    yield row(f"`bknn impute`, CSV to CSV, {large} × 20", seconds, "pandas, read and write", peer)
    (seconds, peak), (peer, most) = (fresh(wide_csv, n // 10, each) for each in (True, False))
    yield row(f"Reading 3 columns of a CSV of {small} × 1,000", seconds, "`pandas.read_csv`", peer)
    yield row("The same, memory", peak, "`pandas.read_csv`", most, "GB")
    by_class = {"classes": "c"} | relax
    auto, cube = (
        fresh(ours, "classes", n // 100, k="auto", selection=each, **by_class)[0]
        for each in ("auto", "cube")
    )
    yield row(
        f'{n // 100:,} rows in classes of 50, `k` and `selection` "auto"', auto, "The cube", cube
    )
    relaxed = fresh(ours, "classes", n // 10, selection="cube", **by_class)[0]
    yield row(f"{small} in classes of 50, cube", relaxed, "One class", one_class)
    seconds = fresh(ours, "classes", n // 10, selection="cube", overall=True, **by_class)[0]
    yield row("The same, `overall=True`", seconds, "Relaxed", relaxed)
    capped = fresh(ours, "standard", n // 10, max_uses=2)[0]
    yield row(f"{small}, `max_uses=2`", capped, "No cap", one_class)
    yield row(f"{large}, `max_uses=2`", fresh(ours, "standard", n, 1, max_uses=2)[0], small, capped)
    for name, workload, options in (
        ('`k="auto"`', "standard", {"k": "auto"}),
        ("three categories", "categorical", relax),
        ("rule `donor.u < u + 0.01`", "with_uniform", {"rules": "donor.u < u + 0.01"} | relax),
        (
            "rule `(donor.u + u) % 1 < 0.5`",
            "with_uniform",
            {"rules": "(donor.u + u) % 1 < 0.5"} | relax,
        ),
    ):
        yield row(f"{large}, {name}", fresh(ours, workload, n, 1, **options)[0], "Standard", base)
    seconds = fresh(ours, "wide", n // 10, 1, **relax)[0]
    yield row(f"{small}, 60 encoded columns", seconds, "5 columns", one_class)
    one, many = fresh(estimates, n)
    yield row(f"A total's standard error, {large}", one, "Imputing", base)
    yield row("The same in 1,000 domains", many, "One", one)


def alone(n: int) -> Iterator[list[str]]:
    for name, workload in (("feasible", "standard"), ("infeasible, with remedies", "infeasible")):
        yield [
            f"Diagnosing {n // 10:,} rows, {name}",
            f"{fresh(diagnosis, workload, n // 10)[0]:.2g} s",
        ]
    yield ["An exact draw in the 8 regions of MU284", f"{fresh(exact_draw):.2g} s"]
    help_, first, later = commands()
    yield ["`bknn --help`", f"{help_:.2g} s"]
    yield ["`bknn impute` on MU284", f"{later:.2g} s"]
    yield ["Compilation in the first run", f"{first - later:.2g} s"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    n = 10_000 if parser.parse_args().quick else 1_000_000
    info = Path("/proc/cpuinfo")
    names = [s for s in info.read_text().splitlines() if "model name" in s] if info.exists() else []
    processor = names[0].partition(": ")[2] if names else platform.processor()
    print(f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    show(["Workload", "Ours", "Beside", "That", "Ratio"], side_by_side(n))
    show(["Task", "Time"], alone(n))
    show(
        ["Rows", "Newton", "Raking", "cvxpy", "Largest difference in ψ"],
        ([f"{size:,}", *fresh(solvers, size)] for size in (300, 1000, 3000, 30_000) if size < n),
    )


if __name__ == "__main__":
    main()
