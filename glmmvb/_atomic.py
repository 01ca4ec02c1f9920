"""Write a file whole or not at all."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from glmmvb.errors import ArgumentError, DataError


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fsdecode(path):
        raise ArgumentError(f"path must be the name of a file, not {path!r:.80}.")
    return Path(os.path.expanduser(os.fsdecode(path)))


def check_writable(path: Path) -> None:
    """Refuse what is sure to fail, or would replace something other than an ordinary file."""
    folder = os.path.dirname(os.path.realpath(path))
    if os.path.exists(path) and not os.path.isfile(path):
        raise DataError(
            f"Cannot write {path}: it is a {'folder' if os.path.isdir(path) else 'device or pipe'}."
        )
    if not os.path.isdir(folder):
        raise DataError(f"Cannot write {path}: there is no folder {folder}.")
    if not os.access(folder, os.W_OK) or (os.path.exists(path) and not os.access(path, os.W_OK)):
        raise DataError(f"Cannot write {path}: permission denied.")


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` once the block ends without an error."""
    check_writable(path)
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".glmmvb-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)  # a private file stays private
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            draft.unlink()
