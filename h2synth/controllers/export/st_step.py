"""The step, printed in Structured Text. That language has no calls within a block, and converts no type."""

import ast
from collections.abc import Collection, Mapping
from typing import Any

from h2synth.controllers.export.syntax import ARITHMETIC, Printer, functions


class StepInST(Printer):
    """``fields`` has the kind of each of the memory's, and ``empty`` the counts that are zero."""

    operators = ARITHMETIC | {ast.And: "AND", ast.Or: "OR", ast.Eq: "=", ast.NotEq: "<>", ast.Not: "NOT "}
    compound = (*Printer.compound, ast.UnaryOp)

    def __init__(self, fields: Mapping[str, str], indexes: Collection[str], empty: Collection[str]) -> None:
        self.fields, self.indexes, self.empty = fields, indexes, empty
        # The members of c and t that have been printed, and the kinds of the loops' own variables.
        self.used: dict[str, set[str]] = {"c": set(), "t": set()}
        self.scalars: dict[str, str] = {}
        self._before: list[str] = []

    def function(self, name: str) -> list[str]:
        lines, body = [f"(* {ast.get_docstring(functions()[name])} *)"], list[Any](functions()[name].body[1:])
        for node in body:
            if not isinstance(node, ast.For):
                lines += self.function(node.value.func.id)
            elif (count := ast.unparse(node.iter)[len("range(t.") : -1]) not in self.empty:
                inner = [f"    {line}" for one in node.body for line in self._assignment(one)]
                lines += [f"FOR k := 0 TO n_{count} - 1 DO", *inner, "END_FOR;"]
        return lines

    def _assignment(self, node: Any) -> list[str]:
        self._before = []
        target = node.target if isinstance(node, ast.AugAssign) else node.targets[0]
        value = ast.BinOp(target, node.op, node.value) if isinstance(node, ast.AugAssign) else node.value
        if isinstance(target, ast.Name):
            self.scalars[f"l_{target.id}"] = self._kind(value)
        line = f"{self._text(target)} := {self._text(value)};"
        return [*self._before, line]

    def _kind(self, node: Any) -> str:
        if isinstance(node, ast.BoolOp | ast.Compare):
            return "flag"
        if not isinstance(node, ast.Subscript) or not isinstance(table := node.value, ast.Attribute):
            return "real"
        return (
            self.fields[table.attr]
            if ast.unparse(table.value) == "c"
            else "index"
            if table.attr in self.indexes
            else "real"
        )

    def _text(self, node: Any) -> str:
        match node:
            case ast.Attribute(value=ast.Name(id=owner)):
                self.used[owner].add(node.attr)
                return f"{'n' if node.attr.isupper() else owner}_{node.attr}"
            case ast.Call(func=ast.Name(id="dot"), args=[matrix, _, values]):
                return self._sum(self._text(matrix), self._text(values))
            case ast.Call(func=ast.Name(id=name)):
                return f"{name.upper()}({', '.join(map(self._text, node.args))})"
            case ast.IfExp():
                return f"SEL({', '.join(map(self._text, (node.test, node.orelse, node.body)))})"
            case ast.Name(id=name):
                return name if name == "k" else f"l_{name}"
            case ast.Constant(value=int() as value):
                return f"{value}.0"
        return super()._text(node)

    def _sum(self, matrix: str, values: str) -> str:
        self.scalars[total := f"sum_{len(self._before) // 4 + 1}"] = "real"
        self._before += [
            f"{total} := 0.0;",
            f"FOR j := {matrix}_starts[k] TO {matrix}_starts[k + 1] - 1 DO",
            f"    {total} := {total} + {matrix}_weights[j] * {values}[{matrix}_places[j]];",
            "END_FOR;",
        ]
        return total
