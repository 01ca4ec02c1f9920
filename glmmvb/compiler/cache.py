"""Machine code on disk, so that only the first program on a machine waits for it."""

from __future__ import annotations

import hashlib
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from glmmvb._atomic import replacing
from glmmvb.errors import DataError

_SEAL = hashlib.sha256().digest_size
"""A file starts with a digest of its name and its code. A damaged one would crash the process."""


def _folders() -> Iterator[Path]:
    # Release 0.1.0 told users to set the second of these.
    if chosen := os.environ.get("GLMMVB_CACHE") or os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "glmmvb-kernels"
    else:
        yield Path(__file__).parent / "__pycache__"
    from platformdirs import user_cache_path

    yield user_cache_path("glmmvb", appauthor=False) / "kernels"


def _sealed(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest() + code


def _writable_folder() -> Path | None:
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


@cache
def _explain_pause(kept: bool) -> None:
    outlook = (
        "later fits reuse the result"
        if kept
        else "the cache cannot be used, so each new process will do so again. Set GLMMVB_CACHE to a folder "
        "that can be written"
    )
    if sys.stderr is not None:
        with suppress(OSError, ValueError):
            print(f"glmmvb: compiling for this machine; {outlook}.", file=sys.stderr)


def cached(name: str, build: Callable[[], bytes]) -> bytes:
    """What `build` gave when it was first asked for under that name."""
    for folder in _folders():
        with suppress(OSError):
            whole = (folder / f"{name}.o").read_bytes()
            if whole == _sealed(name, whole[_SEAL:]):
                return whole[_SEAL:]
        # A later folder serves only those who cannot write to this one.
        if folder == _writable_folder():
            break
    _explain_pause((home := _writable_folder()) is not None)
    code = build()
    if home is not None:
        with suppress(DataError), replacing(home / f"{name}.o") as file:
            file.write(_sealed(name, code))
    return code
