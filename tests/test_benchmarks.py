"""The benchmark's data and arithmetic. Nothing here is timed."""

import sys
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from benchmarks import __main__ as command
from benchmarks import peers, report, worker, workloads
from benchmarks.measure import Effort, Failure, Measurement, measure
from benchmarks.targets import TARGETS, Results, largest_z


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


def test_gpboost_gets_rs_design():
    for name, columns in {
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
    assert ["CPU time, glmm / default", "2", "at least 3", "MISSED"] in rows
    assert ["peak memory, variational / leanest peer", "0.5", "at most 1", "met"] in rows
    assert ["CPU time, default / summary", "-", "at least 1", "not measured"] in rows
    assert ["1.0 / +10.0%", "1.0 / +10.0%", "6.0 / +10.0% OFF", "1.0 / +10.0%", "stopped after 75 s"] in rows


def test_an_absent_estimate_meets_no_target():
    z = largest_z({"a": (1.0, 0.5)}, {"a": 1.0, "b": 2.0})
    assert not any(target.goal.met(z) for target in TARGETS)


def test_a_full_run_measures_what_every_target_needs():
    entered = {(name, who): measurement(1) for who, names in command._ENTRIES.items() for name in names}
    results = Results(entered, {name: {"x": 0.5} for name in workloads.NAMES})
    assert [target.what for target in TARGETS if target.figure(results) is None] == []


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
