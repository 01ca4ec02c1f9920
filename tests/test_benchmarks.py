"""The benchmark's data and arithmetic. Nothing here is timed."""

import sys
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from benchmarks import __main__ as command
from benchmarks import calibrate, calibration_designs, calibration_report, peers, report, worker, workloads
from benchmarks import calibration_comparison as comparison
from benchmarks.calibration_designs import DESIGNS, Design
from benchmarks.calibration_further import THRESHOLDS, draw_further, is_faithful
from benchmarks.calibration_settings import CONFLICT_SETTINGS, INTERVAL_SETTINGS, Setting
from benchmarks.measure import Effort, Failure, Measurement, _unfinished, measure
from benchmarks.responses import CLASSICAL, FAMILIES
from benchmarks.targets import PEERS, TARGETS, Results, largest_z


@pytest.fixture
def no_real_data(monkeypatch, tmp_path):
    monkeypatch.setenv("GLMMVB_DATA", str(tmp_path))
    monkeypatch.setenv("GLMMVB_EXAMPLES", str(tmp_path))


@pytest.mark.parametrize(
    ("name", "rows", "levels"),
    [
        ("logit_10k", 70_000, {"id": 10_000}),
        ("poisson_25k", 106_215, {"id": 25_245}),
        ("insteval", 73_421, {"s": 2_972, "d": 1_128, "dept": 14}),
    ],
)
def test_a_twin_has_the_size_of_the_real_workload(name, rows, levels, no_real_data):
    workload = workloads.load(name)
    assert workload.twin
    assert (len(workload.data), workload.data[list(levels)].nunique().to_dict()) == (rows, levels)
    pd.testing.assert_frame_equal(workload.data, workloads.load(name).data)


def test_counts_have_the_mean_that_the_generating_values_imply(no_real_data):
    workload = workloads.load("poisson_25k")
    data, truth = workload.data, workload.truth
    eta = truth["(Intercept)"] + sum(truth[name] * data[name] for name in data if name in truth)
    level, slope = truth["sd_(Intercept)|id"], truth["sd_Year|id"] * data["Year"]
    variance = level**2 + 2 * truth["cor_Year.(Intercept)|id"] * level * slope + slope**2
    assert (data["y"] / np.exp(eta + variance / 2)).mean() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(
    ("name", "levels"),
    [
        ("brands", {"user": 4_000, "item": 2_400, "brand": 300}),
        ("districts", {"district": 520, "school": 2_080, "room": 6_240, "year": 8}),
    ],
)
def test_a_gaussian_workload_has_the_spread_that_its_generating_values_imply(name, levels):
    workload = workloads.load(name)
    assert workload.data[list(levels)].nunique().to_dict() == levels
    assert workload.data["y"].var() == pytest.approx(sum(v**2 for v in workload.truth.values()), rel=0.05)
    pd.testing.assert_frame_equal(workload.data, workloads.load(name).data)


def test_zero_inflated_counts_have_the_mean_that_the_generating_values_imply():
    workload = workloads.load("zinb_100k")
    data, truth = workload.data, workload.truth
    kept = special.expit(-truth["zi_(Intercept)"] - truth["zi_x2"] * data["x2"])
    rate = np.exp(truth["(Intercept)"] + truth["x1"] * data["x1"] + truth["sd_(Intercept)|id"] ** 2 / 2)
    ratios = (data["y"] / (kept * rate)).groupby([data["x1"] > 0, data["x2"] > 0]).mean()
    np.testing.assert_allclose(ratios, 1, atol=0.04)


def test_ordered_categories_have_the_shares_that_the_generating_values_imply():
    workload = workloads.load("ordinal_100k")
    data, truth = workload.data, workload.truth
    effects = np.random.default_rng(0).normal(0, truth["sd_(Intercept)|id"], len(data))
    eta = truth["x1"] * data["x1"] + truth["x2"] * data["x2"] + effects
    for k in range(1, 5):
        errors = (data["y"] <= k) - special.expit(truth[f"{k}|{k + 1}"] - eta)
        assert errors.groupby([data["x1"] > 0, data["x2"] > 0]).mean().abs().max() < 0.015


