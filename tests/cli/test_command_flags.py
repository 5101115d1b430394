"""How the command reads its flags, names its files, and lays out what it prints and writes."""

import json
import re
import signal
import sys
import tomllib
import warnings
from pathlib import Path

import pandas as pd
import pytest

import bknn_opt as bk
from bknn_opt._cli import main

# Each recipient has a twin, which is its nearest donor and balances it exactly.
SURVEY = """key,x,w,g,y
a,1,1,u,10
b,1,1,u,
c,4,2,v,40
d,4,2,v,
e,9,1,u,90
f,6,2,v,60
"""
IMPUTE = ["impute", "in.csv", "--target", "y", "--aux", "x", "--k", 1, "-o", "out.csv"]
COMPLETE = ["complete", "in.csv", "--k", 1, "--on-infeasible", "knn", "--ignore", "key"]
JOB = """version = 1
seed = 3
sweeps = 2
[[step]]
target = "Y"
auxiliaries = ["x"]
k = 1
"""


@pytest.fixture(autouse=True)
def files(bknn):
    Path("in.csv").write_text(SURVEY)
    Path("job.toml").write_text(JOB)


def lines(name):
    return Path(name).read_text().splitlines()


def test_the_version_is_printed_and_signals_end_the_run_like_ctrl_c(monkeypatch, capsys):
    handlers = {}
    monkeypatch.setattr(sys, "argv", ["bknn", "--version"])
    monkeypatch.setattr(signal, "signal", handlers.__setitem__)
    ignoring = {signal.SIGHUP: signal.SIG_IGN, signal.SIGTERM: signal.SIG_DFL}
    monkeypatch.setattr(signal, "getsignal", ignoring.get)
    with pytest.raises(SystemExit) as ended:
        main()
    assert ended.value.code == 0
    assert capsys.readouterr().out == f"bknn {bk.__version__}\n"
    assert handlers == {signal.SIGTERM: signal.default_int_handler}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*IMPUTE, "--k", "1.5"], "--k takes a whole number or auto, not '1.5'."),
        ([*IMPUTE, "--max-k", 0, "--max-uses", 0], "- --max-uses must be a whole number"),
        ([*IMPUTE, "--by", "g"], "Flags such as --by need --estimate"),
        ([*IMPUTE, "--estimate", "mean", "--q", 0.5], "--q needs --estimate quantile."),
        ([*IMPUTE, "--estimate", "mean", "--over", "x"], "--over needs --estimate ratio."),
        ([*IMPUTE, "--estimate", "quantile", "--q", "half"], "--q takes a number, not 'half'."),
        ([*IMPUTE, "--aux", "none", "--estimate", "ratio"], "--over is needed for the statistic"),
        (
            [*IMPUTE, "--aux", "none", "--estimate", "median", "--linearised", "z.csv"],
            "no linearised",
        ),
        ([*IMPUTE, "--where", "nope > 1"], "This where condition cannot be used"),
        (["study", "rounding", *IMPUTE[1:], "--class-sizes", f"all,{10**9 + 1}"], "takes at most"),
        ([*IMPUTE, "--report", "r.pdf"], "--report cannot write r.pdf. It takes .html, .htm."),
        ([*IMPUTE, "--donors", "out.csv"], "--donors names out.csv, the same file as --output."),
        ([*IMPUTE, "--donors", "in.csv", "--overwrite-input"], "the same file as the input."),
        ([*IMPUTE, "--donors", "no/d.csv"], "Cannot write no/d.csv: there is no folder no."),
        ([*IMPUTE, "--skip-code", "-8", "--id", "y_skipped"], "only marks skipped cells"),
        ([*IMPUTE, "--skip-code", "key=a", "--id", "key"], "cannot act on 'key', which names"),
        ([*COMPLETE, "--ledger", "in.csv", "--overwrite-input"], "the same file as the input."),
        ([*COMPLETE, "--write-job", "j.txt"], "It takes .toml."),
        ([*COMPLETE, "--by", "g"], "Flags such as --by need --estimate"),
        ([*COMPLETE, "--applies", "y"], "--applies takes 'COLUMN: CONDITION', not 'y'."),
        ([*COMPLETE, "--applies", "no pe: x > 1"], "There is no column 'no pe'."),
        ([*COMPLETE, "-o", "in.csv"], "in.csv is the input file."),
        (["complete", "in.csv", "--job", "job.toml", "--k", "auto"], "--k cannot be given with"),
        (["complete", "in.csv", "--job", "job.toml", "--ignore", "g"], "--ignore cannot be given"),
        (["complete", "in.csv", "--job", "job.toml", "--rule", "y > 1"], "--rule cannot be given"),
    ],
)
def test_flags_that_cannot_be_followed_are_refused_and_nothing_is_written(bknn, arguments, message):
    assert message in bknn(*arguments, status=2).output
    assert sorted(path.name for path in Path().iterdir()) == ["in.csv", "job.toml"]


