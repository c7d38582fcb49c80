"""An ARMAX estimate as a subsystem over its controller's state, with the disturbance that it will meet.

A load l adds B(q) l to the noise C(q) e of a regression, and B is uncertain. White noise through the
controller's filter stands in for their sum. It is scaled until its spectrum lies above theirs for every
plant that fits, so that a bound for it is a bound for them.
"""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from h2synth.controllers.controller import Memory
from h2synth.core.arrays import Array
from h2synth.core.errors import InputError
from h2synth.core.linalg import nonzero, psd_factor, spans, symmetrize
from h2synth.identification.armax.estimate import Estimate
from h2synth.identification.armax.noise_filter import response
from h2synth.identification.armax.structures import Structure
from h2synth.identification.disturbances import FirstOrder
from h2synth.model.consistent_plants import ConsistentPlants
from h2synth.model.kinds import FittedSubsystem, fitted_subsystem
from h2synth.model.lft import LFT
from h2synth.model.subsystem import Subsystem

# No filter has a peak narrow enough to lose this margin between these frequencies.
FREQUENCIES, GRID_MARGIN = np.linspace(0, np.pi, 1025), 1.05
# By default, an error that lasts this many steps weighs as much in its integrator as it does itself.
INTEGRAL_STEPS = 10.0


def noise_spectrum(estimate: Estimate, load: Array, *, worst: bool) -> Array:
    """Return a matrix per frequency, for the nominal plant or above that of every plant that fits.

    ``load`` has the size of the load at each of the subsystem's signals.
    """
    lft, root = estimate.plants.lft, estimate.root
    frequencies = FREQUENCIES if len(lft.A.T) > len(load) or len(estimate.C) > 1 else FREQUENCIES[:1]
    spectrum = np.abs(response(estimate.C, frequencies))[:, None, None] ** 2 * (root @ root.T) + 0j
    delays = np.exp(-1j * np.outer(frequencies, np.arange(len(lft.A.T) // len(load))))
    for signal in np.flatnonzero(load):
        columns = slice(signal, None, len(load))
        if not worst or not lft.C_z[:, columns].any():
            spectrum += _outer(load[signal] * delays @ estimate.nominal[:, columns].T)
            continue
        center, spread, W = _ellipsoid(estimate.plants)
        effect = load[signal] * delays @ (lft.A + center @ lft.C_z)[:, columns].T
        doubt = load[signal] ** 2 * np.sum(np.abs(delays @ (W @ lft.C_z[:, columns]).T) ** 2, axis=1)
        # Young's inequality, with the two terms balanced in units of each row's own size.
        weight = 1 / nonzero(np.mean(np.abs(effect) ** 2, axis=0) + doubt.mean() * np.diag(spread))
        t = np.sqrt((doubt * (np.diag(spread) @ weight) + 1e-12) / (np.abs(effect) ** 2 @ weight + 1e-12))
        spectrum += (1 + t)[:, None, None] * _outer(effect) + ((1 + 1 / t) * doubt)[:, None, None] * spread
    return np.broadcast_to(spectrum, (len(FREQUENCIES), *spectrum.shape[1:]))


def _outer(vectors: Array) -> Array:
    return vectors[:, :, None] * vectors[:, None].conj()


def _ellipsoid(plants: ConsistentPlants) -> tuple[Array, Array, Array]:
    """Return (center, spread, W): each B_w Delta is center + spread^(1/2) U W with |U| <= 1."""
    evidence, lft = plants.evidence, plants.lft
    if evidence is not None and plants.noise is not None and evidence.rank == len(evidence.Z):
        center, samples = evidence.least_squares(), evidence.Z.shape[1]
        residual = evidence.M - center @ evidence.Z
        allowed = plants.noise.largest_norm(evidence.noise_shape) ** 2 * evidence.B_d @ evidence.B_d.T
        # Rounding and sensor errors widen it, by Young's inequality again.
        errors = len(center) * samples * np.diag(evidence.slack(center) ** 2)
        t = np.sqrt((np.trace(errors) + 1e-300) / (np.trace(allowed) + 1e-300))
        spread = psd_factor((1 + t) * allowed + (1 + 1 / t) * errors - residual @ residual.T)
        return (
            center,
            spread @ spread.T,
            np.linalg.inv(evidence.compressed[1] / evidence.z_size[:, None]) / evidence.z_size,
        )
    if plants.prior is None:
        raise InputError("load needs a B that is known, bounded by a prior, or determined by the data.")
    size = plants.prior.largest_norm(lft.pattern.shape)
    return np.zeros((len(lft.A), len(lft.C_z))), size**2 * lft.B_w @ lft.B_w.T, np.eye(len(lft.C_z))


def autocovariance(spectrum: Array, degree: int) -> Array:
    """Reduce a spectrum to one channel whose innovations have unit size, and return its first covariances."""
    mean = spectrum.mean(axis=0).real
    scale = np.sqrt(np.diag(mean))
    inverse = np.linalg.pinv(mean / np.outer(scale, scale), hermitian=True) / np.outer(scale, scale)
    scalar = np.maximum(np.einsum("ij,fji->f", inverse, spectrum).real, 1e-30)
    return np.fft.irfft(scalar / np.exp(np.log(scalar).mean()))[: degree + 1]


def covering_root(spectrum: Array, C: Array) -> Array:
    """Return a root such that C(q) root e has a spectrum above the given one."""
    ratio = spectrum / np.abs(response(C, FREQUENCIES))[:, None, None] ** 2
    root = psd_factor(symmetrize(ratio.mean(axis=0).real))
    scale = nonzero(np.linalg.norm(root, axis=1))
    inverse = np.linalg.pinv(root / scale[:, None], rcond=1e-7) / scale
    return root * np.sqrt(GRID_MARGIN * np.linalg.eigvalsh(inverse @ ratio @ inverse.T).max())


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
