import dataclasses
import hashlib
import os
import re
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from glmmvb import datasets
from glmmvb.cli import main
from glmmvb.data import simulate
from glmmvb.datasets import _catalogue, _fetch
from glmmvb.errors import ArgumentError, DataError

SIZES = {
    "epilepsy": (236, 59),
    "bristol": (12, 12),
    "madras": (922, 86),
    "polypharmacy": (3500, 500),
    "skin_cancer": (7081, 1683),
}


def size(data):
    return len(data), data.iloc[:, 0].nunique()


def test_names():
    assert datasets.names() == list(SIZES)


@pytest.mark.parametrize("name", SIZES)
def test_real_data_matches_its_description_and_its_twin(name, load):
    real, twin = load(name), datasets.load(name, simulated=True)
    assert size(real) == SIZES[name]
    assert list(real) == list(_catalogue.ENTRIES[name].columns)
    assert not real.isna().any().any()
    pd.testing.assert_series_equal(real.dtypes[1:], twin.dtypes[1:])


@pytest.mark.parametrize("name", _fetch.SOURCES)
def test_publishers_files_give_the_analysis_ready_tables(name, load):
    data = load(name)
    path = Path(os.environ.get("GLMMVB_EXAMPLES", "")) / f"{name}.csv"
    if not path.is_file():
        pytest.skip(f"put {name}.csv in $GLMMVB_EXAMPLES to compare with it")
    pd.testing.assert_frame_equal(data, pd.read_csv(path))


@pytest.mark.parametrize("name", SIZES)
def test_twin_has_the_size_and_is_marked(name):
    twin = datasets.load(name, simulated=True)
    assert size(twin) == SIZES[name]
    assert list(twin) == list(_catalogue.ENTRIES[name].columns)
    assert twin.iloc[:, 0].str.startswith("sim").all()


def test_the_script_reproduces_the_twins(tmp_path):
    simulate.write_twins(tmp_path)
    for name in SIZES:
        written = pd.read_csv(tmp_path / f"{name}_simulated.csv")
        pd.testing.assert_frame_equal(written, datasets.load(name, simulated=True))


@pytest.mark.parametrize("name", SIZES)
def test_description_gives_the_papers_model(name, reference):
    model = reference("epilepsy_2" if name == "epilepsy" else name)
    assert datasets._paper_model(name) == (model["formula"], model["family"])
    assert model["formula"] in datasets.describe(name)
    assert "\\n" not in repr(datasets.describe(name))


def test_described_codings_hold():
    epilepsy = datasets.load("epilepsy")
    log_age = np.log(epilepsy["age_years"])
    np.testing.assert_allclose(epilepsy["Base"], np.log(epilepsy["baseline"] / 4))
    np.testing.assert_allclose(epilepsy["Age"], log_age - log_age.mean(), atol=1e-12)
    assert datasets.load("bristol").iloc[0].tolist() == [1, 41, 143, "Bristol"]


def test_each_load_is_a_fresh_copy():
    first = datasets.load("bristol")
    first.loc[0, "deaths"] = 0
    assert datasets.load("bristol").loc[0, "deaths"] == 41


def test_unknown_name_gets_a_suggestion():
    with pytest.raises(ArgumentError, match="Did you mean 'epilepsy'"):
        datasets.load("Epilepsi")


@pytest.fixture
def publisher(tmp_path, monkeypatch):
    """A loopback server, and a function that makes some of its files the addresses of "madras"."""
    served, requests = tmp_path / "served", []
    served.mkdir()
    (served / "good").write_bytes(b"id,y\n1,0\n")
    (served / "changed").write_bytes(b"id,y\n1,1\n")

    class Handler(SimpleHTTPRequestHandler):
        def do_GET(self):
            # The name "503-429" gets those answers, and then the good file.
            statuses, asked = re.findall(r"\d{3}", self.path), requests.count(self.path)
            if asked < len(statuses):
                self.send_response(int(statuses[asked]))
                if statuses[asked] == "429":
                    self.send_header("Retry-After", "7")
                self.end_headers()
            elif statuses:
                self.send_response(200)
                self.end_headers()
                self.wfile.write((served / "good").read_bytes())
            else:
                super().do_GET()

        def log_request(self, *_):
            requests.append(self.path)

    server = HTTPServer(("127.0.0.1", 0), partial(Handler, directory=served))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setenv("GLMMVB_DATA", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    def publish(*files):
        source = dataclasses.replace(
            _fetch.SOURCES["madras"],
            addresses=tuple(f"http://127.0.0.1:{server.server_port}/{file}" for file in files),
            sha256=hashlib.sha256((served / "good").read_bytes()).hexdigest(),
            read=pd.read_csv,
        )
        monkeypatch.setitem(_fetch.SOURCES, "madras", source)
        return requests

    yield publish
    server.shutdown()
    server.server_close()


def test_download_tries_each_address_and_happens_once(publisher):
    requests = publisher("gone", "changed", "good")
    for _ in range(2):
        assert datasets.load("madras").to_dict("list") == {"id": [1], "y": [0]}
    assert requests == ["/gone", "/changed", "/good"]


@pytest.fixture
def pauses(monkeypatch):
    monkeypatch.setattr(_fetch, "time", SimpleNamespace(sleep=(taken := []).append))
    return taken


def test_a_busy_server_is_asked_again(publisher, pauses):
    requests = publisher("503-429-500")
    assert len(datasets.load("madras")) == 1
    assert (len(requests), pauses) == (4, [1, 7, 4])


@pytest.mark.skipif(os.name != "posix", reason="modes are POSIX's")
@pytest.mark.parametrize(("umask", "mode"), [(0o022, 0o644), (0o007, 0o660)])
def test_a_download_has_the_mode_that_the_umask_gives(umask, mode, publisher, tmp_path):
    publisher("good")
    before = os.umask(umask)
    try:
        assert main(["datasets", "madras", "--download"]) == 0
    finally:
        os.umask(before)
    assert (tmp_path / "cache" / "madras.rda").stat().st_mode & 0o777 == mode
    assert (tmp_path / "cache").stat().st_mode & 0o777 == 0o777 - umask


@pytest.mark.parametrize(
    ("file", "fault"),
    [("gone", "HTTP 404"), ("changed", "SHA-256"), ("403", "HTTP 403"), ("500-500-500-502", "HTTP 502")],
)
def test_failed_download_says_what_to_do_and_leaves_nothing(publisher, pauses, tmp_path, file, fault):
    publisher(file)
    with pytest.raises(DataError) as caught:
        datasets.load("madras")
    for part in (f"/{file}", fault, str(tmp_path / "cache"), "madras.rda", "simulated=True"):
        assert part in str(caught.value)
    assert not list(tmp_path.glob("cache/*"))


def test_altered_local_file_is_refused_and_kept(publisher, tmp_path):
    requests = publisher("good")
    path = tmp_path / "cache" / "madras.rda"
    path.parent.mkdir()
    path.write_text("my notes")
    with pytest.raises(DataError, match="SHA-256"):
        datasets.load("madras")
    assert (path.read_text(), requests) == ("my notes", [])
