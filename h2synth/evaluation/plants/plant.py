"""A true plant. Data-driven methods never see it."""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from h2synth.controllers.closed_loop import EXACT_STATES, ClosedLoop, H2Norm, OpenLoop, close_loop
from h2synth.controllers.controller import Controller
from h2synth.controllers.gains import as_gains
from h2synth.controllers.systems import controller_from_system, is_system, require_same_period
from h2synth.core.arrays import as_count, as_number
from h2synth.core.errors import InputError, input_error, require_among
from h2synth.core.immutable import FrozenMapping
from h2synth.core.limits import require_at_most
from h2synth.core.linalg import spectral_radius
from h2synth.core.systems import as_system
from h2synth.data.dataset import Dataset
from h2synth.design.methods.centralized import ModelBased
from h2synth.design.results.result import Result
from h2synth.design.selection import best_fit
from h2synth.evaluation.plants.knowledge import hide, measured
from h2synth.evaluation.plants.partition import partition_system
from h2synth.evaluation.plants.recording import Experiment, Noise, safe_length
from h2synth.evaluation.plants.sensors import Station, lqg, lqr, sensors_of
from h2synth.model.kinds import AUTO
from h2synth.model.network import Network, channel_labels, require_network
from h2synth.sets.confidence import ConfidenceSet
from h2synth.sets.quadratic import EnergyBound
from h2synth.sets.samplewise import BoxBound, PerSampleBound
from h2synth.sets.uncertainty import UncertaintySet

DEFAULT_SAMPLES = 400
CONFIDENCE_MODELS = {"confidence": ConfidenceSet(), "asymptotic": ConfidenceSet(asymptotic=True)}
NOISE_MODELS = ("energy", "per_sample", "box", *CONFIDENCE_MODELS)


