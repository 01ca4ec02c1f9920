"""The `glmmvb` command."""

import gzip
import io
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from results.example_fits import E, data_of, example, quietly

import glmmvb
from glmmvb import DataError
from glmmvb.cli import main
from glmmvb.families import FAMILIES
from glmmvb.sources import chunks
from glmmvb.sources.tables import read_table

TESTS = Path(__file__).parent
FIT = ["fit", E, "visits.csv", "--family", "poisson"]
PREDICT = ["predict", "fit.zip", "visits.csv"]


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    data_of("E").to_csv(folder / "visits.csv", index=False)
    example("E").save(folder / "fit.zip")
    return folder


@pytest.fixture(autouse=True)
def _folder(inputs, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path, dirs_exist_ok=True))


@pytest.fixture
def run(capsys):
    def output(*arguments):
        status, (out, err) = main(arguments), capsys.readouterr()
        assert status == 0, err
        return out

    return output


@pytest.fixture
def small_chunks(monkeypatch):
    for name, value in (("CHUNK_BYTES", 1500), ("SAMPLE_BYTES", 100), ("CHUNK_ROWS", 50)):
        monkeypatch.setattr(chunks, name, value)


@pytest.mark.parametrize(
    ("option", "cure"), [("--REML=FALSE", "Leave it out"), ("--groups=id", "go in the formula")]
)
def test_options_of_other_packages_say_what_to_write(option, cure, capsys):
    assert main([*FIT, option]) == 2
    assert cure in capsys.readouterr().err


def test_example(run):
    assert run("example", "epilepsy") == f"{example('slopes').summary()}\n"
    assert "groups:  hospital, 12" in run("example", "bristol", "--simulated")


def test_fit_in_each_format(run):
    summary = example("E").summary(level=0.9, exponentiate=True)
    expected = {
        "text": f"{summary}\n",
        "markdown": summary.to_markdown(),
        "html": summary.to_html(standalone=True),
        "latex": summary.to_latex(standalone=True),
    }
    for name, report in expected.items():
        assert run(*FIT, "--format", name, "--level", "0.9", "--exponentiate") == report


def test_json(run):
    record, fit = json.loads(run(*FIT, "--format", "json")), example("E")
    assert_frame_equal(pd.DataFrame(record["posterior"]).T, fit.posterior())
    assert (record["nobs"], record["ngroups"], record["converged"]) == (236, {"id": 59}, True)
    assert [row["unit"] for row in record["divergent"]["id"]] == list(
        fit.conflict().query("p < 0.05")["p"].sort_values().index
    )


def test_options_reach_the_fit(run):
    frame = data_of("E").eval("high = y > 4").assign(w=2, o=0.5)
    frame.to_csv("visits.csv", index=False)
    options = {"link": "probit", "offset": "o", "weights": "w", "method": "ncvmp"}
    words = [word for name, value in options.items() for word in (f"--{name}", value)]
    run(
        "fit",
        "high ~ Base + (1 | id)",
        "visits.csv",
        "--family=binomial",
        *words,
        "--save=a.zip",
        "--save-data",
    )
    expected = quietly("high ~ Base + (1 | id)", frame, "binomial", **options)
    np.testing.assert_allclose(glmmvb.load("a.zip").fitted(), expected.fitted())


def test_a_warning_is_one_line_on_stderr(capsys):
    assert main(["fit", E + " + period", *FIT[2:], "--format", "json"]) == 0
    out, err = capsys.readouterr()
    assert err.startswith("glmmvb: warning: ") and "period" in err and err.count("\n") == 1
    assert json.loads(out)["nobs"] == 236


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("source", ["visits.csv", "visits.parquet"])
@pytest.mark.parametrize("target", [None, "out.csv", "out.parquet"])
def test_predict_in_chunks(source, target, run):
    frame = data_of("E")
    frame.loc[100, "Base"] = np.nan
    frame.to_csv("visits.csv", index=False), frame.to_parquet("visits.parquet")
    options = ["--type", "response", "--interval", "credible", "--level", "0.8", "--keep", "id"]
    out = run("predict", "fit.zip", source, *options, *(["-o", target] if target else []))
    found = pd.read_parquet(target) if target == "out.parquet" else pd.read_csv(target or io.StringIO(out))
    expected = example("E").predict(frame, type="response", interval="credible", level=0.8)
    assert_frame_equal(found, frame[["id"]].join(expected), rtol=1e-9)


