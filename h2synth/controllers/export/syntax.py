"""The text of the step, for those that translate it."""

import ast
import functools
import inspect
from collections.abc import Iterable
from types import ModuleType

from h2synth.controllers.export import step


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
