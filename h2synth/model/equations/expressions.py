"""The right-hand side of an equation. It is parsed into a tree, and never executed."""

import math
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from h2synth.core import limits
from h2synth.core.errors import InputError, did_you_mean, listing

FUNCTIONS = {"sqrt": np.sqrt, "exp": np.exp, "log": np.log, "sin": np.sin, "cos": np.cos}
CONSTANTS = {"pi": math.pi}
NAME = r"[^\W\d]\w*"
TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME}|`[^`]+`)|\*\*|\S"
)
# The coefficient of each signal, and under None the constant term.
Terms = dict[str | None, Any]


class Node(NamedTuple):
    """A token, or with parts an operation. The ``text`` of a sum or a product has each part's operator."""

    kind: str
    text: str
    place: int
    parts: tuple["Node", ...] = ()


def quoted(name: str) -> str:
    return name if re.fullmatch(NAME, name) else f"`{name}`"


class Expression:
    """Arithmetic on numbers and names. A name that is no parameter is a signal."""

    def __init__(self, text: str) -> None:
        limits.require_at_most(
            "Its length", len(text), limits.EXPRESSION_LENGTH, "Give a known part one name, as a parameter."
        )
        self.text = text
        # Where each name first stands.
        self.names: dict[str, int] = {}
        self._tokens = [Node(m.lastgroup or m[0], m[0], m.start()) for m in TOKEN.finditer(text)]
        self._tokens = [Node("end", "", len(text)), *reversed(self._tokens)]
        self.tree = self._chain("sum", 0)
        self._expect("end", "an operator")

    def error(self, place: int, complaint: str) -> InputError:
        return InputError(f"at character {place + 1}, before {self.text[place : place + 24]!r}: {complaint}")

    def require_linear(self, signals: Collection[str], parameters: Collection[str], remedy: str = "") -> None:
        """Refuse an unknown name, and anything but a sum of signals times parameters."""
        known = [*signals, *parameters]
        for name, place in self.names.items():
            if name not in known and name not in CONSTANTS:
                hint = f"{did_you_mean(name, known)} {remedy}".strip()
                raise self.error(place, f"{name!r} is neither a parameter nor a signal. {hint}")
        self.terms(dict.fromkeys([*parameters, *CONSTANTS.keys() - {*signals}], math.nan))

    def terms(self, values: Mapping[str, Any]) -> Terms:
        """``values`` has a number, or an array of them, for each parameter."""
        with np.errstate(all="ignore"):
            return self._terms(self.tree, values)

    def _terms(self, node: Node, values: Mapping[str, Any]) -> Terms:
        if node.kind == "number":
            return {None: np.float64(node.text)}
        if node.kind == "name":
            return {None: np.float64(1) * values[node.text]} if node.text in values else {node.text: 1.0}
        parts = [self._terms(part, values) for part in node.parts]
        if node.kind == "sum":
            total: Terms = {}
            for sign, part in zip(node.text, parts):
                for name, value in part.items():
                    total[name] = total.get(name, 0.0) + (value if sign == "+" else -value)
            return total
        if node.kind == "product":
            return self._product(node, parts)
        what = "is in a power" if node.kind == "power" else f"is inside {node.text}"
        plain = [self._plain(terms, part, what) for terms, part in zip(parts, node.parts)]
        return {None: np.power(*plain) if node.kind == "power" else FUNCTIONS[node.text](*plain)}

    def _product(self, node: Node, parts: list[Terms]) -> Terms:
        total = parts[0]
        for operator, terms, part in zip(node.text[1:], parts[1:], node.parts[1:]):
            if operator == "/":
                factor = 1 / self._plain(terms, part, "is in a divisor")
            elif list(total) == [None]:
                factor, total = total[None], terms
            else:
                factor = self._plain(terms, part, f"multiplies the signal {listing(filter(None, total), 1)}")
            total = {name: value * factor for name, value in total.items()}
        return total

    def _plain(self, terms: Terms, node: Node, what: str) -> Any:
        if signal := next(filter(None, terms), None):
            raise self.error(
                node.place,
                f"the signal {signal!r} {what}. The equations must be linear in the signals, so linearise "
                "this one about the operating point.",
            )
        return terms[None]

    def _take(self, *kinds: str) -> Node | None:
        return self._tokens.pop() if self._tokens[-1].kind in kinds else None

    def _expect(self, kind: str, wanted: str) -> None:
        if not self._take(kind):
            raise self._unexpected(wanted)

    def _unexpected(self, wanted: str) -> InputError:
        found = self._tokens[-1]
        if found.kind == "end":
            return InputError(f"it ends after {self.text[-24:]!r}, where {wanted} must follow.")
        return self.error(
            found.place, f"{wanted} must stand here. Put a name with other signs in `backticks`."
        )

    def _chain(self, kind: str, depth: int) -> Node:
        """Read a sum of products, or a product of factors."""
        place, operators = self._tokens[-1].place, "+-" if kind == "sum" else "*/"
        text, parts = operators[0], []
        while True:
            parts.append(self._chain("product", depth) if kind == "sum" else self._factor(depth))
            if not (operator := self._take(*operators)):
                return parts[0] if len(parts) == 1 else Node(kind, text, place, tuple(parts))
            text += operator.text

    def _factor(self, depth: int) -> Node:
        place = self._tokens[-1].place
        if depth > limits.EXPRESSION_DEPTH:
            raise self.error(place, f"it is nested more than {limits.EXPRESSION_DEPTH} deep. Flatten it.")
        if sign := self._take("+", "-"):
            return Node("sum", sign.text, place, (self._factor(depth + 1),))
        base = self._atom(depth)
        return Node("power", "", place, (base, self._factor(depth + 1))) if self._take("**", "^") else base

    def _atom(self, depth: int) -> Node:
        if number := self._take("number"):
            if not float(number.text) < math.inf:
                raise self.error(number.place, "this number is too large.")
            return number
        name = self._take("name")
        if self._take("("):
            if name and name.text not in FUNCTIONS:
                raise self.error(
                    name.place, f"{name.text!r} is no function. Those are {', '.join(FUNCTIONS)}."
                )
            inner = self._chain("sum", depth + 1)
            self._expect(")", "an operator or a closing parenthesis")
            return Node("function", name.text, name.place, (inner,)) if name else inner
        if name is None:
            raise self._unexpected("a name, a number or an opening parenthesis")
        self.names.setdefault(name.text.strip("`"), name.place)
        return name._replace(text=name.text.strip("`"))