@pytest.mark.parametrize(
    ("source", "output"),
    [
        ("in.csv", "in_completed.csv"),
        ("wave.3.txt", "wave.3_completed.txt"),
        ("in.TSV.gz", "in_completed.TSV.gz"),
        ("survey", "survey_completed.csv"),
    ],
)
def test_complete_names_its_output_after_the_input_and_replaces_nothing(bknn, source, output):
    Path(output).touch()
    assert f"{output} exists. Name the output with -o" in bknn("complete", source, status=2).output


def test_complete_replaces_its_input_only_if_nothing_is_lost(bknn):
    replacing = [*COMPLETE, "-o", "in.csv", "--overwrite-input"]
    Path("in.csv").write_text("Title\n" + SURVEY)
    assert "would lose 1 line above the header" in bknn(*replacing, status=2).output
    Path("in.csv").write_text(SURVEY.replace("\nc", "\n\nc"))
    bknn(*replacing)
    assert pd.read_csv("in.csv")["y_imputed"].tolist() == [0, 1, 0, 1, 0, 0]


def test_lists_add_up_and_an_empty_value_clears_them(bknn):
    cleared = ["--exclude", "a", "--exclude", " ", "--weights", "", "--rule", "y < 0", "--rule", ""]
    cleared += ["--na", 10, "--na", "", "--rule", "donor.x in [1, 4]", "--level", 0.9]
    cleared += ["--escape-formulas", "--escape-formulas"]
    result = bknn(*IMPUTE, "--id", "KEY", *cleared, "--exclude", 'e , "d",', "--exclude", "f")
    assert lines("out.csv")[2:5] == ["b,1,1,u,10,1,a", "c,4,2,v,40,0,", "d,4,2,v,,0,"]
    assert "takes one value" not in result.output


def test_new_columns_get_free_names_and_donors_count_from_one(bknn):
    Path("in.csv").write_text(SURVEY.replace("key", "Donor").replace(",g,", ",y_imputed,"))
    printed = bknn(*IMPUTE, "--donors", "d.csv").stdout.splitlines()
    assert lines("out.csv")[0] == "Donor,x,w,y_imputed,y,y_imputed_2,donor_2"
    assert lines("out.csv")[4] == "d,4,2,v,40,1,3"
    assert printed[0] == "Read 6 rows and 5 columns"
    assert printed[-3:] == [
        "Wrote out.csv, d.csv",
        "Note: the input has a column y_imputed, so the new one is y_imputed_2",
        "Note: the input has a column donor, so the new one is donor_2",
    ]


@pytest.mark.parametrize(("first", "donor"), [("0", 0), ("00", "00"), ("1" * 16, "1" * 16)])
def test_identifiers_are_numbers_only_if_that_loses_nothing(bknn, first, donor):
    Path("in.csv").write_text(f"key,x,y\n{first},1,5\n2,1,\n")
    bknn(*IMPUTE, "--id", "key", "--na", 2, "--donors", "d.parquet")
    assert pd.read_parquet("d.parquet")["donor"].tolist() == [donor]