def test_predict_writes_a_line_for_every_row(run):
    pd.DataFrame({"Base": [1.0, None], "Trt": 1, "Visit": 0}).to_csv("visits.csv", index=False)
    found = pd.read_csv(io.StringIO(run(*PREDICT, "--re-form", "~0")))["fit"]
    assert found[0] == pytest.approx(example("E").fixef().iloc[:3].sum()) and np.isnan(found[1])


def test_kept_text_stays_as_typed_and_is_not_run(run):
    data_of("E").iloc[:2].assign(note=["=1+1", "007"]).to_csv("visits.csv", index=False)
    assert [line.split(",")[0] for line in run(*PREDICT, "--keep", "note").split()] == [
        "note",
        "'=1+1",
        "007",
    ]


@pytest.mark.usefixtures("small_chunks")
def test_a_late_fault_leaves_no_output_file(capsys, run):
    data_of("E").replace({"id": {59: 99}}).to_csv("visits.csv", index=False)
    assert main([*PREDICT, "-o", "out.csv"]) == 2
    assert "--allow-new-levels" in capsys.readouterr().err
    assert sorted(os.listdir()) == ["fit.zip", "visits.csv"]
    assert len(run(*PREDICT, "--allow-new-levels").split()) == 237


def test_a_missing_unit_column_points_to_the_option(capsys):
    data_of("E").drop(columns="id").to_csv("visits.csv", index=False)
    assert main(PREDICT) == 2
    assert '--re-form "~0"' in capsys.readouterr().err


def _csv(frame, **options):
    return frame.to_csv(index=False, **options)


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize(
    "write",
    [
        lambda frame: _csv(frame).encode(),
        lambda frame: _csv(frame, lineterminator="\r").encode(),
        lambda frame: _csv(frame, lineterminator="\r\n").encode("utf-8-sig"),
        lambda frame: _csv(frame, sep=";", decimal=",").encode("cp1252"),
        lambda frame: _csv(frame, sep="\t").encode("utf-16"),
        lambda frame: gzip.compress(_csv(frame).encode()),
        lambda frame: f"A title\n\n{_csv(frame)}\nSource: a trial\n".encode(),
        lambda frame: _csv(frame.assign(note='two\n"lines", here\nand more')).encode(),
        lambda frame: _csv(frame).replace("plain", '5" nail', 1).encode(),
        lambda frame: _csv(frame.assign(y=frame["y"].where(frame.index % 3 == 0), Base=None)).encode(),
    ],
)
def test_chunks_add_up_to_the_whole_file(write):
    frame = pd.concat([data_of("E")[["y", "Base"]]] * 4, ignore_index=True).assign(note="plain words")
    frame.loc[900, "note"] = "größe"
    with open("large.csv", "wb") as file:
        file.write(write(frame))
    parts = list(chunks.read_chunks("large.csv"))
    assert len(parts) > 3 and sum(map(len, parts)) == len(frame)
    assert_frame_equal(pd.concat(parts), read_table("large.csv"), check_dtype=False)


