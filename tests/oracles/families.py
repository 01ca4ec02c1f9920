"""The families past the classical ones, and both further formulas, from SciPy's distributions."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

THRESHOLDS = (-1.2, 0.1, 0.8, 2.0)
_LATENT = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}
# Each family's dispersion, and the value that the simulations give it.
DISPERSIONS = {
    "gaussian": ("sigma", 0.7),
    "lognormal": ("sigma", 0.7),
    "student_t": ("sigma", 0.7),
    "gamma": ("shape", 3.0),
    "beta": ("phi", 8.0),
    "beta_binomial": ("phi", 4.0),
    "negative_binomial": ("theta", 2.0),
    "truncated_negative_binomial": ("theta", 2.0),
    "negative_binomial_1": ("alpha", 1.5),
}
_POSITIVE = ("gamma", "lognormal", "beta", "truncated_poisson", "truncated_negative_binomial")


def _scipy(family, eta, trials, d, nu):
    mean, chance, rest = np.exp(np.minimum(eta, 700)), special.expit(eta), special.expit(-eta)
    return {
        "gaussian": lambda: stats.norm(eta, d),
        "lognormal": lambda: stats.lognorm(d, scale=mean),
        "student_t": lambda: stats.t(nu, eta, d),
        "gamma": lambda: stats.gamma(d, scale=mean / d),
        "beta": lambda: stats.beta(chance * d, rest * d),
        "binomial": lambda: stats.binom(trials, chance),
        "beta_binomial": lambda: stats.betabinom(trials, chance * d, rest * d),
        "poisson": lambda: stats.poisson(mean),
        "negative_binomial": lambda: stats.nbinom(d, d / (d + mean)),
        "negative_binomial_1": lambda: stats.nbinom(mean / d, 1 / (1 + d)),
    }[family.removeprefix("truncated_")]()


class Law:
    """One response's distribution. All the arguments broadcast, and `zero` is the chance of an extra 0."""

    def __init__(self, family, eta, *, trials=1, dispersion=1.0, nu=4.0, zero=0.0):
        self.family, self.zero, self.own = family, zero, _scipy(family, eta, trials, dispersion, nu)
        self.truncated = family.startswith("truncated")
        self.kept = self.own.sf(0) if self.truncated else 1.0

    def log_density(self, y):
        with np.errstate(divide="ignore", invalid="ignore"):
            own = (self.own.logpmf if hasattr(self.own.dist, "pmf") else self.own.logpdf)(y)
            own = np.where((y == 0) & (self.family in _POSITIVE), -np.inf, own - np.log(self.kept))
            own = own + np.log1p(-self.zero)
            return np.where(y == 0, np.logaddexp(own, np.log(self.zero)), own)

    def cdf(self, y):
        own = np.maximum(1 - self.own.sf(y) / self.kept, 0)
        return self.zero * (y >= 0) + (1 - self.zero) * own

    def mean(self):
        return (1 - self.zero) * self.own.mean() / self.kept

    def sample(self, rng):
        shape = np.shape(self.own.mean())
        own = (
            self.own.isf(rng.random(shape) * self.kept) if self.truncated else self.own.rvs(random_state=rng)
        )
        return own * (rng.random(shape) >= self.zero)


class OrdinalLaw:
    """Of the categories 1, 2, ... `thresholds` has a last axis of its own."""

    def __init__(self, link, eta, thresholds=THRESHOLDS):
        latent, ends = _LATENT[link], np.asarray(thresholds) - np.asarray(eta)[..., None]
        with np.errstate(over="ignore"):
            from_below = np.diff(latent.cdf(ends), prepend=0, append=1)
            from_above = -np.diff(latent.sf(ends), prepend=1, append=0)
        upper = np.concatenate([np.zeros_like(ends[..., :1], bool), ends > 0], axis=-1)
        self.chances = np.where(upper, from_above, from_below)
        self.categories = np.arange(1, self.chances.shape[-1] + 1)

    def log_density(self, y):
        with np.errstate(divide="ignore"):
            return np.log(np.sum(self.chances * (self.categories == np.asarray(y)[..., None]), axis=-1))

    def cdf(self, y):
        return np.sum(self.chances * (self.categories <= np.asarray(y)[..., None]), axis=-1)

    def mean(self):
        return self.chances @ self.categories

    def sample(self, rng):
        return 1 + np.sum(
            np.cumsum(self.chances, -1)[..., :-1] < rng.random((*self.chances.shape[:-1], 1)), -1
        )


