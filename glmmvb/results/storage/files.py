"""A whole fit as a file, and back."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from glmmvb import __version__
from glmmvb._atomic import as_path, check_writable
from glmmvb.covariances.relation import Relation
from glmmvb.errors import ArgumentError, DataError, GlmmvbError
from glmmvb.families import find_family
from glmmvb.findings import doubts, finding, notes
from glmmvb.formula.design.recipe import Recipe
from glmmvb.formula.design.storage import recipe_from_json, recipe_to_json
from glmmvb.model.options import Prior
from glmmvb.outcome import Outcome
from glmmvb.results.arguments import check_flag
from glmmvb.results.fingerprint import KnownFingerprint
from glmmvb.results.state import FitState, matrix_tables
from glmmvb.results.storage import archive as container
from glmmvb.results.storage import checks, posterior, rows, settings
from glmmvb.results.storage.archive import Archive, Members, Unreadable, entry, need, texts

FORMAT = "glmmvb fit"
VERSION = 2
_FIGURES = ("lower_bound", "log_evidence", "effective_draws", "pareto_k")
_CHAIN_FIGURES = ("r_hat", "divergences")
"""Since format version 2."""
_FIRST_DEFAULT = "kass-natarajan"
"""The default prior of a covariance in the release that wrote version 1."""


class _Newer(DataError):
    """The file may be sound, but is of a later format."""


def save(state: FitState, path: Any, *, data: bool = False) -> None:
    path = as_path(path)
    check_flag(data, "data")
    check_writable(path)
    if not state.family.shipped:
        raise ArgumentError(
            f"A fit of the {state.family.name} family cannot be saved, as load() would not know it."
        )
    outcome = state.outcome
    kept = rows.store(state) if data else {}
    members: Members = {
        "fit.json": _manifest(state, bool(data)),
        "recipe.json": recipe_to_json(state.recipe),
        **settings.store(
            {key: own for key, own in state.plain_arguments.items() if key != "covariances"}, data
        ),
        **posterior.store_relations(state.arguments.get("covariances"), state.groups),
        **posterior.store(outcome.posterior, "posterior"),
        **posterior.store(replace(outcome.variational, factors=(), shared_root=None), "variational"),
        **checks.store(state, data=data),
    }
    for factor, (counts, message) in enumerate(zip(outcome.unit_rows, outcome.messages)):
        members[f"units{factor}/rows.npy"] = counts.astype(np.int64)
        members |= checks.store_conflicts(message, f"units{factor}/message")
    container.write(path, members | kept)


def _manifest(state: FitState, with_data: bool) -> dict[str, Any]:
    outcome = state.outcome
    return {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "family": state.family.name,
        "link": state.family.link.name,
        "default_covariance": state.default_covariance,
        "data": with_data,
        "fingerprint": state.fingerprint(),
        "nobs": int(outcome.nobs),
        "algorithm": outcome.algorithm,
        "refined": bool(outcome.refined),
        "converged": bool(outcome.converged),
        **{name: _number(getattr(outcome, name)) for name in _FIGURES + _CHAIN_FIGURES},
        "trace": [[name, _number(bound), _number(seconds)] for name, bound, seconds in outcome.trace],
        "design_notes": list(state.recipe.notes),
        "notes": notes(outcome.findings),
        "doubts": doubts(outcome.findings),
    }


def _number(value: float | None) -> float | str | None:
    """JSON has no infinity or NaN, so those go as text."""
    return None if value is None else float(value) if math.isfinite(value) else str(float(value))


def load(path: Any, from_data: checks.FromData) -> FitState:
    path = as_path(path)
    try:
        file = path.open("rb")
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}.") from error
    try:
        with file, np.errstate(all="ignore"):
            archive = Archive(file)
            return _restore(archive, _read_manifest(archive, path), from_data)
    except _Newer as error:
        raise DataError(str(error)) from None
    except MemoryError:
        raise DataError(f"{path} is too large to load in the memory that is free.") from None
    except Exception as error:  # zipfile, zlib, json, NumPy and pandas each have their own ways to fail
        ours = isinstance(error, Unreadable | GlmmvbError)
        cause = str(error) if ours else f"it is damaged ({type(error).__name__}: {str(error)[:200]})"
        raise DataError(f"{path} is not a readable fit: {cause.rstrip('.')}.") from error


def _read_manifest(archive: Archive, path: Path) -> dict[str, Any]:
    manifest = archive.document("fit.json")
    need(entry(manifest, "format", str) == FORMAT, "another program wrote it")
    version = entry(manifest, "version", int)
    if version > VERSION:
        raise _Newer(
            f"{path} was saved by a newer glmmvb, in format version {version}. This one ({__version__}) "
            f"reads up to version {VERSION}: upgrade glmmvb to load the file."
        )
    need(version >= 1, f"there is no format version {version}")
    return manifest


def _restore(archive: Archive, manifest: dict[str, Any], from_data: checks.FromData) -> FitState:
    family = find_family(entry(manifest, "family", str), entry(manifest, "link", str))
    recipe = recipe_from_json(archive.document("recipe.json"), family)
    relations = posterior.restore_relations(archive, recipe)
    outcome = _outcome(archive, manifest, recipe, relations)
    fingerprint = KnownFingerprint(entry(manifest, "fingerprint", str))
    state = FitState(
        recipe,
        outcome,
        settings.restore(archive) | {"covariances": matrix_tables(recipe, relations)},
        fingerprint,
    )
    default = _FIRST_DEFAULT if manifest["version"] == 1 else entry(manifest, "default_covariance", str, None)
    need(default in (None, _FIRST_DEFAULT), "its default prior is unknown")
    state, prior = replace(state, default_covariance=default), state.arguments.get("prior")
    if manifest["version"] == 1 and isinstance(prior, Prior) and prior.covariance == default:
        # That release wrote its default out.
        state = replace(state, arguments={**state.arguments, "prior": replace(prior, covariance=None)})
    if entry(manifest, "data", bool):
        state = rows.restore(archive, state)
    return replace(state, outcome=replace(outcome, checks=checks.restore(archive, state, from_data)))


def _outcome(
    archive: Archive, manifest: dict[str, Any], recipe: Recipe, relations: dict[int, Relation]
) -> Outcome:
    levels = list({term.group: len(term.levels) for term in recipe.terms}.values())
    names = _FIGURES + _CHAIN_FIGURES if manifest["version"] > 1 else _FIGURES
    stored = {name: entry(manifest, name, float, int, str, None) for name in names}
    figures: dict[str, Any] = {
        name: None if value is None else float(value) for name, value in stored.items()
    }
    need(figures["lower_bound"] is not None, "it has no lower bound")
    sweeps = entry(manifest, "trace", list)
    return Outcome(
        posterior=posterior.restore(archive, "posterior", recipe, relations, levels),
        variational=posterior.restore(archive, "variational", recipe, relations, None),
        algorithm=entry(manifest, "algorithm", str),
        refined=entry(manifest, "refined", bool),
        converged=entry(manifest, "converged", bool),
        **figures,
        trace=tuple((str(name), float(bound), float(seconds)) for name, bound, seconds in sweeps),
        nobs=entry(manifest, "nobs", int),
        unit_rows=tuple(archive.counts(f"units{at}/rows.npy", (n,)) for at, n in enumerate(levels)),
        messages=tuple(
            checks.restore_conflicts(archive, f"units{at}/message", n) for at, n in enumerate(levels)
        ),
        findings=tuple(
            finding(code, sentence=sentence)
            for code, key in (("saved_note", "notes"), ("saved_doubt", "doubts"))
            for sentence in texts(manifest, key)
        ),
        checks=None,
    )
