"""Samples for R's survey package. Run it to make the stored figures again; that needs R."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import hadamard

import bknn_opt as bk

HERE = Path(__file__).parent


def sample(kind):
    data = bk.datasets.mu284()
    if kind == "stratified":
        data = data[data["LABEL"] % 2 == 0].assign(s=data["REG"], c=data["LABEL"])
    else:
        data = data[data["CL"] <= 48].assign(s=(data["CL"] - 1) // 6, c=data["CL"])
    data = data.reset_index(drop=True).assign(w=lambda d: 2 + d["c"] % 3 / 2, N=40)
    data["large"] = (data["P85"] > 15).astype(int)
    data["y"] = data["RMT85"] + data["LABEL"] / 1000
    return pd.concat([data, *(replicates(data, name) for name in METHODS)], axis=1)


def domains():
    """Twenty domains of 50 rows with no ties, where one weight may be 50 times another."""
    row = np.arange(1000)
    weights = (50 ** ((row * row * 31 + row * 7) % 997 / 997) ** 3).round(3)
    return pd.DataFrame({"g": row // 50, "x": row % 7, "y": row * 389 % 1009, "w": weights})


def stratum_sizes(data):
    clusters = data.drop_duplicates("c")
    return clusters["s"].map(clusters["s"].value_counts()).to_numpy()


def replicates(data, method):
    """Half-samples take the odd or the even clusters of each stratum."""
    c, s = pd.factorize(data["c"])[0], pd.factorize(data["s"])[0]
    out, n = c[:, None] == np.arange(c.max() + 1), stratum_sizes(data)
    signs = hadamard(16)[s + 1] * (2 * (c % 2) - 1)[:, None]
    beside = s[:, None] == pd.Series(s).groupby(c).first().to_numpy()
    factors = {
        "jk1": ~out * len(n) / (len(n) - 1),
        "jkn": ~out * np.where(beside, n / (n - 1), 1),
        "brr": 1 + signs,
        "fay": 1 + 0.7 * signs,
        "sdr": 1 + 2**-1.5 * (hadamard(16)[c % 16] - hadamard(16)[(c + 1) % 16]),
        "bootstrap": np.array([0, 0, 0, 1, 1, 2, 3])[
            ((c[:, None] + 3) * np.arange(2, 32) ** 2 // 5) % 7
        ],
    }[method]
    return pd.DataFrame(factors * data[["w"]].to_numpy()).add_prefix(f"{method}_")


METHODS = ("jk1", "jkn", "brr", "fay", "sdr", "bootstrap")

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for kind in ("stratified", "clustered"):
            sample(kind).to_csv(Path(folder, f"{kind}.csv"), index=False)
        domains().to_csv(Path(folder, "domains.csv"), index=False)
        for name in ("figures", "quantiles"):
            command = ["Rscript", HERE / f"{name}.R", HERE / f"{name}.csv"]
            subprocess.run(command, cwd=folder, check=True)
