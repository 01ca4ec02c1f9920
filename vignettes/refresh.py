"""Run the code in the manual's pages, and write its output and pictures back.

    python vignettes/refresh.py [--rscript PATH] [PAGE ...]

A page's `python` blocks run in order, as one script, in an empty folder. What a block prints goes in the
`text` block right after it, and the PNG files that it saves go to vignettes/pictures/. The `r` blocks are
treated alike, but only if --rscript is given.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import re
import runpy
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import pandas as pd

from glmmvb import GlmmvbWarning

VIGNETTES = Path(__file__).resolve().parent
ROOT = VIGNETTES.parent
PICTURES = VIGNETTES / "pictures"
PAGES = [ROOT / "README.md", ROOT / "docs" / "priors.md", *sorted(VIGNETTES.glob("*.md"))]

_END_OF_BLOCK = "end-of-block.."
_LINES = r"(?:(?!```).*\n)*"


def _pattern(language: str) -> re.Pattern[str]:
    return re.compile(
        rf"^```{language}\n(?P<code>{_LINES})```\n(?:\n```text\n(?P<output>{_LINES})```\n)?", re.M
    )


def blocks(text: str, language: str = "python") -> list[tuple[str, str]]:
    """Each block's code, and the output that the page shows for it."""
    return [(found["code"], found["output"] or "") for found in _pattern(language).finditer(text)]


def _split(printed: str) -> list[str]:
    outputs = [part.strip("\n") for part in printed.split(_END_OF_BLOCK)[:-1]]
    return ["".join(f"{line.rstrip()}\n" for line in output.splitlines()) for output in outputs]


def run_python(text: str, folder: Path) -> list[str]:
    """What each Python block prints, run in `folder`. A warning of ours is an error, as a page shows none."""
    script = folder / "page.py"
    script.write_text("".join(f"{code}print({_END_OF_BLOCK!r})\n" for code, _ in blocks(text)), "utf-8")
    with (
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()) as printed,
        pd.option_context("display.width", 120, "display.max_columns", 40, "display.max_colwidth", 80),
        warnings.catch_warnings(action="error", category=GlmmvbWarning),
    ):
        runpy.run_path(str(script), run_name="page")
    return _split(printed.getvalue())


def run_r(text: str, folder: Path, rscript: str) -> list[str]:
    """What each R block prints. They run in the repository's root, to find data/."""
    script = folder / "page.R"
    script.write_text("".join(f'{code}cat("{_END_OF_BLOCK}")\n' for code, _ in blocks(text, "r")), "utf-8")
    done = subprocess.run([rscript, script], cwd=ROOT, stdout=subprocess.PIPE, encoding="utf-8", check=True)
    return _split(done.stdout)


def with_outputs(text: str, outputs: list[str], language: str = "python") -> str:
    remaining = iter(outputs)

    def rewritten(found: re.Match[str]) -> str:
        output = next(remaining)
        return f"```{language}\n{found['code']}```\n" + (f"\n```text\n{output}```\n" if output else "")

    return _pattern(language).sub(rewritten, text)


def refresh(page: Path, rscript: str | None) -> None:
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        text = with_outputs(text, run_python(text, folder))
        if rscript and blocks(text, "r"):
            text = with_outputs(text, run_r(text, folder, rscript), "r")
        for picture in folder.glob("*.png"):
            shutil.copyfile(picture, PICTURES / picture.name)
    page.write_text(text, "utf-8", newline="\n")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES, metavar="PAGE", help="by default, all")
    parser.add_argument("--rscript", metavar="PATH", help="an Rscript that has lme4")
    options = parser.parse_args()
    for page in options.pages:
        print(page.name, flush=True)
        refresh(page, options.rscript)


if __name__ == "__main__":
    main()
