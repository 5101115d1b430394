"""The command under odd flags, repeated flags, risky text and failing writes."""

import csv
import json
import os
import signal
from pathlib import Path

import oracles
import pandas as pd
import pytest

from bknn_opt._files import write_frame

MU = ["mu.csv", "--target", "RMT85", "--aux", "P85,P75", "--seed", 1]
IMPUTE = ["impute", *MU, "-o", "out.csv"]
HUGE = "9" * 31
RISKY = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\tx", "\rx"]
HARMLESS = ["-5", "-1.5e-07", "a=b"]


@pytest.fixture
def mu_file(bknn):
    bknn("example", "mu.csv")


def cells(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return {name: rest for name, *rest in zip(*csv.reader(file), strict=True)}


@pytest.mark.parametrize(
    "extra",
    [
        *([flag, "a\nb"] for flag in ("--target", "--aux", "--merge", "--numeric", "--estimate")),
        *([flag, HUGE] for flag in ("--skip-rows", "--label-rows", "--jobs")),
        *([flag, "nan"] for flag in ("--tolerance", "--work-limit", "--k")),
        *([flag, "a\0.csv"] for flag in ("--na", "--where", "--donors", "--encoding")),
        *(["--encoding", name] for name in ("hex", "idna", "undefined", "unicode_escape")),
        *(["-o", path] for path in ("~nobody-at-all/a.csv", "a" * 300 + ".csv", "mu.csv/a.csv")),
        ["--na", "\udcff"],
        ["--estimate", "total", "--level", "nan"],
    ],
    ids=lambda extra: ascii(extra)[:40],
)
def test_odd_values_are_bad_input(bknn, mu_file, extra):
    bknn(*IMPUTE, *extra, status=2)
    assert [path.name for path in Path().iterdir()] == ["mu.csv"]


def test_absurd_sizes_of_a_study_are_refused(bknn, mu_file):
    bknn("study", "rounding", *MU, "--draws", HUGE, status=2)
    bknn("study", "rounding", *MU, "--class-sizes", HUGE, status=2)
    bknn("study", "paper", "--replicates", HUGE, status=2)


@pytest.mark.skipif(os.name == "nt", reason="POSIX pipes and links")
def test_pipes_and_looping_links_are_refused(bknn):
    os.mkfifo("mu.csv")
    assert "not an ordinary file" in bknn(*IMPUTE, status=2).stderr
    Path("out.csv").symlink_to("out.csv")
    assert "out.csv" in bknn(*IMPUTE, status=2).stderr


@pytest.mark.parametrize("both", [["total,mean"], ["total", "--estimate", "mean,total"]], ids=str)
def test_totals_and_means_come_together(bknn, mu_file, both):
    def run(*wanted):
        printed = bknn(*IMPUTE, "--json", "--linearised", "z.csv", "--estimate", *wanted).stdout
        return json.loads(printed)["estimates"], cells("z.csv")

    rows, z = run(*both)
    for row, statistic in zip(rows, ("total", "mean"), strict=True):
        (alone,), z_alone = run(statistic)
        assert "statistic" not in alone
        assert row == {"statistic": statistic} | alone
        assert z[f"z_RMT85_{statistic}"] == z_alone["z_RMT85"]


def test_the_last_condition_counts_with_a_note(bknn, mu_file):
    printed = bknn(*IMPUTE, "--where", "REG == 1", "--where", "REG < 7 and P85 < 40").stderr
    chosen = pd.read_csv("mu.csv").eval("REG < 7 and P85 < 40 and RMT85 != RMT85")
    assert pd.read_csv("out.csv")["RMT85_imputed"].tolist() == chosen.tolist()
    assert "--where takes one value" in printed


def test_a_dropped_repeat_is_pointed_out(bknn, mu_file):
    printed = bknn(*IMPUTE, "--id", "REG", "--id", "LABEL", "--aux", "CS82").stderr
    assert "--id takes one value" in printed
    assert "--aux" not in printed


def test_diagnose_takes_the_solver_and_what_to_do_if_infeasible(bknn, mu_file):
    assert "--solver cannot be" in bknn("diagnose", *MU, "--solver", "x", status=2).stderr
    assert "--on-infeasible can" in bknn("diagnose", *MU, "--on-infeasible", "x", status=2).stderr


@pytest.mark.parametrize("ending", ["xlsx", "parquet", "sav", "csv"])
def test_text_like_a_formula_is_warned_of_or_escaped(bknn, ending):
    ids = RISKY + HARMLESS
    frame = pd.DataFrame({"z": ids, "x": -1.5, "y": [None, *[-2.0] * 8]})
    write_frame(frame, f"in.{ending}")
    run = ["impute", f"in.{ending}", "--target", "y", "--aux", "x", "-o", "out.csv"]
    foreign = ending != "csv"
    assert ("Warning: z: text that starts with =" in bknn(*run).stdout) == foreign
    assert cells("out.csv")["z"] == ids
    assert "Warning: z:" not in bknn(*run, "--escape-formulas").stdout
    assert cells("out.csv")["z"] == ["'" * foreign + text for text in RISKY] + HARMLESS
    assert cells("out.csv")["y"] == ["-2"] * 9


def test_formulas_are_escaped_in_headers_and_in_every_table(bknn):
    frame = pd.DataFrame({"id": ["=a", "=b", "=c", "=d"], "=x": 1, "@y": [None, 2, 3, 4]})
    frame.to_parquet("in.parquet")
    tables = {"-o": "o.csv", "--donors": "d.tsv", "--fractional": "f.csv", "--linearised": "z.csv"}
    flags = [word for pair in tables.items() for word in pair]
    bknn("impute", "in.parquet", "--target", "@y", "--aux", "=x", "--id", "id", *flags,
         "--estimate", "mean", "--escape-formulas")  # fmt: skip
    for path in tables.values():
        text = Path(path).read_text()
        assert text.count("=") == text.count("'=") > 0
    assert list(cells("o.csv")) == ["id", "'=x", "'@y", "'@y_imputed", "donor"]


@pytest.mark.parametrize("ending", ["csv", "csv.gz", "xlsx", "parquet", "sav", "dta", "xpt"])
def test_a_failed_write_names_the_file_and_the_cause(bknn, ending):
    resource = pytest.importorskip("resource")
    bknn("example", f"first.{ending}")  # so that nothing is imported under the limit
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        message = bknn("example", f"out.{ending}", status=2).stderr
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert message.startswith(f"Error: Cannot write out.{ending}: File too large")
    assert [path.name for path in Path().iterdir()] == [f"first.{ending}"]


@pytest.mark.parametrize(
    ("place", "message"),
    [
        ("bknn_opt._files.reading.read_delimited", "while reading mu.csv"),
        ("bknn_opt._files.writing.write_delimited", "while writing out.csv"),
        ("bknn_opt.impute", "Lower --k"),
    ],
)
def test_a_lower_k_is_advised_only_where_it_saves_memory(
    bknn, mu_file, monkeypatch, place, message
):
    def exhausted(*_, **__):
        raise MemoryError

    monkeypatch.setattr(place, exhausted)
    printed = bknn(*IMPUTE, status=1).stderr
    assert message in printed
    assert ("--k" in printed) == ("--k" in message)


@pytest.fixture
def data():
    return oracles.random_survey(0, 150, 2)[0]


def test_added_output_columns_never_overwrite_the_users(data, bknn):
    data.assign(donor="mine", y_imputed="mine too").to_csv("in.csv", index=False)
    printed = bknn("impute", "in.csv", "--target", "y", "--aux", "x0,x1", "-o", "out.csv").stdout
    out = pd.read_csv("out.csv")
    assert list(out)[-4:] == ["donor", "y_imputed", "y_imputed_2", "donor_2"]
    assert set(out["donor"]) == {"mine"}
    assert "the new one is donor_2" in printed
