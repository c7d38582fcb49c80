"""The step, printed in C."""

import ast
from collections.abc import Collection
from typing import Any

from h2synth.controllers.export.syntax import ARITHMETIC, Printer, functions


class StepInC(Printer):
    """``whole`` has the tables of indexes and the fields that are flags. All else is real."""

    operators = ARITHMETIC | {ast.And: "&&", ast.Or: "||", ast.Eq: "==", ast.NotEq: "!=", ast.Not: "!"}
    compound = (*Printer.compound, ast.IfExp)

    def __init__(self, whole: Collection[str], flags: Collection[str]) -> None:
        self.whole, self.flags = whole, flags

    def function(self, name: str) -> str:
        heading, *body = (own := functions()[name]).body
        assert isinstance(heading, ast.Expr)
        lines = [
            f"/* {ast.get_docstring(own)} */",
            f"static void controller_do_{name}(controller *c)",
            "{",
            "    long k;",
        ]
        for line in body:
            lines += self._loop(line) if isinstance(line, ast.For) else [f"    {self._text(line)};"]
        return "\n".join([*lines, "}\n"])

    def _loop(self, node: Any) -> list[str]:
        lines = [f"    for (k = 0; k < {self._text(node.iter.args[0])}; k++) {{"]
        for line in node.body:
            target, sign = (line.target, "+=") if isinstance(line, ast.AugAssign) else (line.targets[0], "=")
            kind = f"{self._kind(line.value)} " if isinstance(target, ast.Name) else ""
            lines.append(f"        {kind}{self._text(target)} {sign} {self._text(line.value)};")
        return [*lines, "    }"]

    def _kind(self, node: Any) -> str:
        table = getattr(node.value, "attr", "") if isinstance(node, ast.Subscript) else ""
        if isinstance(node, ast.BoolOp | ast.Compare) or table in self.flags:
            return "int"
        return "long" if table in self.whole else "controller_real"

    def _text(self, node: Any) -> str:
        match node:
            case ast.Attribute(value=ast.Name(id="c")):
                return f"c->{node.attr}"
            case ast.Attribute():
                return f"{'CONTROLLER' if node.attr.isupper() else 'controller'}_{node.attr}"
            case ast.Expr(value=ast.Call(func=ast.Name(id=name))):
                return f"controller_do_{name}(c)"
            case ast.Call(func=ast.Name(id="dot"), args=[matrix, row, values]):
                rows = self._text(matrix)
                return f"controller_dot({rows}, {rows}_starts + {self._text(row)}, {self._text(values)})"
            case ast.Call(func=ast.Name(id=name)):
                return f"controller_{name}({', '.join(map(self._text, node.args))})"
            case ast.IfExp():
                return f"{self._inner(node.test)} ? {self._inner(node.body)} : {self._text(node.orelse)}"
            case ast.Name() | ast.Constant(value=int()):
                return ast.unparse(node)
        return super()._text(node)
