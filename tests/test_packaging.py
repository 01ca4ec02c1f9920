import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from glmmvb import _extras
from glmmvb.errors import MissingExtraError

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))


def test_the_list_of_packages_is_whole():
    found = {".".join(path.parent.relative_to(ROOT).parts) for path in (ROOT / "glmmvb").rglob("*.py")}
    assert set(PROJECT["tool"]["setuptools"]["packages"]) == found | {"glmmvb.data"}


@pytest.mark.parametrize(("package", "folder"), [("glmmvb", "glmmvb"), ("glmmvb.data", "data")])
def test_every_file_that_is_not_code_is_shipped(package, folder):
    files = {path for path in (ROOT / folder).rglob("[!.]*.*") if "__pycache__" not in path.parts}
    patterns = ["**/*.py", *PROJECT["tool"]["setuptools"]["package-data"][package]]
    assert files == {path for pattern in patterns for path in (ROOT / folder).glob(pattern)}


def test_each_extra_has_its_install_command():
    extras = PROJECT["project"]["optional-dependencies"]
    assert set(_extras._REQUIREMENTS) == set(extras) - {"all", "dev"}
    for extra, requirement in _extras._REQUIREMENTS.items():
        assert extras[extra][0].startswith(requirement.strip('"'))


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(MissingExtraError, match=r'pip install openpyxl.*pip install "\.\[excel\]"'):
        _extras.require("openpyxl", "excel")


def test_importing_glmmvb_leaves_the_slow_libraries_alone():
    script = "import sys, glmmvb; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    slow = {"arviz", "dask", "matplotlib", "llvmlite", "narwhals", "openpyxl", "requests", "scipy"}
    assert not slow & set(modules.stdout.split())