@attrs.frozen(eq=False, init=False, slots=False, repr=False)
class Plant:
    """x+ = A x + B u + B_d d,  y = C x + D u,  cut into subsystems. The graph is read off A and B.

    Parameters
    ----------
    system : control.StateSpace
    partition : mapping
        From each subsystem's name to ``(states, inputs)``, by label or index, or to a dictionary
        with those keys. That may also hold ``disturbances`` (inputs of the system) or ``B_d``, and
        ``outputs`` (of the system) or ``Q`` and ``R``. B_d, Q and R are identities by default.
        For output feedback it holds ``measurements`` (outputs of the system, which Q then weighs), the
        standard deviation of their ``sensor_noise``, and if wanted the ``neighbors`` that a design may use.
    dt, discretize : optional
        For a continuous-time system: the period, and "euler" or "zoh". New coupling is reported.

    Attributes
    ----------
    model : Network
        The fully known network. Gains follow the order of its states and inputs.

    Examples
    --------
    >>> import control
    >>> plant = h2.Plant(control.ss(0.6, 1, 1, 0, dt=1), {"s": ([0], [0])})
    >>> round(plant.h2_norm([[0.0]]), 6)
    1.25
    """

    model: Network
    stations: Mapping[str, Station] = FrozenMapping()

    def __init__(
        self,
        system: Any,
        partition: Mapping[str, Any],
        *,
        dt: float | None = None,
        discretize: str | None = None,
    ) -> None:
        self.__attrs_init__(*partition_system(system, partition, dt, discretize))  # type: ignore[attr-defined]

    @classmethod
    def from_network(cls, network: Network) -> "Plant":
        """Take a network whose model is fully known."""
        require_network(network)
        for subsystem in network:
            if not subsystem.lft.is_known:
                raise input_error(subsystem.mention, "a Plant needs A, B and every coupling in full.")
        plant = cls.__new__(cls)
        plant.__attrs_init__(network)  # type: ignore[attr-defined]
        return plant

    @classmethod
    def sample(cls, network: Network, rng: Any = None, *, edge: bool = False) -> "Plant":
        """Draw a plant that fits all that a network knows; from the boundary of that set if ``edge``.

        For the plants behind a result with lags, pass ``result.fitted(network)``.
        """
        require_network(network)
        network, rng = best_fit(network), np.random.default_rng(rng)
        return cls.from_network(
            network.with_models(np.hstack(s.sample_plant(rng, edge=edge)) for s in network)
        )

    @property
    def system(self) -> Any:
        """The python-control system with inputs [d, u] and outputs [y, x], or [y, measurements]."""
        plant, n = self.open_loop, len(self.model.states)
        output = sparse.vstack(
            [plant.output, plant.sensors.C @ sparse.eye_array(n, plant.output.shape[1])], format="csr"
        )
        B = sparse.hstack([plant.B_d, plant.system[:, n:]])
        D = sparse.hstack([sparse.csr_array((output.shape[0], plant.B_d.shape[1])), output[:, n:]])
        return self._named((plant.system[:, :n], B, output[:, :n], D), plant.inputs, plant.sensors.names)

    def closed_loop(self, gain: Any) -> Any:
        """Return the python-control system from d, and then any sensor noise, to y.

        ``gain`` is a Result, a python-control system from what is measured to u, or any gain with u = -K x.
        """
        loop = self.loop_with(gain)
        return self._named((loop.A, loop.B, loop.C, loop.D))

    def h2_norm(self, gain: Any) -> H2Norm:
        """Return the closed loop's H2 norm, inf if it is unstable. Above 1,200 states it is an estimate."""
        return self.loop_with(gain).h2_norm()

    def hinf_norm(self, gain: Any) -> float:
        """Return the closed loop's H-infinity norm, inf if it is unstable."""
        return self._dense_loop(gain).hinf_norm()

    def decay_rate(self, gain: Any) -> float:
        """Return the largest modulus of the closed loop's poles."""
        return spectral_radius(self._dense_loop(gain).A.toarray())

    def input_rms(self, gain: Any) -> dict[str, float]:
        """Return each input's root mean square in the closed loop, inf if it is unstable."""
        return dict(zip(self.model.inputs, self._dense_loop(gain).input_rms().tolist()))

    @cached_property
    def optimal_h2_norm(self) -> float | None:
        """The least H2 norm of any controller: LQR, or with measurements LQG.

        None above 1,200 states, or if no controller stabilises.
        """
        if len(self.model.states) > EXACT_STATES:
            return None
        if self.stations:
            best: Any = lqg(self.open_loop)
        elif (gain := lqr(self.open_loop)) is not None and math.isfinite(norm := self.h2_norm(gain)):
            return float(norm)
        else:
            best = result if (result := ModelBased().design(self.model)).certified else None
        return None if best is None else float(self.h2_norm(best))

    def simulate(
        self,
        episodes: int = 20,
        length: int = 20,
        *,
        noise: float = 0.0,
        seed: Any = 0,
        gain: Any = None,
        excitation: float = 1.0,
        initial: float = 0.1,
        distribution: str = "uniform",
        inputs: Any = None,
        pole: float = 0.0,
        shared: float = 0.0,
    ) -> Dataset:
        """Record episodes of ``length`` steps, with feedback plus excitation if a gain is given.

        The excitation and the initial state are uniform, with these amplitudes. ``noise`` multiplies the
        disturbance and the sensor noise, which are "uniform" on [-1, 1] or standard "gaussian". A plant with
        measurements records those in place of its states.

        ``inputs`` replaces the uniform excitation: an array (input, step) with the episodes end to end, or a
        function from a generator and that shape to one. The disturbances pass a first-order filter with the
        ``pole``, and have the share ``shared`` in common. They keep their bound or their variance.
        """
        level, disturbance = as_number(noise, "noise"), Noise(distribution, pole, shared)
        experiment = Experiment(episodes, length, level, disturbance, excitation, initial, inputs)
        return experiment.run(self.open_loop, self._controller(gain), seed)

    def network(
        self,
        data: Dataset | None,
        noise: UncertaintySet | ConfidenceSet | Mapping[str, Any] | None,
        *,
        known: str | Collection[str] = "local",
        prior_margin: float | None = 1.2,
        lags: int | str = AUTO,
    ) -> Network:
        """Return the subsystems as an engineer with this knowledge would see them.

        Parameters
        ----------
        data : Dataset
        noise : UncertaintySet or ConfidenceSet, or one per subsystem
        known : "local", "nothing", "all", or some of "A", "B" and "coupling"
            "local" is A and B, as in the paper's gray box.
        prior_margin : float or None
            The prior's square over the unknown block's true squared norm; None for no prior.
        lags : int or "auto"
            For a plant with measurements, of which nothing is known and which has no prior.
        """
        if prior_margin is not None and as_number(prior_margin, "prior_margin") < 1:
            raise InputError("prior_margin must be at least 1, or the prior excludes the plant.")
        sets = noise if isinstance(noise, Mapping) else dict.fromkeys(self.model.by_name, noise)
        if self.stations:
            seen = [
                measured(self.model, name, self.stations, data, sets.get(name), lags)
                for name in self.stations
            ]
            return Network(seen, self.model.dt)
        return Network(
            [hide(s, known, data, sets.get(s.name), prior_margin) for s in self.model], self.model.dt
        )

    def experiment(
        self,
        noise_energy: float,
        seed: Any = 0,
        *,
        samples: int = DEFAULT_SAMPLES,
        noise_model: str | None = None,
        known: str | Collection[str] = "local",
        prior_margin: float | None = 1.2,
        gain: Any = None,
        lags: int | str = AUTO,
        episodes: int | None = None,
        inputs: Any = None,
        pole: float = 0.0,
        shared: float = 0.0,
    ) -> Network:
        """Run the paper's experiment, by default in episodes short enough for an unstable plant.

        Each disturbance is uniform, with the amplitude at which a subsystem's worst-case energy is
        ``noise_energy``. ``noise_model`` says how it is then bounded: "energy" (the default), "per_sample"
        or "box". With "confidence" (the default for measurements) or "asymptotic", the noise is Gaussian,
        and each channel's expected energy is ``noise_energy``. The other parameters are
        those of :meth:`simulate` and :meth:`network`.
        """
        noise_model = noise_model or ("confidence" if self.stations else "energy")
        require_among(noise_model, NOISE_MODELS, f"noise_model {noise_model!r} is unknown.")
        energy, samples = as_number(noise_energy, "noise_energy"), as_count(samples, "samples")
        # Lags need long episodes, and a stable loop allows them.
        unbroken = bool(self.stations) and self.h2_norm(gain) < math.inf
        longest = samples if unbroken else min(safe_length(self.loop_with(gain).A), samples)
        length = max(k for k in range(1, longest + 1) if samples % k == 0)
        if episodes is not None:
            length, left = divmod(samples, as_count(episodes, "episodes"))
            if left:
                raise InputError(f"{samples} samples do not make {episodes} episodes of equal length.")

        def recorded(level: Any, distribution: str) -> Dataset:
            own = Experiment(
                samples // length, length, level, Noise(distribution, pole, shared), inputs=inputs
            )
            return own.run(self.open_loop, self._controller(gain), seed)

        knowledge: dict[str, Any] = {"known": known, "prior_margin": prior_margin, "lags": lags}
        if noise_model in CONFIDENCE_MODELS:
            data = recorded(math.sqrt(energy / samples), "gaussian")
            return self.network(data, CONFIDENCE_MODELS[noise_model], **knowledge)
        if self.stations:
            raise InputError('With measurements, noise_model is "confidence" or "asymptotic".')
        radius, channels = math.sqrt(energy / samples), {s.name: s.B_d.shape[1] for s in self.model}
        widths = {name: radius / math.sqrt(count) for name, count in channels.items()}
        # A shared channel must keep within the narrowest of its subsystems' bounds.
        narrowest: dict[Any, float] = {}
        for s in self.model:
            for label in channel_labels(s):
                narrowest[label] = min(narrowest.get(label, np.inf), widths[s.name])
        amplitude = np.array(list(narrowest.values()))[:, None]
        data = recorded(amplitude, "uniform")
        boxes = (
            {name: BoxBound(-width, width) for name, width in widths.items()}
            if noise_model == "box"
            else None
        )
        noise = boxes or (EnergyBound(energy) if noise_model == "energy" else PerSampleBound(radius))
        return self.network(data, noise, **knowledge)

    @cached_property
    def open_loop(self) -> OpenLoop:
        plant = OpenLoop.of(self.model, (s.lft.known_part for s in self.model))
        return attrs.evolve(plant, sensors=sensors_of(self.stations.values())) if self.stations else plant

    def loop_with(self, gain: Any) -> ClosedLoop:
        return close_loop(self.open_loop, self._controller(gain))

    def _dense_loop(self, gain: Any) -> ClosedLoop:
        require_at_most(
            "The number of states", len(self.model.states), EXACT_STATES, "Use h2_norm, which samples."
        )
        return self.loop_with(gain)

    def _controller(self, gain: Any) -> Controller:
        names, inputs = self.open_loop.sensors.names, self.model.inputs
        if isinstance(gain, Controller):
            return gain
        if isinstance(gain, Result):
            require_same_period(gain.dt, self.model.dt)
        if isinstance(gain, Result) and (gain.structures or gain.dynamics):
            return gain.feedback
        if is_system(gain):
            return controller_from_system(gain, names, inputs, self.model.dt)
        gains = (
            gain.offered_gains
            if isinstance(gain, Result)
            else {}
            if gain is None
            else as_gains(self.model, gain, states=names)
        )
        return Controller(gains, names, inputs)

    def _named(self, matrices: Sequence[Any], inputs: Sequence[str] = (), outputs: Sequence[str] = ()) -> Any:
        """These inputs and outputs come last. The others are numbered, as are a controller's states."""
        (rows, columns), states = matrices[3].shape, self.model.states
        return as_system(
            matrices,
            self.model.dt,
            states=[*states, *(f"controller[{k}]" for k in range(matrices[0].shape[0] - len(states)))],
            inputs=[*(f"disturbance[{k}]" for k in range(columns - len(inputs))), *inputs],
            outputs=[*(f"performance[{k}]" for k in range(rows - len(outputs))), *outputs],
        )

    def __repr__(self) -> str:
        return repr(self.model).replace("Network", "Plant")
