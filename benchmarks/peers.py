"""Find the peers, or install them in environments of their own."""

from __future__ import annotations

import shutil
import subprocess
import sys
from pathlib import Path

from benchmarks.workloads import ROOT

_REQUIREMENTS = ["glmm==0.6.2", "gpboost==1.8.0", "pandas"]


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


def _has_lme4(program: str) -> bool:
    try:
        _run(program, "-e", "library(lme4); library(jsonlite)")
    except UnavailableError:
        return False
    return True


def rscript() -> str:
    """An Rscript that has lme4 and jsonlite. The user's own R library is never written to."""
    folder = ROOT / ".venv-r"
    own = str(folder / "bin" / "Rscript")
    for program in (own, "Rscript"):
        if _has_lme4(program):
            return program
    if not shutil.which("micromamba"):
        raise UnavailableError("there is neither an Rscript with lme4 and jsonlite nor micromamba")
    print(f"Installing R and lme4 in {folder.name}", file=sys.stderr)
    _run("micromamba", "create", "--yes", "--prefix", folder, "-c", "conda-forge", "r-lme4", "r-jsonlite")
    return own
