"""The response families. Each is one class, with its row function beside it, and an entry in FAMILIES."""

from __future__ import annotations

from glmmvb.errors import ArgumentError
from glmmvb.families.base import Family
from glmmvb.families.binomial import Cloglog, Logit, Probit
from glmmvb.families.continuous import Gaussian
from glmmvb.families.counts import NegativeBinomial, Poisson

# The first entry under a name has that family's usual link.
FAMILIES: tuple[Family, ...] = (Poisson(), Logit(), Probit(), Cloglog(), NegativeBinomial(), Gaussian())
_SYNONYMS = {"bernoulli": "binomial"}


def find_family(name: str | Family, link: str | None = None) -> Family:
    """The family called `name`, with `link` or its usual one. A family stands for itself."""
    wanted = _SYNONYMS.get(name.lower(), name.lower()) if isinstance(name, str) else None
    named = [name] if isinstance(name, Family) else [family for family in FAMILIES if family.name == wanted]
    if not named:
        known = ", ".join(map(repr, dict.fromkeys([*(family.name for family in FAMILIES), *_SYNONYMS])))
        raise ArgumentError(f"Unknown family {name!r}. Choose from {known}.")
    for family in named:
        if link is None or link == family.link.name:
            return family
    links = ", ".join(repr(family.link.name) for family in named)
    raise ArgumentError(f"The {named[0].name} family has no link {link!r}. Choose from {links}.")
