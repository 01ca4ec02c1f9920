"""How much memory a fit may use."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from glmmvb.model.options import Control, parse_bytes

_ASSUMED_MEMORY = 8_000_000_000
_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def _cgroup_limits() -> Iterator[int]:
    """The limits of the process's control group and of those above it, in either version."""
    lines = ["0::/", "0:memory:/"]
    with contextlib.suppress(OSError):
        lines += _MEMBERSHIP.read_text(encoding="utf-8", errors="replace").splitlines()
    for _, controller, group in (line.split(":", 2) for line in lines):
        if controller in ("", "memory"):
            name, own = "memory.limit_in_bytes" if controller else "memory.max", Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                with contextlib.suppress(OSError, ValueError):
                    yield int((_CGROUPS / controller / folder / name).read_text(encoding="ascii"))


def _other_limits() -> Iterator[int]:
    try:
        yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        with contextlib.suppress(ImportError):
            import psutil  # a requirement on Windows only

            yield psutil.virtual_memory().total
    with contextlib.suppress(ImportError):
        import resource

        yield from (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))


def available_memory() -> int:
    return min(
        (limit for limit in (*_cgroup_limits(), *_other_limits()) if limit > 0), default=_ASSUMED_MEMORY
    )


def memory_limit(control: Control) -> int:
    return available_memory() // 2 if control.memory_limit is None else parse_bytes(control.memory_limit)
