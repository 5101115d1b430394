import json
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest
from forms import FORMS
from oracles import MU_AUX
from panels import ONCE_DEAD, complete, panel, with_missing

import bknn_opt as bk

MU = ["--target", "RMT85", "--aux", "P85,P75,CS82", "--id", "LABEL"]


def files():
    return sorted(path.name for path in Path().iterdir())


@pytest.fixture
def example(bknn):
    bknn("example", "mu.csv")
    return "mu.csv"


def test_the_example_is_imputed_as_the_library_does_it(bknn, example):
    printed = bknn("impute", example, *MU, "--seed", 4, "-o", "out.csv", "--donors", "d.csv").stdout
    expected = bk.impute(bk.datasets.example(), "RMT85", MU_AUX, id="LABEL", rng=4)
    out, source = pd.read_csv("out.csv"), pd.read_csv(example)
    assert list(out) == [*source, "RMT85_imputed", "donor"]
    assert out["RMT85"].tolist() == expected.data["RMT85"].tolist()
    assert out["RMT85_imputed"].tolist() == source["RMT85"].isna().tolist()
    assert out["donor"].dropna().tolist() == pd.read_csv("d.csv")["donor"].tolist()
    assert out["donor"].dropna().tolist() == expected.donors["donor"].tolist()
    for part in ("85 of 284 rows", f"k = {expected.plan.k}", "standardised gap", "Seed: 4"):
        assert part in printed


def test_a_panel_is_completed_as_the_library_does_it_and_its_job_repeats_it(bknn):
    data = with_missing(panel(0, 40), ["y", "age", "status"])
    data.to_csv("panel.csv", index=False)
    flags = ["--groups", "PERSON", "--time", "year", "--rule", ONCE_DEAD, "--seed", 1]
    first = bknn("complete", "panel.csv", *flags, "-o", "a.csv", "--write-job", "job.toml").stdout
    assert "age moves by 1 with year" in first
    expected = complete(pd.read_csv("panel.csv"), groups="person", time="year", rules=[ONCE_DEAD])
    pd.testing.assert_frame_equal(pd.read_csv("a.csv")[list(data)], expected.data)

    again = ["complete", "panel.csv", "--job", "job.toml", "--estimate", "mean"]
    assert "clusters are the groups of 'person'" in bknn(*again, "-o", "b.csv").stdout
    assert Path("a.csv").read_bytes() == Path("b.csv").read_bytes()
    assert "clusters are" not in bknn(*again, "--clusters", "", "-o", "c.csv").stdout


def test_the_printed_seed_reproduces_the_file(bknn, example):
    seed = json.loads(bknn("impute", example, *MU, "-o", "a.csv", "--json").stdout)["seed"]
    bknn("impute", example, *MU, "-o", "b.csv", "--seed", seed)
    assert Path("a.csv").read_bytes() == Path("b.csv").read_bytes()


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_one_table_gives_the_same_donors(bknn, tmp_path, form):
    data, _ = oracles.random_survey(0, 160, 2)
    data = (
        (data * [1000, 1, 1, 1000])
        .round(2)
        .assign(
            town=np.resize(["Zürich", "Genève", "Bern"], 160),
            part=np.arange(160) // 80,
            nr=range(1, 161),
        )
    )
    options = {"weights": "w", "classes": "part", "id": "nr", "k": 12, "selection": "cube"}
    expected = bk.impute(data, "y", ["x0", "x1", "town"], rules="y > x1", rng=5, **options)
    path, flags = FORMS[form](data, tmp_path)
    flags += [word for name, value in options.items() for word in (f"--{name}", value)]
    out = f"out{path.suffix}"
    bknn("impute", path, "--target", "y", "--aux", "x0,x1,town", "--rule", "y > x1", "--seed", 5,
         "-o", out, "--donors", "donors.csv", *flags)  # fmt: skip
    assert pd.read_csv("donors.csv")["donor"].tolist() == expected.donors["donor"].tolist()
    assert Path(out).exists()