def test_only_lme4_is_asked_to_fit_the_maximal_models():
    for name in ("maximal", "maximal_times"):
        assert set(workloads.load(name).data) == {"subject", "item", "a", "b", "y"}
        assert [peer for peer in PEERS if name in command._ENTRIES[peer]] == ["lme4"]


def test_gpboost_gets_rs_design():
    for name, columns in {
        "brands": set(),
        "epilepsy": {"Base", "Trt", "Base:Trt", "Age", "Visit"},
        "verbagg": {"Anger", "GenderM", "btypescold", "btypeshout", "situself"},
    }.items():
        workload = workloads.load(name)
        design = worker._fixed_design(worker.Model(workload.formula, workload.family, workload.data))
        assert set(design) == columns | {"(Intercept)"}
    assert design["situself"].tolist() == workload.data["situ"].eq("self").tolist()


def measurement(cpu, peak=100.0, slope=0.5):
    estimates = {"x": (slope, 0.1), "sd_(Intercept)|id": (1.1, None)}
    return Measurement(cpu, cpu, 3, peak, peak / 2, estimates, True, "1", gains={"cpu": 1.25, "wall": 2})


def test_the_report_of_a_made_up_run():
    outcomes = {
        "variational": measurement(1, peak=300),
        "default": measurement(3),
        "glmm": measurement(6, peak=700, slope=1.0),
        "GPBoost": measurement(7, peak=600),
        "lme4": Failure("stopped after 75 s", timed_out=True),
    }
    truths = {"logit_1m": {"x": 0.4, "sd_(Intercept)|id": 1.0}}
    text = report.markdown(Results({("logit_1m", who): it for who, it in outcomes.items()}, truths), [])
    rows = [[cell.strip() for cell in line.split("|")[2:-1]] for line in text.splitlines()]
    assert ["CPU time, glmm / variational", "6", "at least 5", "met"] in rows
    assert ["CPU time, glmm / default", "2", "at least 7", "MISSED"] in rows
    assert ["peak memory, variational / leanest peer", "0.5", "at most 1", "met"] in rows
    assert ["CPU seconds of summary beyond those of default", "-", "at most 0.1", "not measured"] in rows
    assert ["1.0 / +10.0%", "1.0 / +10.0%", "6.0 / +10.0% OFF", "1.0 / +10.0%", "stopped after 75 s"] in rows


def test_a_reference_sd_of_zero_has_no_relative_error():
    singular = measurement(1)
    singular.estimates["sd_x|id"] = (0.0, None)
    results = Results(
        {("maximal", "lme4"): singular, ("maximal", "default"): measurement(1)}, {"maximal": {}}
    )
    assert "| maximal | 0.0 / +0.0% | reference |" in report.markdown(results, [])


def test_a_stopped_peer_bounds_its_ratio_by_the_cpu_time_of_its_fit(tmp_path):
    result = tmp_path / "result.json"
    assert _unfinished(result, 122.0) is None
    result.write_text('{"began": 2}')
    stopped = Failure("stopped after 150 s", timed_out=True, cpu=_unfinished(result, 122.0))
    outcomes = {("ordinal_100k", "clmm"): stopped, ("ordinal_100k", "default"): measurement(2)}
    text = report.markdown(Results(outcomes, {"ordinal_100k": {"x": 0.5, "sd_(Intercept)|id": 1.0}}), [])
    assert "| CPU time, clmm / default | 60 | at least 50 | met |" in text


def test_an_absent_estimate_meets_no_target():
    z = largest_z({"a": (1.0, 0.5)}, {"a": 1.0, "b": 2.0})
    assert not any(target.goal.met(z) for target in TARGETS)


def test_a_full_run_measures_what_every_target_needs():
    entered = {(name, who): measurement(1) for who, names in command._ENTRIES.items() for name in names}
    results = Results(entered, {name: {"x": 0.5} for name in workloads.NAMES})
    assert [target.what for target in TARGETS if target.figure(results) is None] == []


