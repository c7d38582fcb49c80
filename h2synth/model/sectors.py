"""Signals that are a nonlinear or time-varying function of others, within known slopes."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from h2synth.core.arrays import as_array, as_number, require_keys
from h2synth.core.errors import InputError, located
from h2synth.core.immutable import FrozenMapping
from h2synth.data.dataset import Dataset

KEYS = ("slopes", "of", "within")
# A logged value may lie outside its sector by this share of the signal's spread, as four digits can.
PRINTED = 1e-3


class Sector(NamedTuple):
    """At every step, a signal is z times some number between the ``slopes``, as long as |z| <= ``within``.

    For a disturbance, z is the sum of the outputs with the weights ``of``. For an input, z is the command.
    """

    slopes: tuple[float, float]
    of: Mapping[str, float]
    within: float

    @property
    def nominal(self) -> float:
        """The slope of the linear plant that the model describes."""
        return 0.0 if self.of else 1.0

    def table(self) -> dict[str, Any]:
        return {
            "slopes": self.slopes,
            "of": self.of,
            "within": self.within if self.within < math.inf else None,
        }

    def in_words(self, signal: str) -> str:
        terms = (f"{'-' if k < 0 else '+'} {f'{abs(k):g} ' * (abs(k) != 1)}{y}" for y, k in self.of.items())
        z = " ".join(terms).removeprefix("+ ") or "its command"
        valid = f", which must stay within {self.within:g} of its operating point"
        low, high = self.slopes
        return f"{signal} is between {low:g} and {high:g} times {z}{valid * (self.within < math.inf)}"


def as_sectors(subsystem: Any) -> Mapping[str, Sector]:
    s, sectors = subsystem, {}
    require_keys(s.sectors, (*s.inputs, *s.disturbances), "sectors, which name inputs or disturbances,")
    for name, table in s.sectors.items():
        with located(f"sectors.{name}"):
            sectors[name] = _sector(table._asdict() if isinstance(table, Sector) else table, name, s)
    return FrozenMapping(sectors)


def _sector(table: Any, name: str, s: Any) -> Sector:
    require_keys(table, KEYS, "it")
    slopes, of, within = as_array(table.get("slopes", ()), "slopes"), table.get("of", {}), table.get("within")
    if slopes.shape != (2,) or not slopes[0] < slopes[1]:
        raise InputError("it needs slopes = [low, high], with low below high.")
    require_keys(of, s.neighborhood, "of, which weighs its own and its neighbours' outputs,")
    weights = {y: k for y, k in ((y, as_number(k, f"of.{y}", signed=True)) for y, k in of.items()) if k}
    if bool(weights) == (name in s.inputs):
        raise InputError(
            "an input's sector is about its own command, so remove of."
            if weights
            else "say what it is a function of, as in of = {angle1 = 1, angle2 = -1}."
        )
    within = math.inf if within in (None, math.inf) else as_number(within, "within", positive=True)
    sector = Sector((float(slopes[0]), float(slopes[1])), FrozenMapping(weights), within)
    if not slopes[0] <= sector.nominal <= slopes[1]:
        remedy = "Take the linear part out of the column, as in angle - sin(angle)."
        raise InputError(f"its slopes must include {sector.nominal:g}. {remedy * bool(weights)}".strip())
    if name in s.limits and (s.integral or s.bands or s.rate_limits):
        raise InputError(
            "beside integral, bands or rate_limits, the exported controller does more at a limit than clip, "
            "and no sector describes that. Remove this input's limits or its sector."
        )
    return sector


def require_obeyed(sectors: Mapping[str, Sector], log: Dataset) -> None:
    """Refuse a sector that the log refutes. It holds no commands, so it says nothing of an input's."""
    for name, ((low, high), of, within) in sectors.items():
        if not of:
            continue
        rows, weights = log.rows([name, *of]), np.array(list(of.values()))
        w, z = log.signals[rows[0]], weights @ log.signals[rows[1:]]
        errors = log.rounding[rows, :2].max(axis=1) + PRINTED * log.deviation[rows]
        room = errors[0] + max(-low, high) * np.abs(weights) @ errors[1:]
        excess = np.abs(w - (low + high) / 2 * z) - (high - low) / 2 * np.abs(z) - room
        if (excess := np.where(np.abs(z) <= within, np.nan_to_num(excess), 0)).max() > 0:
            row = int(excess.argmax())
            raise InputError(
                f"The log refutes sectors.{name}: in data row {row + 1}, {name!r} is {w[row]:.4g} where it "
                f"is a function of {z[row]:.4g}. Widen the slopes, state the range as within, or compute the "
                "column from the logged outputs."
            )


def sectors_of(subsystems: Iterable[Any]) -> dict[str, Sector]:
    """Return all that some subsystems state. Several may list one disturbance."""
    found: dict[str, Sector] = {}
    for name, sector in (item for s in subsystems for item in s.stated.sectors.items()):
        if found.setdefault(name, sector) != sector:
            raise InputError(f"Two subsystems give {name!r} different sectors. State it once.")
    return found


def load_state(signal: str) -> str:
    """Name the state of a fitted plant that adds to an input, unseen by the controller."""
    return f"{signal}[load]"
