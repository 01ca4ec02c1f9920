"""A digest of the fitted rows, by which two fits are known to share their data. Saved fits hold it."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from glmmvb._arrays import Floats, Ints

if TYPE_CHECKING:
    from glmmvb.formula.design.arrays import Design


def _doubles(values: Floats) -> memoryview:
    return np.ascontiguousarray(values + 0.0, dtype="<f8").reshape(-1).data  # -0.0 becomes 0.0


def digest_of(parts: Iterable[tuple[Ints, Floats, Floats, Floats]]) -> str:
    """A part is some rows' positions in the data, y, trials and weights. Where they are cut has no effect.

    The steps between positions, the trials and the weights are mostly 1, so only the exceptions are hashed,
    each after its row's position.
    """
    responses, *exceptions = (hashlib.sha256() for _ in range(4))
    last = -1
    for rows, y, trials, weights in parts:
        responses.update(_doubles(y))
        for digest, values in zip(exceptions, (np.diff(rows, prepend=last), trials, weights)):
            other = np.flatnonzero(values != 1)
            digest.update(_doubles(np.column_stack([rows[other], values[other]])))
        last = rows[-1] if len(rows) else last
    return hashlib.sha256(b"".join(digest.digest() for digest in (responses, *exceptions))).hexdigest()


@dataclass(frozen=True)
class KnownFingerprint:
    """A fingerprint that is already worked out."""

    digest: str

    def __call__(self) -> str:
        return self.digest


@dataclass(frozen=True, eq=False)
class DesignFingerprint:
    """A fingerprint that costs nothing until it is asked for."""

    design: Design

    def __call__(self) -> str:
        design = self.design
        return digest_of([(design.rows, design.y, design.trials, design.weights)])