def test_several_statistics_share_a_table_and_suffix_their_linearised_values(bknn):
    flags = ["--estimate", "total,ratio,total", "--over", "X", "--weights", "w", "--id", "key"]
    files = ["--strata", "G", "--estimates", "e.csv", "--linearised", "z.csv"]
    printed = bknn(*IMPUTE, *flags, *files).stdout
    estimates = pd.read_csv("e.csv")
    assert estimates["statistic"].tolist() == ["total", "ratio"]
    assert estimates["estimate"].tolist() == pytest.approx([390, 10])
    assert list(estimates).index("over") < list(estimates).index("estimate")
    assert lines("z.csv")[0] == "row,key,w,g,x,z_y_total,z_y_ratio"
    header = next(line for line in printed.splitlines() if line.startswith("statistic"))
    assert "level" not in header
    assert "NaN" not in printed


def test_complete_writes_every_table_that_it_is_asked_for(bknn):
    files = ["--ledger", "l.csv", "--estimates", "e.csv", "--linearised", "z.csv"]
    result = bknn("complete", "in.csv", "--job", "job.toml", "--estimate", "total", *files)
    assert "Wrote in_completed.csv, l.csv, z.csv, e.csv\n" in result.stdout
    assert pd.read_csv("e.csv")["estimate"].tolist() == pytest.approx([250])
    assert pd.read_csv("z.csv")["row"].tolist() == [1, 2, 3, 4, 5, 6]
    assert list(pd.read_csv("z.csv")) == ["row", "z_y"]
    assert "row" not in pd.read_csv("l.csv")
    assert pd.read_csv("l.csv")[["recipient", "donor"]].to_numpy().tolist() == [[2, 1], [4, 3]]


@pytest.mark.parametrize(
    ("flags", "seed", "sweeps"), [([], 3, 2), (["--seed", 0, "--sweeps", 1, "--jobs", 1], 0, 1)]
)
def test_only_the_seed_sweeps_and_workers_override_a_job(bknn, flags, seed, sweeps):
    printed = json.loads(bknn("complete", "in.csv", "--job", "job.toml", "--json", *flags).stdout)
    assert (printed["seed"], printed["sweeps"]) == (seed, sweeps)


def test_a_written_job_keeps_the_flags_for_reading_and_the_skip_pattern(bknn):
    Path("in.csv").write_text(SURVEY.replace(",y\n", ",y: pay\n"))
    reading = ["--skip-rows", 0, "--na", "-9", "--categorical", "g,w"]
    tuning = ["--applies", "y: pay: x < 3", "--k", "AUTO"]
    bknn(*COMPLETE, *reading, "--columns", "Y: PAY", *tuning, "--write-job", "j.toml")
    job = tomllib.loads(Path("j.toml").read_text())
    assert job["read"] == {"skip_rows": 0, "na": ["-9"], "categorical": ["g", "w"]}
    assert [(step["target"], step["where"]) for step in job["step"]] == [("y: pay", "x < 3")]


def test_a_column_in_doubt_is_left_alone_unless_it_is_needed(bknn):
    Path("in.csv").write_text(SURVEY.replace("e,9,1", "e,9,dk"))
    printed = json.loads(bknn(*COMPLETE, "--json").stdout)
    (doubt,) = printed["doubts"]
    assert doubt.startswith("w is left as it is, and predicts nothing. Column 'w'")
    assert "predicts nothing. Column" not in bknn(*COMPLETE, "--ignore", "w", "-o", "o.csv").stdout
    assert "'dk' in line 6" in bknn(*COMPLETE, "--columns", "w", "-o", "o.csv", status=2).output


