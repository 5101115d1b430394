"""What holds for every configuration, checked from the data and the public tables alone."""

import pickle
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from configurations import OVER_TIME, PARTS, RELATIONS, RULES

import bknn_opt as bk


def check(configuration):
    """Run it and say how it ended: "answered", "infeasible" or "refused"."""
    data, before = configuration.data, configuration.data.copy()
    checker = {"impute": check_impute, "diagnose": check_diagnose, "complete": check_complete}
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", bk.BknnWarning)
        outcome = checker[configuration.function](data, configuration.options)
    pd.testing.assert_frame_equal(data, before)
    return outcome


def check_impute(data, options):
    try:
        result = bk.impute(data, **options)
    except bk.InputError as error:
        return refused(error, data, options)
    except bk.InfeasibleError as error:
        if options["on_infeasible"] != "raise":
            check_someone_is_unserved(error.diagnosis, options)
        check_remedy(error.diagnosis, data, options)
        return "infeasible"
    check_imputation(result, data, options)
    check_review(result, data)
    check_remedy(result, data, options)
    return "answered"


def check_diagnose(data, options):
    try:
        diagnosis = bk.diagnose(data, **options)
    except bk.InputError as error:
        return refused(error, data, options)
    assert diagnosis.summary().startswith("Feasible") == diagnosis.feasible
    for table in ("conflicts", "ranges", "direction", "culprits", "gaps", "strain"):
        assert isinstance(getattr(diagnosis, table), pd.DataFrame)
    strict = options | {"on_infeasible": "raise"}
    if diagnosis.feasible:
        statuses = bk.calibrate(data, **strict).classes["status"]
        assert statuses.isin(["feasible", "overall", "complete"]).all()
        check_remedy(diagnosis, data, options)
        return "answered"
    if options["rng"] % 4 == 0:  # the error seeks every remedy again, which is slow
        with pytest.raises(bk.InfeasibleError):
            bk.calibrate(data, **strict)
    check_remedy(diagnosis, data, options)
    return "infeasible"


def check_complete(data, options):
    if "steps" in options:
        options = options | {"steps": [bk.Step(**step) for step in options["steps"]]}
    try:
        done = bk.complete(data, **options)
    except bk.InputError as error:
        return refused(error, data, options)
    except bk.InfeasibleError as error:
        assert options["on_infeasible"] == "raise"
        assert not error.diagnosis.feasible
        return "infeasible"
    check_cells(done, data)
    check_review(done, data)
    ledger = done.ledger
    check_steps(done, ledger, done.data, options)
    check_groups(done, data, options)
    if "groups" in options:
        assert pickle.loads(pickle.dumps(done)).data.equals(done.data)
    check_relations(done, data, options)
    check_empty_cells(done, data, options)
    if "worth" in options.get("applies", ()):
        check_filter(done, data)
    assert done.summary().startswith(f"Filled {len(ledger):,} cell")
    with tempfile.TemporaryDirectory() as folder:
        done.write_job(job := Path(folder, "job.toml"))
        again = bk.complete(data, job=job)
    pd.testing.assert_frame_equal(again.data, done.data)
    pd.testing.assert_frame_equal(again.ledger, ledger)
    if "profit" in set(ledger["column"]):
        assert np.isfinite(done.estimate("total", columns="profit")["estimate"]).all()
    if len(names := [name for name in ("y", "amount", "kind") if name in set(ledger["column"])]):
        labels = data.loc[in_scope(data, options), options.get("groups", [])[:1]]
        clusters = [] if (labels.nunique() == 1).any() else None
        table = done.estimate("mean", columns=names[:1], clusters=clusters)
        assert np.isfinite(table["estimate"]).all()
        repeated = again.estimate("mean", columns=names[:1], clusters=clusters)
        pd.testing.assert_frame_equal(repeated, table)
    if options["rng"] % 3 == 0:  # it takes as long again
        check_apply(done, data, options)
    return "answered"


