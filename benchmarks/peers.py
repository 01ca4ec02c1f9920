"""Find the peers, or install them in environments of their own."""

from __future__ import annotations

import argparse
import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks.workloads import ROOT

_REQUIREMENTS = ["glmm==0.6.2", "gpboost==1.8.0", "pandas"]
_R_REQUIREMENTS = ["r-lme4", "r-lmertest", "r-glmmtmb", "r-ordinal", "r-jsonlite"]
IN_R = {"lme4": "lme4", "glmmTMB": "glmmTMB", "clmm": "ordinal"}
"""The contenders that run in R, with their packages."""


class UnavailableError(Exception):
    """A peer can be neither found nor installed."""


def _run(*command: str | Path) -> None:
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise UnavailableError(f"{command[0]} cannot be run: {error.strerror}") from error
    if done.returncode:
        raise UnavailableError(f"{Path(command[0]).name} failed: {last_line(done.stderr)}")


def last_line(output: str) -> str:
    """The line of a failed process's output that is most likely to give the cause."""
    lines = [line.strip() for line in output.splitlines() if line.strip() not in ("", "Execution halted")]
    return lines[-1] if lines else "no message"


def python() -> str:
    """A Python that has glmm and GPBoost."""
    folder = ROOT / ".venv-peers"
    program, stamp, wanted = folder / "bin" / "python", folder / "installed", " ".join(_REQUIREMENTS)
    if not (program.exists() and stamp.exists() and stamp.read_text() == wanted):
        print(f"Installing glmm and GPBoost in {folder.name}", file=sys.stderr)
        _run(sys.executable, "-m", "venv", folder)
        _run(program, "-m", "pip", "install", "--disable-pip-version-check", *_REQUIREMENTS)
        stamp.write_text(wanted)
    return str(program)


def _has(program: str, packages: Sequence[str]) -> bool:
    try:
        _run(program, "-e", "; ".join(f"library({package})" for package in packages))
    except UnavailableError:
        return False
    return True


def rscript(package: str = "lme4") -> str:
    """An Rscript that has `package`, which is lmerTest or a contender's, and jsonlite.

    The user's own R library is never written to.
    """
    folder = ROOT / ".venv-r"
    own = str(folder / "bin" / "Rscript")
    for program in (own, "Rscript"):
        if _has(program, [package, "jsonlite"]):
            return program
    if not shutil.which("micromamba"):
        raise UnavailableError(f"there is neither an Rscript with {package} and jsonlite nor micromamba")
    print(f"Installing R and its mixed-model packages in {folder.name}", file=sys.stderr)
    _run("micromamba", "create", "--yes", "--prefix", folder, "-c", "conda-forge", *_R_REQUIREMENTS)
    return own


def executable(text: str) -> str:
    """An option's program, as a path that holds in any folder. Links stay: they mark an environment."""
    if found := shutil.which(text):
        return os.path.abspath(found)
    raise argparse.ArgumentTypeError(f"there is no program {text!r}")