@pytest.mark.usefixtures("small_chunks")
def test_a_late_chunk_names_the_right_line():
    frame = data_of("E").astype({"Base": object})
    frame.loc[200, "Base"] = "oops"
    frame.to_csv("visits.csv", index=False)
    with pytest.raises(DataError, match="line 202: column 'Base' has 'oops'"):
        list(chunks.read_chunks("visits.csv"))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["fit", "y ~ Vist + (1 | id)", *FIT[2:]], "Did you mean 'Visit'"),
        (["fit", "y ~ (1 | id", *FIT[2:]], "^"),
        (["fit", E, "visit.csv", *FIT[3:]], "visits.csv"),
        (FIT[:3], "--family"),
        ([*FIT[:4], "tweedie"], "Unknown family"),
        ([*FIT, "--format", "pdf"], "invalid choice"),
        ([*FIT, "--level", "95"], "between 0 and 1"),
        ([*FIT, "--threads", "0"], "threads"),
        ([*FIT, "--save", "no/a.zip"], "no folder"),
        ([*FIT, "--save", "./visits.csv"], "overwrite"),
        ([*FIT, "--save-data"], "needs --save"),
        ([*FIT, "--format", "json", "--exponentiate"], "link scale"),
        (["example", "epilepsi"], "epilepsy"),
        (["datasets", "epilepsi"], "epilepsy"),
        (["predict", "visits.csv", "fit.zip"], "visits.csv is not a readable fit"),
        (["predict", "fit.zip", "none.csv"], "none.csv"),
        ([*PREDICT, "--keep", "name"], "no column 'name'"),
        ([*PREDICT, "--keep", "fit"], "cannot be kept"),
        ([*PREDICT, "--interval", "prediction"], "response"),
        ([*PREDICT, "-o", "fit.zip"], "overwrite"),
        ([*PREDICT, "-o", "a.xlsx"], ".csv or .parquet"),
        (["plot"], "invalid choice"),
    ],
)
def test_bad_input_exits_2_with_one_message(arguments, words, capsys):
    before = {name: os.path.getsize(name) for name in os.listdir()}
    assert main(arguments) == 2
    out, err = capsys.readouterr()
    assert out == "" and err.startswith("glmmvb: error: ") and err.count("glmmvb:") == 1 and words in err
    assert {name: os.path.getsize(name) for name in os.listdir()} == before


def test_datasets(run, monkeypatch, tmp_path):
    monkeypatch.setenv("GLMMVB_DATA", str(tmp_path))
    lines = run("datasets").splitlines()
    assert [line.split()[0] for line in lines] == glmmvb.datasets.names()
    assert "bundled" in lines[0] and "to download" in lines[-1]
    assert run("datasets", "bristol").strip() == glmmvb.datasets.describe("bristol").strip()
    loaded = []
    monkeypatch.setattr(glmmvb.datasets, "load", loaded.append)
    run("datasets", "--download")
    assert loaded == glmmvb.datasets.names()


def test_as_a_module_on_an_ascii_terminal():
    data_of("odd names").to_csv("odd.csv", index=False)
    command = [sys.executable, "-m", "glmmvb", "fit", example("odd names").formula, "odd.csv", *FIT[3:]]
    done = subprocess.run(command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert done.returncode == 0 and rb"2nd gr\xf6\xdfe" in done.stdout


def test_a_closed_pipe_is_no_error():
    command = [sys.executable, "-m", "glmmvb", *PREDICT]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b"" and process.wait() == 141


def test_further_formulas(run):
    options = ["--family", "nbinom2", "--ziformula", "~ 1", "--dispformula", "~Trt", "--format", "json"]
    record = json.loads(run("fit", E, "visits.csv", *options))
    assert [record[key] for key in ("family", "ziformula", "dispformula")] == [
        "negative_binomial",
        "~1",
        "~Trt",
    ]
    assert list(record["posterior"])[-3:] == ["disp_(Intercept)", "disp_Trt", "zi_(Intercept)"]


def test_the_help_names_every_family(capsys):
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    assert {family.name for family in FAMILIES} <= set(capsys.readouterr().out.replace(",", " ").split())


def test_predicting_categories_and_zeros(run):
    for name, data, kind in (("ordinal", "wine", "probability"), ("zeros", "owls", "zero")):
        fit, rows = TESTS / "saved" / f"v2_{name}.zip", TESTS / "data" / f"{data}.csv"
        found = pd.read_csv(io.StringIO(run("predict", str(fit), str(rows), "--type", kind)))
        np.testing.assert_allclose(found, pd.DataFrame(glmmvb.load(fit).predict(rows, type=kind)), 1e-6)
