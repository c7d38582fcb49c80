"""Symbols, on which a function is called to read off its arithmetic."""

import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from h2synth.core.arrays import Array
from h2synth.model.equations.expressions import quoted

# How tightly an operation binds, which decides where parentheses are needed.
SUM, PRODUCT, POWER, ATOM = range(4)


def _operator(sign: str, binding: int, reflected: bool = False) -> Callable[["Symbol", Any], Any]:
    def apply(own: "Symbol", other: Any) -> Any:
        if not isinstance(other, Symbol | numbers.Real):
            return NotImplemented
        # A product with a matrix is mostly zeros.
        if not isinstance(other, Symbol) and other == 0 and sign in "+*":
            return own if sign == "+" else 0.0
        if not isinstance(other, Symbol) and other == 1 and sign == "*":
            return own
        left, right = (_symbol(other), own) if reflected else (own, _symbol(other))
        return Symbol(f"{left.within(binding + (sign == '^'))} {sign} {right.within(binding + 1)}", binding)

    return apply


def _function(name: str) -> Callable[["Symbol"], "Symbol"]:
    return lambda own: Symbol(f"{name}({own.text})")


class Symbol:
    """Writes down the arithmetic that is done to it. NumPy's functions call the methods of their names."""

    def __init__(self, text: str, binding: int = ATOM) -> None:
        self.text, self.binding = text, binding

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"

    __add__, __radd__ = _operator("+", SUM), _operator("+", SUM, True)
    __sub__, __rsub__ = _operator("-", SUM), _operator("-", SUM, True)
    __mul__, __rmul__ = _operator("*", PRODUCT), _operator("*", PRODUCT, True)
    __truediv__, __rtruediv__ = _operator("/", PRODUCT), _operator("/", PRODUCT, True)
    __pow__, __rpow__ = _operator("^", POWER), _operator("^", POWER, True)
    sqrt, exp, log, sin, cos = map(_function, ("sqrt", "exp", "log", "sin", "cos"))

    def __neg__(self) -> "Symbol":
        return Symbol(f"-{self.within(ATOM)}", PRODUCT)

    def __pos__(self) -> "Symbol":
        return self

    def __bool__(self, *_: object) -> bool:
        raise TypeError("it branches on a signal or a parameter")

    __eq__ = __lt__ = __le__ = __gt__ = __ge__ = __bool__

    def __float__(self) -> float:
        raise TypeError(
            "it puts a signal into an array of floats, as np.zeros makes, or into a function of math. Return "
            "a list, or fill np.zeros_like(x)"
        )


def _symbol(value: Any) -> Symbol:
    return value if isinstance(value, Symbol) else Symbol(repr(float(value)), ATOM if value >= 0 else PRODUCT)


def symbols(names: Iterable[str]) -> Array:
    return np.array([Symbol(quoted(name)) for name in names], object)


def text_of(value: Any) -> str:
    return _symbol(value).text
