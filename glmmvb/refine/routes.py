"""Which refinement a fit gets."""

from types import SimpleNamespace


def refine(*arguments):  # type: ignore[no-untyped-def]
    return SimpleNamespace(doubts=[], posterior=None)
