"""Find, download, check and read the three data sets that are not bundled."""

from __future__ import annotations

import hashlib
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from glmmvb._atomic import replacing
from glmmvb.errors import DataError

_TIMEOUT_SECONDS = 20
_PAUSES = (1.0, 2.0, 4.0)  # seconds before each further request to a busy server


@dataclass(frozen=True)
class Download:
    """A publisher's file. The checksum fixes its layout, so `read` need not be general."""

    file: str
    addresses: tuple[str, ...]
    sha256: str
    read: Callable[[Path], pd.DataFrame]


def _read_madras(path: Path) -> pd.DataFrame:
    # R's uncompressed XDR format: after the header, each integer column is a word of flags, a word
    # for the length and then the values, all big-endian.
    header_bytes, rows, names = 49, 922, ["id", "y", "t", "Age", "Gender"]
    words = np.frombuffer(path.read_bytes(), ">i4", count=len(names) * (rows + 2), offset=header_bytes)
    return pd.DataFrame(words.reshape(len(names), -1)[:, 2:].T.astype(np.int64), columns=names)


def _read_polypharmacy(path: Path) -> pd.DataFrame:
    raw = pd.read_csv(path, sep="\t")
    columns = {
        "id": raw["ID"],
        "y": raw["POLYPHARMACY"],
        "Year": raw["YEAR"],
        "Gender": raw["GENDER"],
        "Race": (raw["RACE"] > 0).astype(np.int64),
        "Age": raw["AGE"],
        **{f"MHV_{band}": (raw["MHV4"] == band).astype(np.int64) for band in (1, 2, 3)},
        "INPTMHV": (raw["INPTMHV3"] > 0).astype(np.int64),
    }
    return pd.DataFrame(columns)


def _read_skin_cancer(path: Path) -> pd.DataFrame:
    raw = pd.read_stata(path)
    names = ["id", "y", "Year", "Age", "Gender", "Skin", "Exposure", "Trt", "Center"]
    return pd.DataFrame({name: raw[name.lower()].astype(np.int64) for name in names})


_GITHUB = "https://raw.githubusercontent.com"
SOURCES = {
    "madras": Download(
        "madras.rda",
        (f"{_GITHUB}/swihart/lnMLE_1.0-2/d55f020aecbc0f9d0f1f3ff4822b0fa00cab0c90/data/madras.rda",),
        "8410c4cf509ca89b9e7ee69ec0d9a64da173a530cb5aedf6e34c39a160bf2358",
        _read_madras,
    ),
    "polypharmacy": Download(
        "POLYPHARM.txt",
        (
            f"{_GITHUB}/lbraglia/aplore3/f842768f2f1333d2d9cb468b0263655cea018bc5"
            "/rawdata/POLYPHARM/POLYPHARM.txt",
        ),
        "91cd6cf8ba88af5273b38a12592b8db6aa0e84584f75c1febcbfc1ad3f4f48dd",
        _read_polypharmacy,
    ),
    "skin_cancer": Download(
        "skin.dta",
        (
            "https://content.sph.harvard.edu/fitzmaur/ala2e/skin.dta",
            f"{_GITHUB}/rdosreis/MAT02035/6a870f040cf1dbfd034d8fef026d307afa9fbdf5/data/skin.dta",
        ),
        "9b4d1b3666557ca3a45ca6f1d74d3a10f377f7cf111bbaa7ef2b8cabd74c494e",
        _read_skin_cancer,
    ),
}


def data_folder() -> Path:
    """Where the publishers' files are kept."""
    if chosen := os.environ.get("GLMMVB_DATA"):
        return Path(chosen).expanduser()
    import platformdirs

    return platformdirs.user_cache_path("glmmvb")


def read(name: str) -> pd.DataFrame:
    source = SOURCES[name]
    path = data_folder() / source.file
    try:
        if not path.exists():
            _keep(_download(name, source, path), path)
        checksum = hashlib.sha256(path.read_bytes()).hexdigest()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error
    if checksum != source.sha256:
        raise DataError(
            f"{path} is not the publisher's file: its SHA-256 is {checksum}, not {source.sha256}. "
            f"Delete it to have it downloaded again, or replace it with {source.addresses[0]}."
        )
    return source.read(path)


def _keep(content: bytes, path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(f"Cannot make {path.parent}: {error.strerror}. Set GLMMVB_DATA.") from error
    with replacing(path) as file:
        file.write(content)


def _download(name: str, source: Download, path: Path) -> bytes:
    failures = []
    for address in source.addresses:
        try:
            response = _retrieve(address)
        except OSError as error:
            fault = error.strerror or type(error).__name__
        else:
            if not response.ok:
                fault = f"HTTP {response.status_code} {response.reason}"
            elif hashlib.sha256(response.content).hexdigest() != source.sha256:
                fault = "it sent another file: the SHA-256 differs"
            else:
                return bytes(response.content)
        failures.append(f"  {address} ({fault})")
    tried = "\n".join(failures)
    raise DataError(
        f"The {name} data is not bundled, and could not be downloaded from\n{tried}\n"
        f"Put {source.file} in {path.parent}, or set GLMMVB_DATA to a folder that has it. "
        f"datasets.load({name!r}, simulated=True) gives a simulated twin and needs no network."
    )


def _retrieve(address: str) -> Any:
    """The server's answer, asked for again while it is busy (429) or failing (5xx)."""
    import requests

    for pause in _PAUSES:
        response = requests.get(address, timeout=_TIMEOUT_SECONDS)
        if response.status_code != 429 and response.status_code < 500:
            return response
        asked = response.headers.get("Retry-After", "")
        time.sleep(min(int(asked), _TIMEOUT_SECONDS) if asked.isdecimal() else pause)
    return requests.get(address, timeout=_TIMEOUT_SECONDS)