@pytest.mark.long
def test_a_drift_in_speed_cancels_between_calls_that_alternate(monkeypatch):
    clock, slowness = [0.0], iter([9, 9, 1, 1, 2, 2, 4, 4])

    def taking(seconds, _):
        clock[0] += seconds * next(slowness)
        return {}, True

    monkeypatch.setattr(
        worker, "time", SimpleNamespace(process_time=lambda: clock[0], perf_counter=lambda: clock[0])
    )
    monkeypatch.setitem(worker.CALLS, "default", worker.Call("glmmvb", partial(taking, 5)))
    found = worker._repeat(worker.Call("glmmvb", partial(taking, 4), against="default"), None, 3, 1000)
    assert found["cpu"] == (4, 8, 16) and found["gains"] == {"cpu": 1.25, "wall": 1.25}
    results = Results({("logit_1m", "update"): measurement(7), ("logit_1m", "default"): measurement(1)})
    assert [target.figure(results) for target in TARGETS if "update" in target.what] == [1.25]


def test_calls_that_alternate_get_the_same_preparation(monkeypatch):
    steps = []

    def noting(name, argument):
        steps.append((name, argument))
        return {}, True

    monkeypatch.setitem(worker.CALLS, "default", worker.Call("glmmvb", partial(noting, "new")))
    call = worker.Call("glmmvb", partial(noting, "update"), partial(noting, "earlier"), against="default")
    worker._repeat(call, "rows", 1, 1000)
    assert steps == [("earlier", "rows"), ("new", "rows"), ("earlier", "rows"), ("update", ({}, True))] * 2


def test_a_contender_that_fails_gives_its_cause(tmp_path):
    failure = measure("absent", sys.executable, workloads.load("epilepsy"), tmp_path, Effort())
    assert failure == Failure("exit status 1: KeyError: 'absent'")