@dataclass(frozen=True)
class Kind:
    """A family, with `~ z` as any of its further formulas."""

    family: str
    link: str | None = None
    zi: bool = False
    disp: bool = False

    @property
    def arguments(self):
        """`glmer_vb`'s."""
        formulas = {"ziformula": "~ z"} if self.zi else {}
        return {"family": self.family, "link": self.link, **formulas} | (
            {"dispformula": "~ z"} if self.disp else {}
        )

    @property
    def response(self):
        return "cbind(y, n - y)" if self.family in ("binomial", "beta_binomial") else "y"

    @property
    def truth(self):
        """What `simulate` draws from, under the names of `Fit.posterior`."""
        if self.family == "ordinal":
            return {"x": 0.4, **{f"{k}|{k + 1}": cut for k, cut in enumerate(THRESHOLDS, 1)}}
        values = {"(Intercept)": -0.3 if "beta" in self.family else 1.0, "x": 0.4}
        if self.family in DISPERSIONS:
            name, value = DISPERSIONS[self.family]
            values |= {"disp_(Intercept)": np.log(value), "disp_z": 0.3} if self.disp else {name: value}
        values |= {"nu": 4.0} if self.family == "student_t" else {}
        return values | ({"zi_(Intercept)": -1.0, "zi_z": 0.5} if self.zi else {})

    def law(self, eta, z, trials, values):
        """At those `values` of the further parameters, by name, which broadcast against eta."""
        if self.family == "ordinal":
            cuts = [values[name] for name in values.keys() if name[0].isdigit()]  # noqa: SIM118
            return OrdinalLaw(self.link, eta, np.stack(cuts, axis=-1))
        further = {name: values[name] for name in ("nu",) if name in values}
        if self.zi:
            further["zero"] = special.expit(values["zi_(Intercept)"] + values["zi_z"] * z)
        if self.disp:
            further["dispersion"] = np.exp(values["disp_(Intercept)"] + values["disp_z"] * z)
        elif self.family in DISPERSIONS:
            further["dispersion"] = values[DISPERSIONS[self.family][0]]
        return Law(self.family, eta, trials=trials, **further)

    def simulate(self, clusters=20, rows=8, *, sd=0.6, slope_sd=0.0, items=0, seed=0):
        """Clusters `g` in schools, shuffled. `items` adds a crossed factor with an SD of 0.5."""
        rng, truth = np.random.default_rng(seed), self.truth
        g = rng.permutation(np.repeat(np.arange(clusters), rows))
        x, z = rng.normal(0.2, 0.7, (2, len(g)))
        frame = pd.DataFrame({"g": g, "school": g // 4, "x": x, "z": z, "n": rng.integers(4, 13, len(g))})
        effects = rng.normal(0, [sd, slope_sd], (clusters, 2))[g]
        eta = truth.get("(Intercept)", 0.0) + effects[:, 0] + (truth["x"] + effects[:, 1]) * x
        if items:
            frame["item"] = rng.integers(items, size=len(g))
            eta += rng.normal(0, 0.5, items)[frame["item"]]
        frame["f"] = rng.choice(["a", "b", "c"], len(g))
        return frame.assign(y=self.law(eta, z, frame["n"].to_numpy(), truth).sample(rng))


KINDS = {
    **{name: Kind(name) for name in ("gamma", "lognormal", "student_t", "beta", "beta_binomial")},
    **{
        name: Kind(name)
        for name in ("negative_binomial_1", "truncated_poisson", "truncated_negative_binomial")
    },
    **{f"ordinal_{link}": Kind("ordinal", link) for link in _LATENT},
    "zi_poisson": Kind("poisson", zi=True),
    "zi_negative_binomial": Kind("negative_binomial", zi=True, disp=True),
    "hurdle_negative_binomial": Kind("truncated_negative_binomial", zi=True),
    "hurdle_lognormal": Kind("lognormal", zi=True),
    "varying_gaussian": Kind("gaussian", disp=True),
}
"""Each has its own compiled loops, so the tests that fit share these few."""
