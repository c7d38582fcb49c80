"""The equations of a python-control system, read off by calling its update function on symbols."""

import numbers
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from h2synth.core.errors import InputError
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

    __eq__ = __bool__


def _symbol(value: Any) -> Symbol:
    return value if isinstance(value, Symbol) else Symbol(repr(float(value)), ATOM if value >= 0 else PRODUCT)


def traced(
    system: Any, outputs: Collection[str], stated: Collection[str]
) -> tuple[dict[str, str], dict[str, Any]]:
    """Return a system's derivatives, and those of its ``params`` that are numbers or are ``stated``."""
    if not hasattr(system, "updfcn") or system.isdtime(strict=True):
        raise InputError("derivatives needs a continuous-time system with states, as from control.nlsys.")
    known = {name: value for name, value in system.params.items() if isinstance(value, numbers.Real)}
    params = system.params | {name: Symbol(quoted(name)) for name in (*known, *stated)}

    def called(function: Any, states: list[str]) -> list[str]:
        x, u = (np.array([Symbol(quoted(name)) for name in own]) for own in (states, system.input_labels))
        try:
            # Time is a name that no equation may use.
            return [_symbol(one).text for one in np.ravel(function(Symbol("`the time`"), x, u, params))]
        except (TypeError, ValueError, KeyError, IndexError) as error:
            raise InputError(
                f"the equations of the system cannot be read ({type(error).__name__}: {error}). Its "
                "functions may use arithmetic, products of matrices, and NumPy's sqrt, exp, log, sin and cos."
            ) from None

    states = list(system.state_labels)
    if system.outfcn is not None and not {*outputs} <= {*states}:
        shown = zip(called(system.outfcn, states), system.output_labels)
        measured = {text.removeprefix("1.0 * "): label for text, label in shown if label in outputs}
        states = [measured.get(quoted(state), state) for state in states]
    if len(texts := called(system.updfcn, states)) != len(states):
        raise InputError(
            f"the system has {len(states)} states, but its update function gives {len(texts)} values."
        )
    return dict(zip(states, texts)), known
