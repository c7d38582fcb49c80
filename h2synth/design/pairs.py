"""The estimators that a method tries, in order."""

from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple

from h2synth.core.errors import InputError
from h2synth.design.proposal import Proposal
from h2synth.design.retries import is_chosen
from h2synth.design.selection import ARMAXEstimator
from h2synth.identification.estimator import EquationEstimator, Estimator, MultiscaleEstimator
from h2synth.model.network import Network
from h2synth.model.specifications import PLAIN

# Where the design for the expected cost fails, the worst case is worth trying up to so many signals.
MOST_SIGNALS = 10
When = Literal["always", "after failure", "if none suits"]


class Pair(NamedTuple):
    """An estimator, any other method that designs on its model, and what earlier pairs must have come to.

    The ``rivals`` design on the same model too, each if its function finds that worthwhile.
    """

    estimator: Estimator
    method: Any = None
    when: When = "always"
    rivals: tuple[tuple[Any, Callable[[Any, Proposal], bool]], ...] = ()


def as_estimators(value: Any) -> tuple[Estimator, ...]:
    listed = tuple(value) if isinstance(value, Iterable) else (value,) * (value is not None)
    if not all(isinstance(one, Estimator) for one in listed):
        raise InputError("estimators must be a list of Estimator objects, as in estimators=[Mine()].")
    return listed


def usual_pairs(network: Network, armax: ARMAXEstimator, when: When, local: bool = False) -> list[Pair]:
    """Return any equations, then the model with many time scales, and last the ARMAX models."""
    if not network.needs_fitting:
        return [Pair(armax)]
    equations = [Pair(EquationEstimator(local=local))] * network.has_equations
    return [*equations, Pair(MultiscaleEstimator(local=local), when="after failure"), Pair(armax, when=when)]


def when_worst_case(method: Any, network: Network) -> When:
    """A solver that the user has named must run, and only the worst-case design has work for it."""
    if is_chosen(method.solver):
        return "always"
    wide = network.anywhere(any(len(s.signal_names) > MOST_SIGNALS for s in network))
    return "if none suits" if wide and method.specifications == PLAIN else "after failure"
