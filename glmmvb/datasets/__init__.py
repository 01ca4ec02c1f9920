"""The five data sets of Tan and Nott (2014), for teaching."""

from importlib import resources as _resources

import pandas as _pd

from glmmvb.datasets import _catalogue, _fetch

__all__ = ["describe", "load", "names"]


def names() -> list[str]:
    """The names that `load` and `describe` take."""
    return list(_catalogue.ENTRIES)


def describe(name: str) -> str:
    """A data set's columns, source and pitfalls, and the model that the paper fits to it."""
    return _catalogue.description(name)


def load(name: str, *, simulated: bool = False) -> _pd.DataFrame:
    """Return a fresh copy of a data set.

    "epilepsy" and "bristol" are bundled. The other three are read from the folder `$GLMMVB_DATA`, or
    else from the user's cache, and are downloaded into it on first use.

    `simulated=True` gives a bundled imitation with the same columns and size, whose ids start with "sim".
    """
    _catalogue.entry(name)
    if simulated:
        return _bundled(f"{name}_simulated")
    if name in _fetch.SOURCES:
        return _fetch.read(name)
    data = _bundled(name)
    return data.assign(name=_catalogue.BRISTOL_HOSPITALS) if name == "bristol" else data


def _paper_model(name: str) -> tuple[str, str]:
    """The formula and the family that the paper fits to a data set."""
    entry = _catalogue.entry(name)
    return entry.formula, entry.family


def _bundled(stem: str) -> _pd.DataFrame:
    with (_resources.files("glmmvb.data") / f"{stem}.csv").open("rb") as file:
        return _pd.read_csv(file)
