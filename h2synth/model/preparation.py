"""What a design changed in its problem, so that a result can be checked against the problem as stated."""

import warnings
from collections.abc import Collection
from typing import Any

import attrs
import numpy as np

from h2synth.core.arrays import as_count, as_names, checked
from h2synth.core.errors import DataWarning, InputError, listing, sentences
from h2synth.core.extensible import replace
from h2synth.core.immutable import FrozenMapping
from h2synth.core.threads import caught_warnings
from h2synth.model.network import Network
from h2synth.model.subsystem import Subsystem

# No more than this share of an output's readings count as faults.
MOST_FAULTY = 0.02
SHOWN_OUTPUTS, SHOWN_ROWS = 3, 6
SLOWER = (
    "Warning: the log is sampled too fast to show the plant at its own period, so this controller runs once "
    "every {} rows{}. To keep that choice, state downsample = {}."
)
FAULTY = "Warning: spikes or stale readings were left out of the fit, and no bound covers such faults: {}."
KEPT = (
    "Warning: the log cannot show the effect of {}, so this controller does not set that. Keep it under its "
    "present control, as the guarantee assumes, or record with steps of it or of its set point."
)
RELEASED = (
    "Warning: the log does not show that the inputs can hold all set points, so this controller does not "
    "integrate {}, and removes no offset there."
)


def without_inputs(s: Subsystem, dropped: Collection[str]) -> Subsystem:
    stay = np.flatnonzero([u not in dropped for u in s.inputs])
    tables = {
        key: {u: value for u, value in getattr(s, key).items() if u not in dropped}
        for key in ("load", "limits", "rate_limits", "signs", "sectors", "frequency_weights")
    }
    if not isinstance(s.operating_point, str):
        tables["operating_point"] = {x: level for x, level in s.operating_point.items() if x not in dropped}
    return replace(
        s,
        inputs=[s.inputs[k] for k in stay],
        neighbor_inputs={j: [u for u in own if u not in dropped] for j, own in s.neighbor_inputs.items()},
        R=None if s.R is None or not len(stay) else s.R[np.ix_(stay, stay)],
        D=None if s.D is None else s.D[:, stay],
        **tables,
    )


def _rows(table: Any) -> Any:
    return FrozenMapping(
        {y: tuple(as_count(row, "a faulty row", 0) for row in rows) for y, rows in table.items()}
    )


@attrs.frozen(kw_only=True)
class Preparation:
    # Each output's rows that were left out, counted from 0.
    faulty: Any = attrs.field(factory=dict, converter=_rows)
    downsample: int = checked(as_count, "downsample", 1)
    # The inputs that stay with their present loops.
    kept: tuple[str, ...] = checked(as_names, "kept", ())
    # The outputs that lose their integral action.
    released: tuple[str, ...] = checked(as_names, "released", ())

    def __bool__(self) -> bool:
        return self != Preparation()

    def of(self, network: Network) -> Network:
        """Return the network that was designed for. It may be that one already."""
        if not self or network.preparation == self:
            return network
        dt = network.dt and network.dt * self.downsample
        with caught_warnings():
            warnings.simplefilter("ignore", DataWarning)
            changed = attrs.evolve(network, subsystems=map(self._subsystem, network), dt=dt)
        return changed.attached(preparation=self, guarantee=network.guarantee)

    def _subsystem(self, s: Subsystem) -> Subsystem:
        data = s.data
        if data is not None and (names := [y for y in data.names if y in self.faulty]):
            signals = data.signals.copy()
            for y, place in zip(names, data.rows(names)):
                if (
                    max(rows := self.faulty[y], default=0) >= signals.shape[1]
                    or len(rows) > MOST_FAULTY * signals.shape[1]
                ):
                    raise InputError(
                        f"The result leaves out readings of {y!r} that are not faults of this log."
                    )
                signals[place, list(rows)] = np.nan
            data = data.altered(signals=signals)
        integral = {y: weight for y, weight in s.integral.items() if y not in self.released}
        s = without_inputs(s, self.kept) if {*self.kept} & {*s.signal_names} else s
        data = data and data.select(s.signal_names)
        horizon = s.horizon and -(-s.horizon // self.downsample)
        return replace(
            s, data=data, integral=integral, downsample=s.downsample * self.downsample, horizon=horizon
        )

    def in_words(self, dt: float | None) -> str:
        """``dt`` is the controller's period."""
        faults = [
            f"{y!r} in data row{'s' * (len(rows) > 1)} {', '.join(str(row + 1) for row in rows[:SHOWN_ROWS])}"
            + f" and {len(rows) - SHOWN_ROWS} more" * (len(rows) > SHOWN_ROWS)
            for y, rows in self.faulty.items()
        ]
        more = [f"and {len(faults) - SHOWN_OUTPUTS} more outputs"] * (len(faults) > SHOWN_OUTPUTS)
        slower = SLOWER.format(self.downsample, f", at dt = {dt:g}" if dt else "", self.downsample)
        return sentences(
            slower * (self.downsample > 1),
            KEPT.format(listing(self.kept)) * bool(self.kept),
            RELEASED.format(listing(self.released)) * bool(self.released),
            FAULTY.format("; ".join([*faults[:SHOWN_OUTPUTS], *more])) * bool(faults),
        )
