"""The response families. Each is one class, and an entry in FAMILIES."""

from __future__ import annotations

import re
from collections.abc import Collection

from glmmvb.errors import ArgumentError
from glmmvb.families.base import Family
from glmmvb.families.binomial import Cloglog, Logit, Probit
from glmmvb.families.continuous import Gamma, Gaussian, LogNormal, StudentT
from glmmvb.families.counts import LinearNegativeBinomial, NegativeBinomial, Poisson
from glmmvb.families.further import DISP, ZI
from glmmvb.families.ordinal import OrdinalCloglog, OrdinalLogit, OrdinalProbit
from glmmvb.families.proportions import Beta, BetaBinomial
from glmmvb.families.wrappers import Hurdle, Truncated, VaryingDispersion, ZeroInflated

# The first entry under a name has that family's usual link.
FAMILIES: tuple[Family, ...] = (
    *(Poisson(), Logit(), Probit(), Cloglog(), NegativeBinomial(), Gaussian()),
    *(LinearNegativeBinomial(), Truncated(Poisson()), Truncated(NegativeBinomial()), BetaBinomial()),
    *(Gamma(), LogNormal(), StudentT(), Beta(), OrdinalLogit(), OrdinalProbit(), OrdinalCloglog()),
)
# Besides "bernoulli", these are the names in R's glmmTMB, MASS and brms.
_SYNONYMS = {
    "bernoulli": "binomial",
    "nbinom2": "negative_binomial",
    "negative.binomial": "negative_binomial",
    "negbinomial": "negative_binomial",
    "nbinom1": "negative_binomial_1",
    "truncated_nbinom2": "truncated_negative_binomial",
    "betabinomial": "beta_binomial",
    "beta_family": "beta",
    "t_family": "student_t",
    "student": "student_t",
    "cumulative": "ordinal",
}
_CALL = re.compile(r"""\s*([\w.]+)\s*(?:\(\s*(?:(?:link\s*=\s*)?(["']?)(\w+)\2\s*)?\)\s*)?""")


def _spelled(text: str, link: str | None) -> tuple[str, str | None]:
    """The name and the link, from a name or from R's call, such as binomial(link="probit")."""
    name, _, own = call.groups() if (call := _CALL.fullmatch(text)) else (text, None, None)
    if own and link not in (None, own):
        raise ArgumentError(f"The family {text} has its own link, and link={link!r} is another. Give one.")
    return _SYNONYMS.get(name.lower(), name.lower()), own or link


def find_family(name: str | Family, link: str | None = None, parts: Collection[str] = ()) -> Family:
    """The family called `name`, with `link` or its usual one. A family stands for itself.

    `parts` holds ZI and DISP if the model has those formulas.
    """
    wanted, link = _spelled(name, link) if isinstance(name, str) else (None, link)
    named = [name] if isinstance(name, Family) else [family for family in FAMILIES if family.name == wanted]
    if not named:
        known = ", ".join(map(repr, dict.fromkeys([*(family.name for family in FAMILIES), "bernoulli"])))
        raise ArgumentError(
            f"Unknown family {name!r}. Choose from {known}. Zero inflation and hurdles go in ziformula."
        )
    for family in named:
        if link is None or link == family.link.name:
            return _with_parts(family, parts)
    links = ", ".join(repr(family.link.name) for family in named)
    raise ArgumentError(f"The {named[0].name} family has no link {link!r}. Choose from {links}.")


def _with_parts(family: Family, parts: Collection[str]) -> Family:
    if DISP in parts and (family.ordered or DISP not in (each.part for each in family.further)):
        others = (
            ""
            if family.ordered
            else ' Use family="beta_binomial".'
            if family.has_trials
            else " Use a negative binomial."
        )
        raise ArgumentError(
            f"The {family.name} family has no dispersion for dispformula to describe.{others}"
        )
    if ZI not in parts:
        return VaryingDispersion(family) if parts else family
    if family.support.for_zero:
        return Hurdle(family)
    if family.discrete and not family.ordered:
        return ZeroInflated(family)
    raise ArgumentError(
        "ziformula is for counts, and for a gamma, lognormal or beta response with zeros. To the "
        f"{family.name} family 0 is a value like any other."
    )
