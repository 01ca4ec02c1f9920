"""Jets: numbers that carry their first and second derivatives through arithmetic.

A log density that is written once, as a value, thus gives all of a row function's terms.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

Derivatives = dict[Any, Any]
"""Those that are not 0: by variable, or by a pair of variables with the later first."""


def _gathered(pairs: Iterable[tuple[Any, Any]]) -> Derivatives:
    total: Derivatives = {}
    for key, term in pairs:
        total[key] = total[key] + term if key in total else term
    return total


def _scaled(derivatives: Derivatives, factor: Any) -> list[tuple[Any, Any]]:
    return [(key, factor * term) for key, term in derivatives.items()]


def _outer(left: Derivatives, right: Derivatives) -> list[tuple[Any, Any]]:
    return [((i, j), a * b) for i, a in left.items() for j, b in right.items() if i >= j]


@dataclass(frozen=True, eq=False)
class Jet:
    value: Any
    first: Derivatives
    second: Derivatives

    __array_ufunc__ = None
    """An array on the left then leaves the operation to the jet."""

    @staticmethod
    def of(x: Any) -> Jet:
        return x if isinstance(x, Jet) else Jet(x, {}, {})

    def through(self, value: Any, slope: Any, bend: Any) -> Jet:
        """A function of it, from that function's value and two derivatives at its own value."""
        curved = _outer(dict(_scaled(self.first, bend)), self.first)
        return Jet(value, dict(_scaled(self.first, slope)), _gathered(_scaled(self.second, slope) + curved))

    def logarithm(self, value: Any, inverse: Any) -> Jet:
        """The same for a slope `inverse` and a bend of minus its square, which alone could overflow."""
        first = dict(_scaled(self.first, inverse))
        curved = _outer(dict(_scaled(first, -1.0)), first)
        return Jet(value, first, _gathered(_scaled(self.second, inverse) + curved))

    def combined(self, other: Jet, function: Callable[[Any, Any], Any]) -> Jet:
        """A linear `function` of the two."""
        first, second = (
            {key: function(a.get(key, 0.0), b.get(key, 0.0)) for key in {**a, **b}}
            for a, b in ((self.first, other.first), (self.second, other.second))
        )
        return Jet(function(self.value, other.value), first, second)

    def __add__(self, other: Any) -> Jet:
        other = Jet.of(other)
        first, second = (
            _gathered([*a.items(), *b.items()])
            for a, b in ((self.first, other.first), (self.second, other.second))
        )
        return Jet(self.value + other.value, first, second)

    def __mul__(self, other: Any) -> Jet:
        other = Jet.of(other)
        first = _scaled(self.first, other.value) + _scaled(other.first, self.value)
        second = _scaled(self.second, other.value) + _scaled(other.second, self.value)
        second += _outer(self.first, other.first) + _outer(other.first, self.first)
        return Jet(self.value * other.value, _gathered(first), _gathered(second))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Jet:
        return self * -1.0

    def __sub__(self, other: Any) -> Jet:
        return self + -other

    def __rsub__(self, other: Any) -> Jet:
        return -self + other

    def __truediv__(self, other: Any) -> Jet:
        return self * (1.0 / other)

    def __rtruediv__(self, other: Any) -> Jet:
        inverse = 1.0 / self.value
        return self.through(inverse, -inverse * inverse, 2.0 * inverse * inverse * inverse) * other

    def __lt__(self, other: Any) -> Any:
        return self.value < Jet.of(other).value

    def __gt__(self, other: Any) -> Any:
        return self.value > Jet.of(other).value
