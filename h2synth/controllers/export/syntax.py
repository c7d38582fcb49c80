"""The text of the step, for those that translate it."""

import ast
import functools
import inspect
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import Any

from h2synth.controllers.export import step

ARITHMETIC: dict[type, str] = {ast.Add: "+", ast.Sub: "-", ast.USub: "-", ast.Mult: "*", ast.Div: "/"}
ARITHMETIC |= {ast.Gt: ">", ast.Lt: "<"}


def source_of(module: ModuleType) -> str:
    """Return a module's code, without its heading."""
    return inspect.getsource(module).split('"""', 2)[2].strip()


@functools.cache
def functions() -> dict[str, ast.FunctionDef]:
    """Each language has its own ``dot``."""
    found = ast.parse(inspect.getsource(step)).body
    return {one.name: one for one in found if isinstance(one, ast.FunctionDef) and one.name != "dot"}


def members(owner: str, names: Iterable[str]) -> set[str]:
    """Return those of ``c`` or of ``t`` that some functions use."""
    nodes = (node for name in names for node in ast.walk(functions()[name]))
    return {
        node.attr for node in nodes if isinstance(node, ast.Attribute) and ast.unparse(node.value) == owner
    }


class Printer:
    """Prints indexes and operators, which the languages write alike. A subclass prints the rest."""

    operators: Mapping[type, str]
    # The expressions that get brackets as operands.
    compound: tuple[type, ...] = (ast.BinOp, ast.Compare, ast.BoolOp)

    def _text(self, node: Any) -> str:
        match node:
            case ast.Subscript():
                return f"{self._text(node.value)}[{self._text(node.slice)}]"
            case ast.UnaryOp():
                return self.operators[type(node.op)] + self._inner(node.operand)
            case (
                ast.BinOp(left=left, op=sign, right=right)
                | ast.Compare(left=left, ops=[sign], comparators=[right])
            ):
                return f"{self._inner(left)} {self.operators[type(sign)]} {self._inner(right)}"
            case ast.BoolOp():
                return f" {self.operators[type(node.op)]} ".join(map(self._inner, node.values))
        raise NotImplementedError(f"{type(self).__name__} has no form for {ast.unparse(node)}")

    def _inner(self, node: Any) -> str:
        return f"({self._text(node)})" if isinstance(node, self.compound) else self._text(node)