@pytest.mark.parametrize(
    ("flags", "design"),
    [
        (["--fpc", "N"], {"fpc": "n"}),
        (
            [
                "--replicates",
                "R?,w",
                "--replicate-method",
                "jkn",
                "--replicate-scale",
                "0.5,0.5,0.25",
            ],
            {
                "replicates": ["r1", "r2", "w"],
                "replicate_method": "jkn",
                "replicate_scale": [0.5, 0.5, 0.25],
            },
        ),
    ],
)
def test_the_design_reaches_the_estimates(bknn, flags, design):
    data = pd.read_csv("in.csv").assign(n=12, r1=[2, 1, 1, 1, 0, 1], r2=[0, 1, 1, 2, 1, 1])
    data.to_csv("in.csv", index=False)
    printed = json.loads(bknn(*IMPUTE, "--estimate", "mean", "--json", *flags).stdout)
    with warnings.catch_warnings(record=True) as caveats:
        result = bk.impute(data, "y", "x", k=1)
        warnings.simplefilter("always")
        expected = result.estimate("mean", **design)
    assert printed["estimates"][0]["se"] == pytest.approx(expected["se"][0])
    assert printed["notes"] == [str(caveat.message) for caveat in caveats]


def test_a_job_says_how_to_read_and_a_flag_overrides_it(bknn):
    Path("in.csv").write_text(SURVEY.replace("b,1,1,u,", "b,1,1,u,-9").replace("e,9,1", "e,9,dk"))
    scope = "version = 2\nfirst_row = 1\nscope = {exclude = [6]}\nread = {na = -9, sep = ';'}"
    Path("job.toml").write_text(JOB.replace("version = 1", scope))
    result = bknn("complete", "in.csv", "--job", "job.toml", "--sep", ",", "--write-job", "j.toml")
    assert lines("in_completed.csv")[2] == "b,1,1,u,10,1"
    assert "Wrote in_completed.csv, j.toml" in result.stdout
    assert "predicts nothing" not in result.stdout


def test_complete_fills_only_the_chosen_columns_and_never_predicts_from_replicates(bknn):
    data = pd.read_csv("in.csv").assign(other=[1, 2, 3, 4, 5, None], alt=[2, 1, 1, 1, 0, 1])
    data.assign(y_imputed=0).to_csv("in.csv", index=False)
    design = ["--estimate", "total", "--replicates", "alt,w", "--replicate-method", "jk1"]
    printed = bknn(*COMPLETE, "--columns", "y", "--applies", "y:", *design, "--write-job", "j.toml")
    (step,) = tomllib.loads(Path("j.toml").read_text())["step"]
    assert step["target"] == "y"
    assert {"x", "alt", "w"} & set(step["auxiliaries"]) == {"x"}
    assert "so the new one is y_imputed_2" in printed.stdout


def test_one_class_out_of_balance_makes_the_run_not_feasible(bknn):
    Path("in.csv").write_text(SURVEY.replace("d,4", "d,3").replace(",w,", ",weight,"))
    flags = ["--classes", "g", "--on-infeasible", "relax", "--fractional", "f.csv", "--json"]
    printed = json.loads(bknn(*IMPUTE, *flags, "--weights", "x").stdout)
    assert printed["feasible"] is False
    assert printed["notes"][0].startswith("--fractional: only the columns in use")
    assert not any("'weight'" in warning["message"] for warning in printed["warnings"])


def test_levels_are_printed_and_the_notes_of_each_table_name_its_flag(bknn):
    Path("in.csv").write_text("x,y,t\n1,5,=a\n1,,\n2,6,b\n")
    printed = bknn(*IMPUTE, "--target", "t", "--estimate", "total", "--estimates", "e.csv").stdout
    assert re.search(r"target +level", printed)
    assert "Warning: --estimates: level: text that starts with =" in printed


def test_deduced_parts_are_marked_after_those_that_have_a_donor(bknn):
    # The second row could donate too, so it lies further from the third than the first does.
    Path("in.csv").write_text("x,total,y,b,c\n1,6,1,2,3\n5,9,4,4,\n1,9,,,3\n")
    bknn(*IMPUTE, "--target", "b,c", "--parts-of", "total", "--on-infeasible", "knn")
    assert lines("out.csv") == [
        "x,total,y,b,c,y_imputed,b_imputed,c_imputed,donor",
        "1,6,1,2,3,0,0,0,",
        "5,9,4,4,1,0,0,1,",
        "1,9,2,4,3,1,1,0,1",
    ]