def check_apply(done, data, options):
    """A third of the rows come back as new ones, and get values that the first table observed."""
    new = data[::3]
    try:
        applied = done.apply(new)
    except bk.InfeasibleError:
        assert any(step.on_infeasible == "raise" for step in done.steps)
        return
    filled = new.isna() & applied.data.notna()
    pd.testing.assert_frame_equal(applied.data.mask(filled), new)
    ledger = applied.ledger
    assert len(ledger) == filled.sum().sum()
    for name, cells in ledger[ledger["how"] == "copied"].groupby("column"):
        given = applied.data[name].iloc[cells["recipient_row"]].to_numpy()
        assert (given == data[name].iloc[cells["donor_row"]].to_numpy()).all()
    stacked = ledger.assign(donor_row=ledger["donor_row"] + len(new))
    both = pd.concat([applied.data, done.data], ignore_index=True)
    check_steps(applied, stacked, both, options, exclude=())
    assert applied.summary()


def check_steps(done, ledger, completed, options, **changes):
    """A fixed column has one donor for a whole group, whose class and rules are one member's."""
    is_fixed = ledger["column"].isin(fixed_columns(done).index)
    plain = ledger[~is_fixed]
    check_rules(plain[plain["how"] != "shared"], completed, options.get("rules", ()))
    for number, step in enumerate(done.steps, 1):
        keywords = step.keywords() | changes
        check_donors(plain[plain["step"] == number], completed, keywords)
        of_groups = ledger[is_fixed & (ledger["step"] == number)]
        check_donors(of_groups, completed, keywords | {"classes": None, "max_uses": None})


def fixed_columns(done):
    found = done.structure.query("kind in ['constant', 'fixed step']")
    return found.set_axis([names[0] for names in found["columns"]])


def check_groups(done, data, options):
    """Fixed columns stay so, and a record that breaks a rule between waves is named."""
    completed = done.data[in_scope(data, options | {"where": None})]
    inside = in_scope(data, options)[completed.index]
    names = completed[options["id"]] if options.get("id") else completed.index.to_series()
    for name, found in fixed_columns(done).iterrows():
        assert not found["broken"]
        rest = completed[~names.isin(found["exception_rows"]) & data[name].notna()[completed.index]]
        if name in ("rent", "years") and "person" in data:
            base = completed[name] - (2 * completed["wave"] if name == "years" else 0)
            agreeing = inside & (
                completed["person"].isin(rest["person"]) | (not found["exceptions"])
            )
            by_wave = found["rule"].endswith("and wave")
            unit = [completed[each] for each in (["household", "wave"] if by_wave else ["person"])]
            assert (base[agreeing].groupby(unit).nunique() <= 1).all()
    if "time" not in options:
        return
    before = completed.sort_values("wave").groupby("person").shift().loc[completed.index]
    structure = done.structure.set_index("rule")
    for rule in (rule for rule in options["rules"] if rule in OVER_TIME):
        found = structure.loc[rule]
        known = completed[list(found["columns"])].notna().all(axis=1)
        breaking = names[~OVER_TIME[rule](completed, before) & known & inside]
        assert set(breaking) <= {*found["exception_rows"], *found["broken_rows"]}, rule
    if "applies" in options:
        assert not done.imputed["y"][completed.index][before["status"] == "dead"].any()


def refused(error, data, options):
    """An error about the input names a column or an option."""
    names = [*data.columns, *options]
    assert any(str(name) in str(error) for name in names), error
    return "refused"


def check_someone_is_unserved(diagnosis, options):
    """A class has too few donors by itself, or several have too few between them."""
    if not {"no_donor", "cap_too_low"} & set(diagnosis.classes["verdict"]):
        assert options.get("min_donors")
        assert f"together: max_uses = {options['max_uses']} is too low" in diagnosis.summary()


def check_review(result, data):
    """The tables name filled cells, and there is a warning for each target that is strained."""
    cells = set(result.ledger[["column", "recipient_row"]].itertuples(index=False))
    for cell in result.influential.itertuples():
        assert (cell.target, cell.recipient_row) in cells
        value = float(result.data[cell.target].iloc[cell.recipient_row])
        assert cell.value == pytest.approx(value)
        assert abs(cell.share) <= 1 + 1e-9
    assert set(result.strain[["target", "row"]].itertuples(index=False)) <= cells
    warned = [each for each in result.warnings if isinstance(each, bk.StrainWarning)]
    assert bool(warned) == bool(len(result.strain))


def check_remedy(found, data, options):
    """One of the remedies, by turns, must give a valid imputation."""
    if remedies := found.remedies:
        remedy = remedies[options["rng"] % len(remedies)]
        changed = {"selection": "cube"} | options | remedy.options
        check_imputation(bk.impute(data, **changed), data, changed)


