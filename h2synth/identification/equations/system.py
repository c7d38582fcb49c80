"""The equations of one fit as matrices, for many values of the parameters at once."""

from collections.abc import Mapping, Sequence

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.errors import H2SynthError
from h2synth.model.equations.expressions import CONSTANTS
from h2synth.model.equations.laws import Laws


class UnfitEquationsError(H2SynthError):
    """Equations that are well formed, and yet cannot be fitted. A design then does without them."""


class System:
    """In one step, x' = M (x, signals, 1), or if it ``is_discrete`` that is the next x.

    The state starts with the ``outputs``, and so do the signals.
    A parameter's coordinate runs from 0 to 1 across its range: on a logarithmic scale, unless that holds 0.
    """

    def __init__(
        self,
        laws: Mapping[str, Laws],
        neighbors: Mapping[str, Sequence[str]],
        outputs: Sequence[str],
        signals: Sequence[str],
        dt: float,
    ) -> None:
        self.laws, self.outputs, self.signals, self.dt = laws, outputs, signals, dt
        self.is_discrete = any(own.key == "updates" for own in laws.values())
        owner = {x: name for name, own in laws.items() for x in own.derivatives}
        self.states = [(owner[y], y) for y in outputs]
        self.states += [(name, x) for name, own in laws.items() for x in own.hidden(outputs)]
        ranges = {k: v for own in laws.values() for k, v in own.parameters.items() if isinstance(v, tuple)}
        self.names, ends = list(ranges), np.reshape(list(ranges.values()), (-1, 2)).T
        self.is_logarithmic, self._sign = np.sign(ends[0]) == np.sign(ends[1]), np.sign(ends[1])
        self._ends = np.where(self.is_logarithmic, np.log(np.abs(ends) + (ends == 0)), ends)
        self._columns = {name: self._scope(name, neighbors.get(name, list(laws))) for name in laws}
        self.pattern = self.matrices(np.full((1, len(ranges)), np.nan))[0] != 0

    def _scope(self, owner: str, neighbors: Sequence[str]) -> dict[str | None, int]:
        n, own = len(self.states), self.laws[owner]
        columns: dict[str | None, int] = {x: k for k, (j, x) in enumerate(self.states) if j in neighbors}
        columns |= {x: k + n * (x not in self.outputs) for k, x in enumerate(self.signals)}
        columns |= {x: k for k, (j, x) in enumerate(self.states) if j == owner}
        if beyond := own.foreign(list(filter(None, columns))):
            raise UnfitEquationsError(
                f"those of {owner!r} use {beyond[0]!r}, which a fit from one neighbourhood cannot see"
            )
        return columns | {None: n + len(self.signals)}

    def values(self, coordinates: Array) -> Array:
        low, high = self._ends
        along = low + (high - low) * coordinates
        return np.where(self.is_logarithmic, self._sign * np.exp(along * self.is_logarithmic), along)

    def matrices(self, coordinates: Array) -> Array:
        """Return M for each row of coordinates."""
        unknown, n = dict(zip(self.names, self.values(coordinates).T)), len(self.states)
        M = np.zeros((len(coordinates), n, n + len(self.signals) + 1))
        for row, (owner, state) in enumerate(self.states):
            own, columns = self.laws[owner], self._columns[owner]
            values = {name: value for name, value in CONSTANTS.items() if name not in columns}
            values |= {name: unknown.get(name, value) for name, value in own.parameters.items()}
            for name, coefficient in own.derivatives[state].terms(values).items():
                M[:, row, columns[name]] = coefficient
        return M if self.is_discrete else self.dt * M

    @property
    def explains_levels(self) -> bool:
        """Whether some parameter stands in constant terms alone, so that it is the unknown offset."""
        one_unknown = self.matrices(np.where(np.eye(len(self.names)), np.nan, 0.37))
        return not np.isnan(one_unknown[..., :-1]).any(axis=(1, 2)).all()
