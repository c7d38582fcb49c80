"""Writing an estimate over lagged signals as a subsystem over its controller's state."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from h2synth.controllers.memory import Memory
from h2synth.core.arrays import Array
from h2synth.core.errors import InputError
from h2synth.core.linalg import nonzero, psd_factor, spans
from h2synth.identification.armax.estimate import Estimate
from h2synth.identification.armax.service import covering_root, noise_spectrum
from h2synth.identification.armax.structures import Structure
from h2synth.identification.disturbances import FirstOrder
from h2synth.model.kinds import FittedSubsystem, fitted_subsystem
from h2synth.model.lft import LFT
from h2synth.model.subsystem import Subsystem

# By default, an error that lasts this many steps weighs as much in its integrator as it does itself.
INTEGRAL_STEPS = 10.0


class Columns:
    """The columns (x_N, own inputs, foreign inputs) of a realised subsystem, and rows over them."""

    def __init__(
        self, subsystem: Subsystem, memories: Mapping[str, Memory], acting: Mapping[str, tuple[str, ...]]
    ) -> None:
        self.memories, self.own = memories, memories[subsystem.name]
        places = spans(
            [*(len(m.states) for m in memories.values()), len(subsystem.inputs), *map(len, acting.values())]
        )
        self.pick, self.states = np.eye(places[-1].stop), places[len(memories) - 1].stop
        inputs = dict(zip((subsystem.name, *acting), places[len(memories) :]))
        # An input that does not act within the step has no column, and a zero in its place.
        self.widen = {
            name: np.vstack(
                [
                    self.pick[place],
                    self.pick[inputs[name]]
                    if name in inputs
                    else np.zeros((len(memory.inputs), len(self.pick))),
                ]
            )
            for (name, memory), place in zip(memories.items(), places)
        }
        owners = {signal: name for name, m in memories.items() for signal in (*m.outputs, *m.inputs)}
        self.signals = [(signal, owners.get(signal, subsystem.name)) for signal in subsystem.signal_names]

    def present(self) -> Array:
        return np.array([self.memories[j].present(signal) @ self.widen[j] for signal, j in self.signals])

    def filtered(self, lags: int) -> Array:
        return np.array(
            [
                self.memories[j].filtered(signal, lag) @ self.widen[j]
                for lag in range(lags)
                for signal, j in self.signals
            ]
        )

    def of_own(self, rows: Array) -> Array:
        return rows @ self.widen[self.own.name]


def realize(
    subsystem: Subsystem,
    estimate: Estimate,
    structure: Structure,
    neighbors: Mapping[str, Memory],
    load: Array,
    weather: Sequence[FirstOrder],
    variant: str,
) -> FittedSubsystem:
    """``load`` has the size of the load at each of the subsystem's signals, and ``weather`` a model of each
    measured disturbance.
    """
    s, memory, n = subsystem, structure.memory, len(subsystem.states)
    acting = s.neighbor_inputs if structure.direct else {}
    columns = Columns(s, {s.name: memory, **neighbors}, acting)
    plants, count = estimate.plants, len(memory.states)
    past = columns.filtered(structure.lags) if structure.lags else columns.present()
    known = plants.lft.A @ past
    if structure.lags:
        # The regression gives the next filtered output. The next output is C(q) times that.
        for lag, c in enumerate(memory.filter[1:]):
            known = known + c * columns.of_own(np.array([memory.filtered(y, lag) for y in s.states]))
    first = len(s.signal_names) - len(s.disturbances)
    poles, sizes = np.reshape(weather, (-1, 2)).T
    known = np.vstack([known, poles[:, None] * columns.present()[first:], columns.of_own(memory.update)])
    z, B_w = plants.lft.C_z @ past, np.pad(plants.lft.B_w, ((0, count - n), (0, 0)))
    lft = LFT.from_rows(columns.states, known, B_w, z, plants.lft.pattern)
    evidence = plants.evidence and plants.evidence.padded(_sizes(s, memory)[n:])
    root = _service_root(estimate, structure, load)
    B_d = np.hstack(
        [np.pad(root, ((0, count - n), (0, 0))), np.eye(count)[:, n : len(memory.measured)] * sizes]
    )
    named = s.channels or ()
    channels = (*named, *(f"{s.name}[{k}]" for k in range(len(named), root.shape[1])), *s.disturbances)
    sums = [w**0.5 * columns.of_own(memory.integrator(y)) for y, w in integral_weights(s).items()]
    output = np.vstack([s.performance_map @ columns.present(), *sums])
    inputs = [*s.inputs, *(u for own in acting.values() for u in own)]
    return fitted_subsystem(
        s,
        memory.states,
        attrs.evolve(plants, lft=lft, evidence=evidence),
        output,
        neighbors={j: other.states for j, other in neighbors.items()},
        neighbor_inputs=acting,
        B_d=B_d,
        channels=channels if named or s.disturbances else None,
        signal_spreads=np.concatenate(
            [*(_sizes(s, one) for one in (memory, *neighbors.values())), _spread(s, inputs)]
        ),
        variant=variant,
    )


def _service_root(estimate: Estimate, structure: Structure, load: Array) -> Array:
    if structure.lags:
        if not load.any() and structure.noise_filter == structure.memory.filter:
            return estimate.root
        return covering_root(noise_spectrum(estimate, load, worst=True), np.array(structure.memory.filter))
    if not load.any():
        return estimate.root
    loads = noise_spectrum(attrs.evolve(estimate, root=0 * estimate.root), load, worst=True)[0].real
    return np.hstack([estimate.root, psd_factor(loads)])


def _spread(subsystem: Subsystem, signals: Sequence[str]) -> Array:
    log = subsystem.design_data
    size = {} if log is None else dict(zip(subsystem.signal_names, nonzero(log.deviation)))
    return np.array([size.get(signal, 1.0) for signal in signals])


def _sizes(subsystem: Subsystem, memory: Memory) -> Array:
    lags = (signal for signal in memory.signals for _ in range(memory.depth))
    return _spread(subsystem, [*memory.measured, *lags, *memory.integral])


def integral_weights(subsystem: Subsystem) -> dict[str, float]:
    """Return the weight of each integrator's square in the cost."""
    weights = {}
    for signal, weight in subsystem.integral.items():
        own = float(np.sum(subsystem.performance_map[:, subsystem.states.index(signal)] ** 2))
        if weight is None and not own:
            raise InputError(
                f"{signal!r} has no weight, so its integrator needs one: integral.{signal} = ..."
            )
        weights[signal] = weight or own / INTEGRAL_STEPS**2
    return weights
