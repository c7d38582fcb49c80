"""The exported controller's step, run on arrays with a column for each of many loops."""

import ast
import copy
import functools
from types import SimpleNamespace
from typing import Any

import numpy as np

from h2synth.controllers.export.layout import MEMORY, NUMBERS, Layout
from h2synth.controllers.export.syntax import functions
from h2synth.controllers.export.tables import LARGEST_READING, Tables, as_sparse
from h2synth.core.arrays import Array


class _OnArrays(ast.NodeTransformer):
    """A loop becomes one pass, in which k stands for all of its values."""

    def visit_For(self, node: Any) -> Any:
        count = ast.unparse(node.iter.args[0])
        (once,) = ast.parse(f"if {count}: k = slice({count})").body
        once.body += [self.visit(line) for line in node.body]  # type: ignore[attr-defined]
        return once

    def visit_IfExp(self, node: Any) -> Any:
        return self._call("where", node.test, node.body, node.orelse)

    def visit_BoolOp(self, node: Any) -> Any:
        first, *others = node.values
        rest = others[0] if len(others) == 1 else ast.BoolOp(node.op, others)
        return self._call("both" if isinstance(node.op, ast.And) else "either", first, rest)

    def visit_UnaryOp(self, node: Any) -> Any:
        return (
            self._call("negated", node.operand) if isinstance(node.op, ast.Not) else self.generic_visit(node)
        )

    def _call(self, name: str, *arguments: Any) -> ast.Call:
        return ast.Call(ast.Name(name, ast.Load()), list(map(self.visit, arguments)), [])


@functools.cache
def _step() -> SimpleNamespace:
    names: dict[str, Any] = {"Any": Any, "min": np.minimum, "max": np.maximum, "where": np.where}
    names |= {"both": np.logical_and, "either": np.logical_or, "negated": np.logical_not}
    names["dot"] = lambda rows, _, values: rows @ values[: rows.shape[1]]
    module = _OnArrays().visit(ast.Module(copy.deepcopy(list(functions().values())), []))
    exec(compile(ast.fix_missing_locations(module), "the controller's step", "exec"), names)
    return SimpleNamespace(**names)


class SimulatedController:
    """It has limits, rates and bands in the loops that are ``limited``. The operating point is zero.

    ``memory`` has the fields of the exported controller's, with one entry of ``lost`` for each reading.
    """

    def __init__(self, tables: Tables, limited: Array) -> None:
        layout = Layout.of(tables.centered())
        self.t = t = SimpleNamespace(**NUMBERS, **layout.counts)
        vars(t).update({name: np.array(own, int) for name, own in layout.indexes.items()})
        vars(t).update({name: np.array(own)[:, None] for name, own in layout.reals.items()})
        vars(t).update({name: as_sparse(rows) for name, rows in layout.matrices.items()})
        for name, sign in {"low": -1, "high": 1, "band_low": -1, "band_high": 1}.items():
            setattr(t, name, np.where(limited, getattr(t, name), sign * LARGEST_READING))
        t.rate, t.MEASURED = np.where(limited, t.rate, LARGEST_READING), t.READINGS
        place = {state: k for k, state in enumerate(t.read)}
        t.source, t.sensor = np.arange(t.READINGS), np.array([place[x] for x in t.tracked], int)
        self.programs, self.is_free = list(zip(layout.programs, tables.programs)), ~limited
        self.reset()

    def reset(self) -> None:
        counts = {name: getattr(self.t, field.length) for name, field in MEMORY.items()}
        fields = {name: np.zeros((count, len(self.is_free))) for name, count in counts.items()}
        self.memory = SimpleNamespace(joining=False, **fields)
        _step().start(self.memory, self.t)

    @property
    def saturated(self) -> Array:
        return self.memory.saturated != 0  # type: ignore[no-any-return]

    def step(self, readings: Array, setpoints: Array | float = 0.0, added: Array | float = 0.0) -> Array:
        """A reading that is nan is lost. ``added`` joins what the law wants."""
        c, t, step = self.memory, self.t, _step()
        c.lost[:], c.setpoints[:] = (lost := np.isnan(readings)), setpoints
        c.measured[:] = np.where(lost, 0.0, readings)
        step.sense(c, t)
        step.propose(c, t)
        c.wanted += added
        if self.programs and not self.is_free.all():
            step.frame(c, t)
            self._correct()
        step.act(c, t)
        return c.inputs.copy()  # type: ignore[no-any-return]

    def _correct(self) -> None:
        from h2synth.controllers.export.solving import corrections_of

        c = self.memory
        for (first, count, start, end), program in self.programs:
            lower, upper, own = c.lower[start:end], c.upper[start:end], c.corrections[first : first + count]
            own[:] = 0.0
            for loop in np.flatnonzero(((lower > 0) | (upper < 0)).any(axis=0) & ~self.is_free):
                own[:, loop] = corrections_of(program.solver, lower[:, loop], upper[:, loop], count)
