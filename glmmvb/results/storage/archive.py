"""The container: a zip of JSON documents and NumPy arrays, read without trusting it."""

from __future__ import annotations

import io
import json
import math
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from glmmvb._atomic import replacing
from glmmvb.errors import DataError

MAX_UNPACKED = 16 << 30
MAX_MEMBERS = 50_000
# A file may unpack to this many times its size, or to the floor, whichever is more.
MAX_RATIO = 20
RATIO_FLOOR = 16 << 20

# By file name: an array under "*.npy", and anything that JSON can hold under "*.json".
Members = dict[str, Any]


class Unreadable(Exception):
    """Says what is wrong with a file, in words that can follow a colon."""


def need(condition: Any, problem: str) -> None:
    if not condition:
        raise Unreadable(problem)


def _allowed(packed: int) -> int:
    return min(MAX_UNPACKED, max(RATIO_FLOOR, MAX_RATIO * packed))


def write(path: Path, members: Mapping[str, Any]) -> None:
    with replacing(path) as file:
        unpacked = _pack(file, members, zipfile.ZIP_DEFLATED)
        if unpacked > MAX_UNPACKED or len(members) > MAX_MEMBERS:
            raise DataError(f"Cannot write {path}: a saved fit holds at most {MAX_UNPACKED >> 30} GiB.")
        if unpacked > _allowed(file.tell()):  # so repetitive that the reader would refuse it
            file.seek(0)
            file.truncate()
            _pack(file, members, zipfile.ZIP_STORED)


def _pack(file: IO[bytes], members: Mapping[str, Any], compression: int) -> int:
    """Write the members, and give their unpacked size."""
    with zipfile.ZipFile(file, "w", compression, compresslevel=1) as archive:
        for name, value in members.items():
            is_array = name.endswith(".npy")
            with archive.open(name, "w", force_zip64=is_array and value.nbytes > 1 << 30) as member:
                if is_array:
                    npy.write_array(member, value, version=(1, 0), allow_pickle=False)
                else:
                    member.write(json.dumps(value, allow_nan=False, separators=(",", ":")).encode())
        return sum(info.file_size for info in archive.infolist())


class Archive:
    """An open file. Nothing is allocated on the word of a header alone."""

    def __init__(self, file: IO[bytes]) -> None:
        packed = file.seek(0, io.SEEK_END)
        need(packed, "it is empty")
        need(zipfile.is_zipfile(file), "it is not a zip file, or it has been cut short")
        self._zip = zipfile.ZipFile(file)
        entries = self._zip.infolist()
        self._unread = {info.filename: info for info in entries}
        need(len(entries) <= MAX_MEMBERS, f"it has more than {MAX_MEMBERS:,} members")
        need(len(self._unread) == len(entries), "two of its members have the same name")
        unpacked, limit = sum(info.file_size for info in entries), _allowed(packed)
        need(unpacked <= limit, f"it would unpack to {unpacked:,} bytes, over the limit of {limit:,}")

    def __contains__(self, name: str) -> bool:
        """Whether that member is still to be read."""
        return name in self._unread

    def _read(self, name: str) -> bytes:
        need(name in self._unread, f"it has no {name}")
        info = self._unread.pop(name)  # once only, or a member's size would count several times
        usual = info.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) and not info.flag_bits & 1
        need(usual, f"{name} is encrypted, or packed by a method other than deflate")
        with self._zip.open(info) as member:
            return member.read(info.file_size + 1)

    def document(self, name: str) -> Any:
        def finite(text: str) -> float:
            need(math.isfinite(float(text)), f"{name} holds the number {text:.20}")
            return float(text)

        return json.loads(self._read(name), parse_constant=finite, parse_float=finite)

    def array(self, name: str, kinds: str, shape: Sequence[int | None]) -> NDArray[Any]:
        """An array whose dtype's kind is among `kinds`. None in `shape` allows any length."""
        content = self._read(name)
        stream = io.BytesIO(content)
        need(npy.read_magic(stream) == (1, 0), f"{name} is not in version 1.0 of NumPy's format")
        found, fortran, dtype = npy.read_array_header_1_0(stream)
        need(dtype.kind in kinds and dtype.itemsize <= 8, f"{name} has the wrong type")
        fits = len(found) == len(shape) and all(n >= 0 and m in (None, n) for n, m in zip(found, shape))
        need(fits, f"{name} has the wrong shape")
        need(math.prod(found) * dtype.itemsize == len(content) - stream.tell(), f"{name} has the wrong size")
        values = np.frombuffer(content, dtype, offset=stream.tell())
        return values.reshape(found, order="F" if fortran else "C").astype(dtype.newbyteorder("="))

    def finite(self, name: str, shape: Sequence[int | None]) -> NDArray[Any]:
        values = self.array(name, "f", shape)
        need(values.itemsize >= 4 and np.isfinite(values).all(), f"{name} is not all finite")
        return values

    def counts(self, name: str, shape: Sequence[int | None], below: float = math.inf) -> NDArray[Any]:
        """Whole numbers from 0."""
        values = self.array(name, "i", shape)
        need(((values >= 0) & (values < below)).all(), f"{name} has a value out of range")
        return values


def entry(document: Any, key: str, *types: Any) -> Any:
    """A JSON object's value under `key`, which must be exactly one of `types`; None stands for null."""
    need(isinstance(document, dict) and key in document, f"the entry {key!r} is missing")
    value = document[key]
    need((None if value is None else type(value)) in types, f"the entry {key!r} has the wrong type")
    return value


def texts(document: Any, key: str) -> tuple[str, ...]:
    values = entry(document, key, list)
    need(all(isinstance(value, str) for value in values), f"the entry {key!r} is not a list of texts")
    return tuple(values)
