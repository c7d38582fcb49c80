"""One subsystem's equations with their parameters, and what their names refer to."""

import numbers
from collections.abc import Collection, Mapping
from typing import Any

import attrs
import numpy as np

from h2synth.core import limits
from h2synth.core.arrays import as_names, as_number
from h2synth.core.errors import InputError, listing, located
from h2synth.core.immutable import FrozenMapping
from h2synth.model.equations.expressions import CONSTANTS, Expression

# A known value, or the lowest and the highest.
Parameter = float | tuple[float, float]
# The keys for continuous and for discrete time, each with an example.
KEYS = {"derivatives": "-T / tau", "updates": "a * T + b * heat"}
NEIGHBOR = "Another subsystem's signal needs that subsystem under neighbors."


def key_among(present: Collection[str]) -> str | None:
    """Return the key of a subsystem's equations, if it has any."""
    if len(keys := [key for key in KEYS if key in present]) > 1:
        raise InputError(
            "Give either derivatives, in continuous time, or updates, in discrete time; not both."
        )
    return keys[0] if keys else None


def as_parameters(table: Any) -> dict[str, Parameter]:
    if not isinstance(table, Mapping):
        raise InputError(f"parameters must be a table of numbers and [lowest, highest], not {table!r:.40}.")
    return {name: _parameter(table[name], f"parameters.{name}") for name in as_names(table, "parameters")}


def _parameter(value: Any, field: str) -> Parameter:
    if not isinstance(value, list | tuple) and np.ndim(value) != 1:
        return as_number(value, field, signed=True)
    ends = [as_number(end, f"Each end of {field}", signed=True) for end in value]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise InputError(
            f"{field} must be [lowest, highest], or one number if it is known; not {value!r:.60}."
        )
    return ends[0] if ends[0] == ends[1] else (ends[0], ends[1])


@attrs.frozen(eq=False, slots=False)
class Laws:
    """The derivative or else the next value of each state, with just the parameters that they use."""

    derivatives: Mapping[str, Expression]
    parameters: Mapping[str, Parameter]
    # All that were on offer, since a misspelt one is among the others.
    offered: Collection[str]
    # The one of KEYS that they were written under.
    key: str

    @classmethod
    def of(cls, derivatives: Any, parameters: Mapping[str, Parameter], key: str) -> "Laws":
        if not isinstance(derivatives, Mapping) or not derivatives:
            raise InputError(f'{key} needs an equation for each state, as in {key}.T = "{KEYS[key]}".')
        limits.require_at_most(
            "The number of equations", len(derivatives), limits.EQUATIONS, "Split the subsystem."
        )
        parsed = {}
        for state in as_names(derivatives, key):
            with located(f"{key}.{state}"):
                text = derivatives[state]
                if isinstance(text, numbers.Real):
                    text = repr(as_number(text, "it", signed=True))
                if not isinstance(text, str):
                    raise InputError(f"it must be text, not {text!r:.40}. Put a name with a dot in quotes.")
                parsed[state] = Expression(text)
        used = dict.fromkeys(name for one in parsed.values() for name in one.names if name in parameters)
        return cls(
            FrozenMapping(parsed),
            FrozenMapping({name: parameters[name] for name in used}),
            tuple(parameters),
            key,
        )

    @property
    def texts(self) -> dict[str, str]:
        return {state: one.text for state, one in self.derivatives.items()}

    def hidden(self, outputs: Collection[str]) -> list[str]:
        return [state for state in self.derivatives if state not in outputs]

    def foreign(self, signals: Collection[str]) -> list[str]:
        """Return the names that can only be a neighbour's hidden states."""
        known = {*self.derivatives, *self.parameters, *signals, *CONSTANTS}
        names = (name for one in self.derivatives.values() for name in one.names)
        return list(dict.fromkeys(name for name in names if name not in known))

    def behind(self, states: Collection[str], outputs: Collection[str]) -> dict[str, str]:
        """Return the equations of some hidden states, and of the hidden ones that those depend on."""
        hidden = self.hidden(outputs)
        found = [state for state in hidden if state in states]
        for state in found:
            found += [name for name in self.derivatives[state].names if name in hidden and name not in found]
        return {state: self.derivatives[state].text for state in found}

    def has_constant(self, signals: Collection[str]) -> bool:
        """Tell whether some equation has a term with no signal in it."""
        numbers = {name: value for name, value in CONSTANTS.items() if name not in signals}
        values = numbers | {k: np.nan if isinstance(v, tuple) else v for k, v in self.parameters.items()}
        return any(one.terms(values).get(None, 0) != 0 for one in self.derivatives.values())

    def require_own_states(self, outputs: Collection[str], signals: Collection[str]) -> None:
        if missing := [y for y in outputs if y not in self.derivatives]:
            raise InputError(f"the output {listing(missing)} has no equation. Add it to {self.key}.")
        if taken := [x for x in self.hidden(outputs) if x in signals]:
            raise InputError(
                f"{self.key} has {listing(taken)}, which is an input, a disturbance or a neighbour's "
                "signal. Only its own outputs and hidden states have equations."
            )
        if both := [name for name in self.parameters if name in signals or name in self.derivatives]:
            raise InputError(f"{listing(both)} is a parameter and a signal. Rename the parameter.")

    def require_linear(self, signals: Collection[str], nearby: Mapping[str, Collection[str]]) -> None:
        """``nearby`` has each neighbour's hidden states."""
        for name in self.foreign(signals):
            if len(owners := [j for j, hidden in nearby.items() if name in hidden]) > 1:
                raise InputError(f"{name!r} is a hidden state of {listing(owners)}. Give each its own name.")
        known = [*self.derivatives, *signals, *(x for hidden in nearby.values() for x in hidden)]
        for state, one in self.derivatives.items():
            with located(f"{self.key}.{state}"):
                one.require_linear(known, self.offered, NEIGHBOR)