def test_cells_that_were_not_imputed_keep_their_spelling(bknn):
    lines = [
        "id;x;y;note",
        "007;1,50;10,0;=1+1",
        "008;2,50;;NA",
        "009;3,50;10,0;",
        "010;9,5;2,250;x",
    ]
    Path("in.csv").write_text("\n".join(lines) + "\n")
    printed = bknn("impute", "in.csv", "--target", "Y", "--aux", "x", "--id", "id", "-o", "out.csv",
                   "--selection", "cube").stdout  # fmt: skip
    out = Path("out.csv").read_text().splitlines()
    assert [out[i] for i in (1, 3, 4)] == [f"{lines[i]};0;" for i in (1, 3, 4)]
    assert out[2] in ("008;2,50;10,0;NA;1;007", "008;2,50;10,0;NA;1;009")
    assert "--decimal" in printed


@pytest.mark.parametrize(
    "extra",
    [[], ["--rule", "donor.P85 < P85", "--rule", "RMT85 > 0"], ["--classes", "REG", "--k", "3"],
     ["--balance-on", "P85,SS82", "--exclude", "16"]],
    ids=str,
)  # fmt: skip
@pytest.mark.parametrize("flag", [[], ["--infeasible"]], ids=str)
def test_each_remedy_works_when_added_to_the_command(bknn, flag, extra):
    bknn("example", "in.csv", *flag)
    base = ["in.csv", *MU, *extra]
    if not flag and (not extra or "--balance-on" in extra):
        assert json.loads(bknn("diagnose", *base, "--json").stdout)["feasible"]
        return
    found = json.loads(bknn("diagnose", *base, "--json", status=3).stdout)
    assert not found["feasible"]
    assert found["remedies"]
    for remedy in found["remedies"]:
        bknn("impute", *base, "-o", "out.csv", "--selection", "cube", *shlex.split(remedy["flags"]))


def test_an_infeasible_run_writes_the_diagnosis_and_no_data(bknn):
    bknn("example", "in.csv", "--infeasible")
    result = bknn("impute", "in.csv", *MU, "-o", "out.csv", "--report", "why.html", status=3)
    assert "--balance-on CS82" in result.stderr
    assert files() == ["in.csv", "why.html"]
    assert "no k can work" in Path("why.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--aux", "P58"], "P85"),
        (["--k", "many"], "--k takes a whole number or auto"),
        (["--rule", "RMT85 <= P58"], "^^^"),
        (["--rule", "RMT85 <"], "cannot be read"),
        (["--solver", "magic"], "--solver cannot be"),
        (["--seed", "-3"], "--seed must be"),
        (["--na=-8,-7"], "Repeat --na"),
        (["--merge", "1,2"], "--merge cannot be used without classes"),
        (["--report", "data.csv"], "It takes .html"),
        (["--exclude", "9999"], "do not exist"),
        (["--strata", "REG"], "need --estimate"),
        (["--estimate", "total", "--strata", "LABEL"], "only one row"),
        (["--donors", "out.csv"], "same file as --output"),
        (["--donors", "mu.csv"], "same file as the input"),
        (["--report", "nowhere/page.html"], "no folder"),
        (["-o", "mu.csv"], "--overwrite-input"),
        (["-o", "out.sas7bdat"], "xpt"),
    ],
    ids=str,
)
def test_bad_input_gives_one_message_and_no_output(bknn, example, extra, message):
    before = Path(example).read_bytes()
    result = bknn("impute", example, *MU, "-o", "out.csv", *extra, status=2)
    assert result.stderr.count("Error:") == 1
    assert message in result.stderr
    assert files() == [example]
    assert Path(example).read_bytes() == before


@pytest.mark.usefixtures("no_solver_works")
def test_a_stall_of_every_solver_exits_with_one(bknn):
    Path("in.csv").write_text("x,y\n0,1\n1,2\n10,3\n11,4\n0,\n10,\n")
    arguments = ["--target", "y", "--aux", "x", "--solver", "raking", "-o", "out.csv"]
    assert "proves nothing" in bknn("impute", "in.csv", *arguments, status=1).stderr


def test_files_are_replaced_only_on_request(bknn, example):
    assert "--force" in bknn("example", example, status=2).stderr
    bknn("impute", example, *MU, "-o", example, "--overwrite-input")
    assert pd.read_csv(example)["RMT85"].notna().all()