def test_lme4_is_left_out_where_there_is_no_r(monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(peers, "ROOT", tmp_path)
    assert not command.main(["--workloads", "epilepsy", "--peers", "lme4", "--peers-only"])
    assert "lme4 was left out: there is neither an Rscript" in capsys.readouterr().out


def column(data, name):
    return np.ones(len(data)) if name == "(Intercept)" else data[name.split(":")].prod(axis=1).to_numpy()


def units(data, group):
    return data.groupby(group.split(":")).ngroup().to_numpy()


def random_terms(design, data):
    """For each random term with a true SD: the SD, the term's column and each row's unit."""
    for name, sd in design.sds.items():
        if name != "sigma":
            term, group = name.removeprefix("sd_").split("|")
            yield sd, column(data, term), units(data, group)


@pytest.mark.parametrize("design", DESIGNS, ids=lambda design: design.name)
def test_a_design_is_seeded_and_has_a_null_effect_and_a_real_one(design):
    data = design.draw(3)
    pd.testing.assert_frame_equal(data, design.draw(3))
    assert not data["y"].equals(design.draw(4)["y"])
    assert {bool(value) for name, value in design.fixed.items() if name != "(Intercept)"} == {False, True}
    assert design.units == min(unit.max() + 1 for _, _, unit in random_terms(design, data))


@pytest.mark.parametrize("design", [d for d in DESIGNS if d.family == "gaussian"], ids=lambda d: d.name)
def test_a_gaussian_design_has_its_stated_truth(design):
    """The score of each fixed effect and each variance, at the stated values, has a mean of 0."""
    data, count = design.draw(0), 150
    X = np.column_stack([column(data, name) for name in design.fixed])
    terms = [(sd, x[:, None] * np.eye(unit.max() + 1)[unit]) for sd, x, unit in random_terms(design, data)]
    precision = np.linalg.inv(
        design.sds["sigma"] ** 2 * np.eye(len(data)) + sum(sd**2 * Z @ Z.T for sd, Z in terms)
    )
    responses = np.array([design.draw(number)["y"] for number in range(count)])
    weighted = (responses - X @ list(design.fixed.values())) @ precision
    scores = [*(weighted @ X).T, (weighted**2).sum(axis=1) - np.trace(precision)]
    scores += [((weighted @ Z) ** 2).sum(axis=1) - np.sum(Z * (precision @ Z)) for _, Z in terms]
    assert np.max(np.abs(np.mean(scores, axis=1)) / np.std(scores, axis=1)) < 4 / np.sqrt(count)


def test_the_binary_design_has_its_stated_truth():
    design = DESIGNS[-1]
    data = pd.concat([design.draw(number).assign(replicate=number) for number in range(150)])
    X = np.column_stack([column(data, name) for name in design.fixed])
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    eta = (X @ list(design.fixed.values()))[:, None] + design.sds["sd_(Intercept)|g"] * nodes
    chances, weights = 1 / (1 + np.exp(-eta)), weights / weights.sum()
    errors = data["y"].to_numpy() - chances @ weights
    assert np.abs(errors @ X).max() / len(data) < 0.01
    by_cluster = chances.reshape(-1, 15, len(nodes))
    means = by_cluster.sum(axis=1)
    variance = ((by_cluster * (1 - by_cluster)).sum(axis=1) + means**2) @ weights - (means @ weights) ** 2
    assert errors.reshape(-1, 15).sum(axis=1).var() == pytest.approx(variance.mean(), rel=0.06)


def made_up_design(units=30):
    sds = {"sd_(Intercept)|g": 1.0, "sd_x|g": 0}
    return Design(calibration_designs.growth, "", {"x": 1.0, "z": 0}, sds, units)


def made_up_rows(limits, **further):
    rows = [(name, number, *pair) for name, pairs in limits.items() for number, pair in enumerate(pairs)]
    table = pd.DataFrame(rows, columns=["parameter", "replicate", "lower", "upper"])
    return table.assign(refused=False, warned=table["replicate"] == 0, **further)


OURS = made_up_rows(
    {
        "x": [(0.5, 3.5), (-1, 2), (0.5, 3.5), (2, 5)],
        "z": [(-1, 1)] * 3 + [(-3, -1)],
        "sd_(Intercept)|g": [(0.5, 2)] * 2 + [(1.5, 2)] * 2,
        "sd_x|g": [(0.1, 1)] * 4,
    },
    route="chains",
)
LME4 = made_up_rows({"x": [(0.5, 2.5)] * 4 + [(5, 50)], "z": [(-1, 1)] * 5}, singular=True)


def test_the_comparison_of_made_up_intervals():
    compared = [comparison.Comparison.of(made_up_design(), OURS, LME4)]
    assert comparison.fixed_table(compared).splitlines()[-3:] == [
        "| growth | x | 1.0 | 75.0 / 100.0 | 3.00 / 2.00 | 1.50 |  | 75.0 / 100.0 |",
        "| growth | z | 0 | 75.0 / 100.0 | 2.00 / 2.00 | 1.00 | 25.0 / 0.0 |  |",
        "| growth | pooled |  | 75.0 / 100.0 |  |  |  |  |",
    ]
    assert compared[0].sd_coverage().to_dict() == {"sd_(Intercept)|g": 0.5}
    assert comparison.replicate_table(compared).splitlines()[-2:] == [
        "| growth | glmmvb | 4 | 0 | 1 |  | chains 4 |",
        "| growth | lme4 | 4 | 0 | 1 | 4 |  |",
    ]
    low, wide = comparison.misses(compared)
    assert "cover 75.0%" in low and "x is 1.50 times as wide" in wide
    assert comparison.misses([comparison.Comparison.of(made_up_design(units=29), OURS, LME4)]) == [low]


def test_a_refused_data_set_is_not_covered_and_has_no_width():
    bare = pd.DataFrame({"refused": [True], "replicate": 4, "warned": False})
    compared = comparison.Comparison.of(made_up_design(), pd.concat([OURS, bare]), LME4)
    assert compared.fixed()[0].loc["x"].to_dict() == {"coverage": 0.6, "width": 3, "found": 0.6}
    assert compared.width_ratios()["x"] == 1.5


def test_lme4s_rows_alone_are_shown_and_not_judged():
    compared = [comparison.Comparison.of(made_up_design(), None, LME4)]
    assert "| growth | pooled |  | - / 90.0 |" in comparison.fixed_table(compared)
    assert not comparison.misses(compared) and comparison.unmeasured(compared)


def test_calibration_runs_without_r_and_rereads_its_rows(monkeypatch, tmp_path, capsys):
    def covering(design, number):
        return made_up_rows({name: [(v - 1, v + 1)] for name, v in design.fixed.items()}, route="chains")

    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(peers, "ROOT", tmp_path)
    monkeypatch.setattr(calibrate, "default", covering)
    assert calibrate.main(["--only", "growth", "--replicates", "5", "--folder", str(tmp_path)]) == 0
    first = capsys.readouterr()
    assert "lme4 was left out" in first.err and "the widths are not judged" in first.out
    assert "| growth | pooled |  | 100.0 / - |" in first.out and "chains 2" in first.out
    assert [path.name for path in tmp_path.iterdir()] == ["default_growth.csv"]
    assert calibrate.main(["--only", "nothing", "--folder", str(tmp_path)]) == 0
    assert capsys.readouterr().out == first.out


def test_calibration_has_a_setting_for_every_kind_of_response():
    assert {setting.kind for setting in INTERVAL_SETTINGS} == set(FAMILIES)
    assert {setting.kind for setting in CONFLICT_SETTINGS} >= set(FAMILIES) - set(CLASSICAL)
    for settings in (INTERVAL_SETTINGS, CONFLICT_SETTINGS):
        assert len({setting.name for setting in settings}) == len(settings)


def test_each_true_value_of_a_setting_has_its_own_coverage():
    for setting in INTERVAL_SETTINGS:
        rows = pd.DataFrame({"parameter": setting.draw(0).truth.index, "covered": 1.0})
        assert len(calibration_report.coverage(rows)) == len(rows), setting.name


def test_the_priors_of_a_formulas_coefficients_are_on_whitened_columns():
    rng, x = np.random.default_rng(0), np.array([7.0, 13.0])
    draws = [draw_further(rng, "gamma", x, zeros=True, varying=True) for _ in range(1000)]
    logits = special.logit([arguments["zero"] for _, arguments in draws])
    logs = np.log([arguments["dispersion"] for _, arguments in draws])
    truth = pd.DataFrame([values for values, _ in draws])
    np.testing.assert_allclose(truth[["disp_(Intercept)", "disp_x"]] @ np.array([[1, 1], x]), logs)
    for values, law in [
        (logits.mean(axis=1), stats.norm(0, 2.5)),
        (truth["zi_x"] * x.std(), stats.norm(0, 2.5)),
        (np.exp(-logs.mean(axis=1) / 2), stats.expon()),
        (truth["disp_x"] * x.std(), stats.norm()),
    ]:
        assert stats.kstest(values, law.cdf).pvalue > 0.001


def test_data_that_a_fit_would_read_as_another_model_is_drawn_again():
    for number in range(3):
        clusters = Setting("ordinal_probit", 10, 6).draw(number).data.groupby("y")["g"].nunique()
        assert len(clusters) == len(THRESHOLDS) + 1 and clusters.min() > 1
    assert is_faithful("beta", np.array([0, 0.2, 0.9]), np.arange(3))
    assert not is_faithful("beta", np.array([0.2, 1 - 1e-16]), np.arange(2))


def test_the_default_fit_has_an_interval_for_every_true_value():
    design = DESIGNS[0]
    rows = calibrate.run(calibrate.default, design, range(1))
    assert rows["parameter"].tolist() == [*design.fixed, *design.sds]
    assert (rows["lower"] < rows["upper"]).all() and (rows["route"] != "none").all()
