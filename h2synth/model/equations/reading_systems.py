"""The equations of a python-control system, in states of which some are its measured outputs."""

import numbers
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import numpy as np

from h2synth.core import limits
from h2synth.core.arrays import Array
from h2synth.core.errors import InputError, located
from h2synth.core.systems import state_space
from h2synth.model.equations.expressions import Expression
from h2synth.model.equations.symbols import Symbol, symbols, text_of

NO_TIMEBASE = (
    "the system does not state its timebase, so its update function may give derivatives or next states. "
    "Build it with dt=0 if they are derivatives, and else with its period."
)
ALLOWED = "Its functions may use arithmetic, products of matrices, and NumPy's sqrt, exp, log, sin and cos."
# A name that no equation may use.
TIME = Symbol("`the time`")
Function = Callable[[Array], Array]


def equations_of(
    system: Any, outputs: Collection[str], stated: Collection[str], key: str
) -> tuple[dict[str, str], dict[str, Any]]:
    """Return a system's derivatives or updates, and those of its ``params`` that are numbers."""
    system = system if hasattr(system, "updfcn") else state_space(system, key)
    if system.dt is None and system.nstates:
        raise InputError(NO_TIMEBASE)
    if (is_discrete := key == "updates") != system.isdtime(strict=True) or not system.nstates:
        raise InputError(
            "derivatives needs a continuous-time system with states, as from control.nlsys, and updates a "
            "discrete-time one."
        )
    known = {
        k: v for k, v in system.params.items() if isinstance(v, numbers.Real) and not isinstance(v, bool)
    }
    params, u = dict(zip(names := [*known, *stated], symbols(names))), symbols(system.input_labels)
    moves: Function
    shows: Function
    moves, shows = (partial(_called, function, system, u, params) for function in (_update, _output))
    # Until it is known which states the outputs replace, these go by numbers.
    numbered, states = [f"state {k}" for k in range(system.nstates)], list(system.state_labels)
    measured = {y: system.output_labels.index(y) for y in outputs if y in system.output_labels}
    replaced = dict[int, str]()
    for y, row in measured.items():
        with located(f"the system's output {y!r}"):
            shown = partial(lambda own, k, x: own(x)[k], shows, row)
            weights = _weights(shown, numbered, names, system.input_labels)
            if not (free := [k for k in weights if k not in replaced]):
                raise InputError("it depends on no state beyond the other outputs. Leave it out of outputs.")
        k = max(free, key=lambda one: (states[one] == y, _size(weights[one])))
        moves, shows = _in_terms_of_output(
            k, weights, shown(np.zeros(len(states))), moves, shows, is_discrete
        )
        replaced[k] = y
    states = [replaced.get(k, x + "_state" * (x in measured)) for k, x in enumerate(states)]
    return dict(zip(states, map(text_of, moves(symbols(states))))), known


def _size(weight: Any) -> float:
    """A division by a parameter is the last resort."""
    return 0.0 if isinstance(weight, Symbol) else abs(weight)


def _weights(shown: Function, states: list[str], params: list[str], inputs: list[str]) -> dict[int, Any]:
    """Return an output's coefficient on each state that it depends on."""
    output = Expression(text_of(shown(symbols(states))))
    if direct := [u for u in inputs if u in output.names]:
        raise InputError(f"it depends directly on {direct[0]!r}. Give the sensor a state of its own.")
    try:
        output.require_linear(states, params)
    except InputError:
        raise InputError("the output function must be linear in the states, and constant in time.") from None
    rest, units = shown(np.zeros(len(states))), np.eye(len(states))
    weights = {k: shown(units[k]) - rest for k, x in enumerate(states) if x in output.names}
    return {k: own for k, own in weights.items() if isinstance(own, Symbol) or own}


def _in_terms_of_output(
    k: int, weights: Mapping[int, Any], rest: Any, moves: Function, shows: Function, is_discrete: bool
) -> tuple[Function, Function]:
    """Return both functions of the states in which an output stands in place of the k-th."""

    def former(z: Array) -> Array:
        x = np.array(z, object)
        x[k] = (z[k] - rest - sum(own * z[j] for j, own in weights.items() if j != k)) / weights[k]
        return x

    def moved(z: Array) -> Array:
        rates = np.array(moves(former(z)), object)
        rates[k] = sum(own * rates[j] for j, own in weights.items()) + (rest if is_discrete else 0)
        return rates

    is_plain = [*weights] == [k] and (text_of(weights[k]), text_of(rest)) == ("1.0", "0.0")
    return (moves, shows) if is_plain else (moved, lambda z: shows(former(z)))


def _called(function: Any, system: Any, u: Array, params: dict[str, Any], x: Array) -> Array:
    try:
        found = function(system, x, u, params)
        list(map(text_of, found))
    except InputError:
        raise
    except Exception as error:
        reason = f"{type(error).__name__}: {error}"
        raise InputError(f"the equations of the system cannot be read ({reason}). {ALLOWED}") from None
    return found  # type: ignore[no-any-return]


def _is_connected(system: Any) -> bool:
    return hasattr(system, "syslist") and not hasattr(system, "A")


def _update(system: Any, x: Array, u: Array, params: dict[str, Any]) -> Array:
    params = system.params | params
    if not _is_connected(system):
        return _sized(system.updfcn(TIME, x, u, params), system.nstates, "states", "update")
    parts = _parts(system, x, _connections(system, x, u, params)[0])
    return np.concatenate([_update(*part, params) for part in parts if part[0].nstates])


def _output(system: Any, x: Array, u: Array, params: dict[str, Any]) -> Array:
    params = system.params | params
    if _is_connected(system):
        return system.output_map @ np.concatenate(_connections(system, x, u, params)[::-1])
    found = x if system.outfcn is None else system.outfcn(TIME, x, u, params)
    return _sized(found, system.noutputs, "outputs", "output")


def _sized(values: Any, count: int, what: str, function: str) -> Array:
    if len(values := np.ravel(np.array(values, object))) != count:
        raise InputError(
            f"the system has {count} {what}, but its {function} function gives {len(values)} values."
        )
    return values  # type: ignore[no-any-return]


def _parts(system: Any, x: Array, inputs: Array) -> list[tuple[Any, Array, Array]]:
    own = np.split(x, system.state_offset[1:]), np.split(inputs, system.input_offset[1:])
    return list(zip(system.syslist, *own))


def _connections(system: Any, x: Array, u: Array, params: dict[str, Any]) -> tuple[Array, Array]:
    """Return the inputs and the outputs of all parts of an interconnection."""
    inputs = symbols([f"input {k}" for k in range(len(system.input_map))])
    for _ in range(len(inputs) + 1):
        outputs = np.concatenate([_output(*part, params) for part in _parts(system, x, inputs)])
        before, inputs = inputs, system.connect_map @ outputs + system.input_map @ u
        if list(map(text_of, inputs)) == list(map(text_of, before)):
            return inputs, outputs
        if any(len(text_of(one)) > limits.EXPRESSION_LENGTH for one in inputs):
            break
    raise InputError("the parts that interconnect has joined form an algebraic loop. Put a lag into it.")