def test_the_input_is_not_replaced_if_that_would_lose_something(bknn, example):
    text = "Wave 3, do not circulate\n\n" + Path(example).read_text()
    Path(example).write_text(text)
    result = bknn("impute", example, *MU, "-o", example, "--overwrite-input", status=2)
    assert "above the header" in result.stderr
    assert Path(example).read_text() == text


@pytest.mark.parametrize("codes", [[-99], [-8, -7], [99998, 99999]], ids=str)
def test_codes_for_missing_are_pointed_out_even_when_they_make_it_infeasible(bknn, codes):
    data = bk.datasets.example(infeasible=True)
    data.loc[: len(codes) - 1, "P85"] = codes
    data.to_csv("in.csv", index=False)
    arguments = ["-o", "out.csv", "--report", "why.html", "--json"]
    result = bknn("impute", "in.csv", *MU, *arguments, status=3)
    for shown in (result.stderr, result.stdout, Path("why.html").read_text(encoding="utf-8")):
        assert all(f"--na P85={code}" in shown for code in codes)


def test_a_column_of_codes_does_not_settle_what_a_point_means(bknn):
    Path("in.csv").write_text("nace;x;y\n47.11;1;1.440\n10.5;2;\n47.11;3;695\n")
    base = ["impute", "in.csv", "--target", "y", "--aux", "x", "-o", "out.csv"]
    assert "--decimal" in bknn(*base, status=2).stderr
    assert bk.read("in.csv", decimal=",", columns=["y"])["y"][0] == 1440


def test_the_flags_offered_for_stray_words_work_as_printed(bknn):
    values = ["Don't know", "Refused", *range(10)]
    pd.DataFrame({"net pay": values, "x": [3, 5, *range(10)]}).to_csv("in.csv", index=False)
    base = ["impute", "in.csv", "--target", "net pay", "--aux", "x", "-o", "out.csv"]
    offered = bknn(*base, status=2).stderr.partition("or give ")[2].partition(" if that")[0]
    assert "in 2 of 12 rows" in bknn(*base, *shlex.split(offered)).stdout


def test_ctrl_c_after_some_files_are_written_leaves_none(bknn, example, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    Path("out.csv").write_text("earlier result")
    monkeypatch.setattr(bk.report, "write", interrupt)
    bknn(
        "impute",
        example,
        *MU,
        "-o",
        "out.csv",
        "--donors",
        "d.csv",
        "--report",
        "r.html",
        status=130,
    )
    assert files() == [example, "out.csv"]
    assert Path("out.csv").read_text() == "earlier result"


def test_estimates_and_exports(bknn, example):
    design = [
        "--estimate",
        "total",
        "--strata",
        "REG",
        "--linearised",
        "z.csv",
        "--fractional",
        "f.csv",
    ]
    found = json.loads(bknn("impute", example, *MU, "-o", "out.csv", "--json", *design).stdout)
    (row,) = found["estimates"]
    assert row["estimate"] == pd.read_csv("out.csv")["RMT85"].sum()
    strata = pd.read_csv("z.csv").groupby("REG")["z_RMT85"]
    assert row["se"] == pytest.approx(np.sqrt((strata.size() * strata.var()).sum()))
    assert pd.read_csv("f.csv")["fractional_weight"].sum() == pytest.approx(284)
    assert "naive_se" in bknn("impute", example, *MU, "-o", "out.csv", *design).stdout


def test_the_studies_write_their_tables_and_plots(bknn, example):
    bknn("study", "paper", "--replicates", 3, "--imputations", 3, "-o", "paper.csv")
    assert len(pd.read_csv("paper.csv")) == 48
    printed = bknn("study", "rounding", example, *MU, "--k", "5,auto", "--class-sizes", "all,20",
                   "--tolerances", "0.05", "--draws", 4, "--work-limit", 0.1, "-o", "table.xlsx",
                   "--plot", "plot.png", "--all-plots", "all.pdf").stdout  # fmt: skip
    assert len(pd.read_excel("table.xlsx")) == 24
    assert Path("plot.png").read_bytes().startswith(b"\x89PNG")
    assert Path("all.pdf").read_bytes().startswith(b"%PDF")
    assert "k = 5, classes of 20 recipients" in printed


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "bknn_opt", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "pandas", "numba"}
