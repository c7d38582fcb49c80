"""Methods and solvers by name, including a user's own."""

import importlib
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from h2synth.core.errors import InputError, did_you_mean
from h2synth.design.method import SynthesisMethod
from h2synth.design.methods.auto import Auto
from h2synth.design.methods.centralized import (
    CentralizedBlackBox,
    CentralizedGrayBox,
    LeastSquaresLQR,
    ModelBased,
)
from h2synth.design.methods.distributed import DistributedBlackBox, DistributedGrayBox
from h2synth.design.methods.pid import PID
from h2synth.design.methods.refined import DistributedRefined
from h2synth.design.methods.structured import Structured
from h2synth.solvers.admm.solver import ADMMSolver
from h2synth.solvers.conic import CVXPYSolver
from h2synth.solvers.interface import Solver
from h2synth.solvers.paper_admm import PaperADMMSolver
from h2synth.solvers.riccati.solver import RiccatiSolver

METHODS: dict[str, Callable[..., SynthesisMethod]] = {
    "distributed-black-box": DistributedBlackBox,
    "distributed-gray-box": DistributedGrayBox,
    "centralized-black-box": CentralizedBlackBox,
    "centralized-gray-box": CentralizedGrayBox,
    "model-based": ModelBased,
    "structured": Structured,
    "distributed-refined": DistributedRefined,
    "least-squares-lqr": LeastSquaresLQR,
    "centralized-per-subsystem": partial(CentralizedGrayBox, per_subsystem=True),
    "auto": Auto,
    "pid": PID,
}
# Each is found by its class's public name, as a user's method is.
BASELINES = {
    "subspace-lqg": "h2synth:SubspaceLQG",
    "s-lemma": "h2synth:SLemma",
    "regularized-lqr": "h2synth:RegularizedLQR",
    "robust-sls": "h2synth:RobustSLS",
    "deepc": "h2synth:DeePC",
}
COMPARED_BY_DEFAULT = tuple(METHODS)[:8]
SOLVERS: dict[str, Callable[..., Solver]] = {
    "admm": ADMMSolver,
    "admm-paper": PaperADMMSolver,
    "riccati": RiccatiSolver,
    "scs": partial(CVXPYSolver, "SCS"),
    "clarabel": partial(CVXPYSolver, "CLARABEL"),
}


def make_method(name: str, **options: Any) -> SynthesisMethod:
    """Build a built-in method, or ``package.module:Class``."""
    return _make("method", SynthesisMethod, METHODS | BASELINES, name, options)  # type: ignore[no-any-return]


def make_solver(name: str) -> Solver:
    """Build a built-in solver, ``cvxpy:NAME``, or ``package.module:Class``."""
    if name.startswith("cvxpy:"):
        return CVXPYSolver(name.removeprefix("cvxpy:"))
    return _make("solver", Solver, SOLVERS, name, {})  # type: ignore[no-any-return]


def _make(what: str, base: type, built_in: dict[str, Any], name: str, options: dict[str, Any]) -> Any:
    name = name if ":" in name else name.strip().casefold()
    if ":" not in name and name not in built_in:
        raise InputError(
            f"There is no {what} {name!r}. {did_you_mean(name, built_in)} Yours is package.module:Class."
        )
    factory = built_in.get(name, name)
    factory = _import(what, base, factory) if isinstance(factory, str) else factory
    if "specifications" in options and name in ("least-squares-lqr", *BASELINES):
        raise InputError(f"{name} certifies nothing itself, so it takes no specifications.")
    try:
        inspect.signature(factory).bind(**options)
    except TypeError as error:
        raise InputError(f"The {what} {name} cannot be built with these options: {error}.") from None
    return factory(**options)


def _import(what: str, base: type, name: str) -> Any:
    module_name, _, class_name = name.partition(":")
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        raise InputError(
            f"The {what} {name!r} cannot be imported: {error!r}. Check its module's name."
        ) from None
    found = getattr(module, class_name, None)
    if found is None:
        raise InputError(
            f"{module_name} has no class {class_name!r}. {did_you_mean(class_name, dir(module), 0)}"
        )
    if not isinstance(found, type) or not issubclass(found, base) or inspect.isabstract(found):
        raise InputError(
            f"{name} must be a subclass of h2synth.{base.__name__} that writes its abstract method."
        )
    return found