def in_scope(data, options):
    rows = pd.Series(True, data.index)
    if options.get("where"):
        rows &= data.eval(options["where"], engine="python").astype(bool)
    names = data[options["id"]] if options.get("id") else data.index.to_series()
    return rows & ~names.isin(options.get("exclude", ()))


def check_imputation(result, data, options):
    check_cells(result, data, options.get("scale_by"))
    scope, targets = in_scope(data, options), options["target"]
    assert result.data.loc[scope, targets].notna().all(axis=None)
    assert not result.imputed[~scope].any(axis=None)
    check_donors(result.ledger, result.data, options)
    check_rules(result.ledger, result.data, options.get("rules", ()))
    check_probabilities(result, options)
    if not {"scale_by", "parts_of", "unit"} & set(options):
        check_balance(result, data, options)
    if "unit" in options:
        assert (result.data[scope].groupby("household")["rent"].nunique() == 1).all()
    elif data[targets[0]].dtype == float and len(result.ledger):
        weights = data["w"] if "weights" in options else 1
        table = result.estimate("total").set_index("target")
        total = (result.data[targets[0]] * weights)[scope].sum()
        np.testing.assert_allclose(table.loc[targets[0], "estimate"], total, atol=1e-7)
    assert result.summary()


def check_cells(result, data, scale_by="size"):
    """Observed cells stay, and the ledger holds each filled cell once, with its source."""
    filled = data.isna() & result.data.notna()
    pd.testing.assert_frame_equal(result.data.mask(filled), data)
    assert result.imputed.equals(filled[result.imputed.columns])
    ledger = result.ledger
    assert len(ledger) == filled.sum().sum()
    for (name, how), cells in ledger.groupby(["column", "how"]):
        rows, donors = cells["recipient_row"], cells["donor_row"]
        assert rows.is_unique
        assert filled[name].iloc[rows].all()
        given, theirs = result.data[name].iloc[rows].to_numpy(), data[name].iloc[donors].to_numpy()
        if how in ("copied", "shared"):
            assert (given == theirs).all()
        elif how == "scaled":
            size = data[scale_by].to_numpy()
            np.testing.assert_allclose(given, theirs * size[rows] / size[donors], atol=0.5 + 1e-9)
        elif how == "adjusted":
            assert (given != theirs).all()
        elif how == "deduced" and not shares_out(result):
            assert (donors == -1).all()
        else:
            records = result.data.iloc[rows].dropna(subset=PARTS)
            assert (records[PARTS].sum(axis=1) == records["turnover"]).all()
            assert (given >= 0).all()


def shares_out(result):
    """Here, only `parts_of` deduces anything in a single imputation."""
    return isinstance(result, bk.Imputation) or any(step.parts_of for step in result.steps)


def check_relations(done, data, options):
    """A record that breaks a declared rule is named, and its observed values go to no other."""
    structure = done.structure.set_index("rule")
    names = data[options["id"]] if options.get("id") else data.index.to_series()
    for rule in (rule for rule in options.get("rules", ()) if rule in RELATIONS):
        found = structure.loc[rule]
        records = done.data[in_scope(data, options)].dropna(subset=list(found["columns"]))
        breaking = set(names[records.index[~RELATIONS[rule](records)]])
        assert breaking <= {*found["exception_rows"], *found["broken_rows"]}, rule
        if found["exceptions"] or found["broken"]:
            assert any(isinstance(each, bk.RuleWarning) for each in done.warnings)
        if " and " not in rule and "<= services <=" not in rule:
            given = done.ledger[done.ledger["column"].isin(found["columns"])]
            assert not given["donor"].isin(found["exception_rows"]).any()


def check_donors(ledger, completed, options):
    """Donors are in scope and in the recipient's class, and keep to the cap."""
    cells = ledger[~ledger["how"].isin(["deduced", "shared"])]
    rows, donors = cells["recipient_row"].to_numpy(), cells["donor_row"].to_numpy()
    scope = in_scope(completed, {**options, "where": None}).to_numpy()
    assert scope[rows].all()
    assert scope[donors].all()
    if options.get("classes") and not options.get("min_donors") and not options.get("merge"):
        labels = completed[list(options["classes"])].fillna(-1).to_numpy()
        assert (labels[rows] == labels[donors]).all()
    if options.get("max_uses") and len(cells):
        record = completed["household"].to_numpy() if "unit" in options else np.arange(len(scope))
        assert (
            pd.Series(record[rows]).groupby(record[donors]).nunique().max() <= options["max_uses"]
        )


def check_rules(ledger, completed, rules):
    for rule in (rule for rule in rules if rule in RULES):
        columns, holds = RULES[rule]
        cells = ledger[ledger["how"] != "deduced"]
        cells = cells[cells["column"].isin(columns)] if columns else cells
        row, donor = (
            completed.iloc[cells[places]].reset_index(drop=True)
            for places in ("recipient_row", "donor_row")
        )
        assert holds(row, donor).all(), rule


def check_probabilities(result, options):
    cells = result.plan.probabilities
    assert (cells["probability"] >= 0).all()
    np.testing.assert_allclose(cells.groupby("recipient_row")["probability"].sum(), 1, atol=1e-9)
    assert (result.donors["probability"] > 0).all()
    if options.get("max_uses") and len(cells):
        assert cells.groupby("donor_row")["probability"].sum().max() <= options["max_uses"] + 1e-6
    classes = result.plan.classes
    assert (classes["std_gap"][classes["status"] == "feasible"] <= 1e-8).all()
    gave_way = classes["status"].isin(["relaxed", "knn"]).any()
    assert gave_way == any(isinstance(each, bk.ImbalanceWarning) for each in result.warnings)
    assert not gave_way or options["on_infeasible"] != "raise"


def check_balance(result, data, options):
    """The reported totals of each numeric auxiliary, summed again from the data."""
    weights = data["w"].to_numpy() if "weights" in options else np.ones(len(data))
    cells, drawn = result.plan.probabilities, result.donors.assign(probability=1.0)
    balanced = result.plan.classes["status"].isin(["feasible", "overall", "complete"]).all()
    for line in result.overall_balance.itertuples():
        if line.variable not in data:
            continue
        x = data[line.variable].to_numpy(float)
        counts = data[line.target].isna().to_numpy() & ~np.isnan(x)

        def total(pairs, side, x=x, counts=counts):
            pairs = pairs[counts[pairs["recipient_row"]]]
            return (weights[pairs["recipient_row"]] * pairs["probability"] * x[pairs[side]]).sum()

        found = total(drawn, "recipient_row"), total(cells, "donor_row"), total(drawn, "donor_row")
        rounding = 1e-9 * weights.sum() * np.nanmax(np.abs(x))
        np.testing.assert_allclose([line.wanted, line.expected, line.achieved], found, 0, rounding)
        if balanced:
            # A column that others determine is balanced through them, to 1e-5 of its spread.
            slack = 1e-4 * weights[counts].sum() * (np.nanmax(x) - np.nanmin(x))
            assert abs(found[1] - found[0]) <= slack + rounding


def check_empty_cells(done, data, options):
    """A cell stays empty only if its question did not apply, or with a warning."""
    said = " ".join(str(each) for each in done.warnings)
    targets = {name: step for step in done.steps for name in step.target}
    for name in data.columns[data.isna().any()]:
        rows = in_scope(done.data, options) & done.data[name].isna()
        if f"{name}_skipped" in data:
            rows &= ~data[f"{name}_skipped"]
        if "previous" in options.get("applies", {}).get(name, ""):
            members = done.data[in_scope(data, options | {"where": None})]
            before = members.sort_values("wave").groupby("person")
            alive = before["status"].shift(fill_value="first").isin(["first", "working", "retired"])
            rows &= alive.reindex(rows.index, fill_value=False)
        elif name in targets and targets[name].where:
            rows &= done.data.eval(targets[name].where, engine="python").astype(bool)
        asked_for = name in options.get("columns", data) and name not in options.get("ignore", ())
        if rows.any() and (name in targets or (asked_for and "steps" not in options)):
            assert name in said, f"{name} stays empty without a word"


def check_filter(done, data):
    """Only owners are given a worth, and what was reported settles who is one."""
    owns = done.data["owns"][done.imputed["owns"]]
    assert (done.data["owns"][done.imputed["worth"]] == 1).all()
    assert (owns[data["worth"] > 0] == 1).all()
    if "worth_skipped" in data:
        assert (owns[data["worth_skipped"]] == 0).all()
