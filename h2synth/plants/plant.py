"""A true plant. Data-driven methods never see it."""

import math
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from h2synth._arrays import Array, as_count, as_matrix, as_number
from h2synth._frozen import FrozenMapping
from h2synth._linalg import gramian, spans, spectral_radius
from h2synth.certificates.gains import as_gains, gain_matrix
from h2synth.errors import InputError, did_you_mean
from h2synth.identification.confidence import ConfidenceSet
from h2synth.limits import require_at_most
from h2synth.loops.controller import ControlLaw, selection
from h2synth.loops.norms import EXACT_STATES, H2Norm, h2_norm, hinf_norm, with_feedthrough
from h2synth.loops.systems import law_of_system
from h2synth.methods.centralized import ModelBased
from h2synth.methods.selection import best_fit
from h2synth.plants.knowledge import hide, measured
from h2synth.plants.partition import partition_system
from h2synth.plants.recording import Experiment, safe_length
from h2synth.plants.sensors import Loop, Sensors, Station, lqg
from h2synth.results.result import Result, require_undotted
from h2synth.subsystems.dataset import Dataset
from h2synth.subsystems.kinds import with_model
from h2synth.subsystems.network import Network, channel_labels, disturbance_matrix, require_network
from h2synth.subsystems.outputs import AUTO
from h2synth.uncertainty.interface import UncertaintySet
from h2synth.uncertainty.quadratic import EnergyBound
from h2synth.uncertainty.samplewise import BoxBound, PerSampleBound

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
    _stations: Mapping[str, Station] = FrozenMapping()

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
                raise InputError(f"{subsystem._place}: a Plant needs A, B and every coupling in full.")
        plant = cls.__new__(cls)
        plant.__attrs_init__(network)  # type: ignore[attr-defined]
        return plant

    @classmethod
    def sample(cls, network: Network, rng: Any = None, *, edge: bool = False) -> "Plant":
        """Draw a plant that fits all that a network knows; from the boundary of that set if ``edge``.

        For the plants behind a result with lags, pass ``result.fitted(network)``.
        """
        require_network(network)
        network = best_fit(network)
        rng = np.random.default_rng(rng)
        subsystems = [with_model(subsystem, *subsystem.sample_plant(rng, edge=edge)) for subsystem in network]
        return cls.from_network(Network(subsystems, network.dt))

    @property
    def system(self) -> Any:
        """The python-control system with inputs [d, u] and outputs [y, x], or [y, measurements]."""
        model, n = self.model, len(self.model.states)
        dynamics, output, B_d = self._dynamics.toarray(), self._output.toarray(), self._B_d.toarray()
        output = np.vstack([output, self._sensors.C @ np.eye(n, output.shape[1])])
        D = np.hstack([np.zeros((len(output), B_d.shape[1])), output[:, n:]])
        return self._named(
            dynamics[:, :n],
            np.hstack([B_d, dynamics[:, n:]]),
            output[:, :n],
            D,
            model.inputs,
            self._sensors.names,
        )

    def closed_loop(self, gain: Any) -> Any:
        """Return the python-control system from d, and then any sensor noise, to y.

        ``gain`` is a Result, a python-control system from what is measured to u, or any gain with u = -K x.
        """
        A, B, C, D = self._closed(gain)
        D = np.hstack([np.zeros((D.shape[0], self._B_d.shape[1])), D.toarray()])
        return self._named(A.toarray(), B.toarray(), C.toarray(), D, (), ())

    def h2_norm(self, gain: Any) -> H2Norm:
        """Return the closed loop's H2 norm, inf if it is unstable. Above 1,200 states it is an estimate."""
        A, B, C, D = self._closed(gain)
        return with_feedthrough(h2_norm(A, B, C), D)

    def hinf_norm(self, gain: Any) -> float:
        """Return the closed loop's H-infinity norm, inf if it is unstable."""
        system = self._dense_loop(gain)
        A, B, C, D = (
            matrix.toarray()
            for matrix in (system.A, system.B, *system.performance(self._output, self._sensors))
        )
        return hinf_norm(A, B, C, np.pad(D, ((0, 0), (self._B_d.shape[1], 0))))

    def decay_rate(self, gain: Any) -> float:
        """Return the largest modulus of the closed loop's poles."""
        return spectral_radius(self._dense_loop(gain).A.toarray())

    def input_rms(self, gain: Any) -> dict[str, float]:
        """Return each input's root mean square in the closed loop, inf if it is unstable."""
        loop = self._dense_loop(gain)
        A, B, C, D = (matrix.toarray() for matrix in (loop.A, loop.B, loop.C, loop.D))
        X = gramian(A, B @ B.T) if spectral_radius(A) < 1 else None
        squares = np.full(len(C), np.inf) if X is None else np.sum(C @ X * C, axis=1) + np.sum(D**2, axis=1)
        return dict(zip(self.model.inputs, np.sqrt(np.abs(squares)).tolist()))

    def _dense_loop(self, gain: Any) -> Loop:
        require_at_most(
            "The number of states", len(self.model.states), EXACT_STATES, "Use h2_norm, which samples."
        )
        return Loop.close(self._dynamics, self._B_d, self._sensors, self._law(gain))

    @cached_property
    def optimal_h2_norm(self) -> float | None:
        """The least H2 norm of any controller: LQR, or with measurements LQG.

        None above 1,200 states, or if no controller stabilises.
        """
        if len(self.model.states) > EXACT_STATES:
            return None
        if self._stations:
            best: Any = lqg(
                self._dynamics.toarray(), self._B_d.toarray(), self._output.toarray(), self._sensors
            )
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
    ) -> Dataset:
        """Record episodes of ``length`` steps, with feedback plus excitation if a gain is given.

        The excitation and the initial state are uniform, with these amplitudes. ``noise`` multiplies the
        disturbance and the sensor noise, which are "uniform" on [-1, 1] or standard "gaussian". A plant with
        measurements records those in place of its states.
        """
        return self._record(
            Experiment(episodes, length, as_number(noise, "noise"), distribution, excitation, initial),
            gain,
            seed,
        )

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
        sets = noise if isinstance(noise, Mapping) else dict.fromkeys(self.model._by_name, noise)
        if self._stations:
            seen = [
                measured(self.model, name, self._stations, data, sets.get(name), lags)
                for name in self._stations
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
    ) -> Network:
        """Run the paper's experiment, in episodes short enough for an unstable plant.

        Each disturbance is uniform, with the amplitude at which a subsystem's worst-case energy is
        ``noise_energy``. ``noise_model`` says how it is then bounded: "energy" (the default), "per_sample"
        or "box". With "confidence" (the default for measurements) or "asymptotic", the noise is Gaussian,
        and each channel's expected energy is ``noise_energy``. The other parameters are
        those of :meth:`simulate` and :meth:`network`.
        """
        noise_model = noise_model or ("confidence" if self._stations else "energy")
        if noise_model not in NOISE_MODELS:
            raise InputError(
                f"noise_model {noise_model!r} is unknown. {did_you_mean(noise_model, NOISE_MODELS)}"
            )
        energy, samples = as_number(noise_energy, "noise_energy"), as_count(samples, "samples")
        # Lags need long episodes, and a stable loop allows them.
        unbroken = bool(self._stations) and self.h2_norm(gain) < math.inf
        longest = samples if unbroken else min(safe_length(self._closed(gain)[0]), samples)
        length = max(k for k in range(1, longest + 1) if samples % k == 0)
        knowledge: dict[str, Any] = {"known": known, "prior_margin": prior_margin, "lags": lags}
        if noise_model in CONFIDENCE_MODELS:
            data = self._record(
                Experiment(samples // length, length, math.sqrt(energy / samples), "gaussian"), gain, seed
            )
            return self.network(data, CONFIDENCE_MODELS[noise_model], **knowledge)
        if self._stations:
            raise InputError('With measurements, noise_model is "confidence" or "asymptotic".')
        radius, channels = math.sqrt(energy / samples), {s.name: s.B_d.shape[1] for s in self.model}
        widths = {name: radius / math.sqrt(count) for name, count in channels.items()}
        # A shared channel must keep within the narrowest of its subsystems' bounds.
        narrowest: dict[Any, float] = {}
        for s in self.model:
            for label in channel_labels(s):
                narrowest[label] = min(narrowest.get(label, np.inf), widths[s.name])
        amplitude = np.array(list(narrowest.values()))[:, None]
        data = self._record(Experiment(samples // length, length, amplitude, "uniform"), gain, seed)
        boxes = (
            {name: BoxBound(-width, width) for name, width in widths.items()}
            if noise_model == "box"
            else None
        )
        noise = boxes or (EnergyBound(energy) if noise_model == "energy" else PerSampleBound(radius))
        return self.network(data, noise, **knowledge)

    def _record(self, experiment: Experiment, gain: Any, seed: Any) -> Dataset:
        y, u = experiment.run(self._dynamics, self._B_d, self._sensors, self._law(gain), seed)
        return Dataset(y, u, self._sensors.names, self.model.inputs)

    @cached_property
    def _sensors(self) -> Sensors:
        return Sensors.of(self._stations) if self._stations else Sensors.perfect(self.model.states)

    def _law(self, gain: Any) -> ControlLaw:
        names, inputs = self._sensors.names, self.model.inputs
        if isinstance(gain, ControlLaw):
            return gain
        if isinstance(gain, Result) and (gain._structures or gain._dynamics):
            law, rows = gain._controller().law, selection(inputs, gain.inputs)
            return attrs.evolve(law, C=rows @ law.C, D=rows @ law.D)
        if hasattr(gain, "input_labels"):
            return law_of_system(gain, names, inputs)
        return ControlLaw.static(self._gain(gain), names)

    def _gain(self, gain: Any) -> sparse.csr_array:
        states, inputs = self._sensors.names, self.model.inputs
        if isinstance(gain, Result | Mapping):
            return gain_matrix(
                gain._offered() if isinstance(gain, Result) else as_gains(self.model, gain), states, inputs
            )
        shape = len(inputs), len(states)
        if gain is None or (sparse.issparse(gain) and gain.shape == shape):
            return sparse.csr_array(shape if gain is None else gain)
        return sparse.csr_array(as_matrix(gain, "K (inputs x states)", *shape))

    def _closed(self, gain: Any) -> tuple[sparse.csr_array, ...]:
        """Return (A, B, C, D), where B is over d and the sensors' noise, and D over that noise alone."""
        loop = Loop.close(self._dynamics, self._B_d, self._sensors, self._law(gain))
        return loop.A, loop.B, *loop.performance(self._output, self._sensors)

    @cached_property
    def _dynamics(self) -> sparse.csr_array:
        return self._stacked([subsystem.lft._known for subsystem in self.model])

    @cached_property
    def _output(self) -> sparse.csr_array:
        return self._stacked([subsystem._output for subsystem in self.model])

    @cached_property
    def _B_d(self) -> sparse.csr_array:
        return disturbance_matrix(self.model)

    def _stacked(self, blocks: list[Array]) -> sparse.csr_array:
        """Stack matrices over each subsystem's (x_N, u) into one over the network's (x, u)."""
        model, entries, places = self.model, [], spans(map(len, blocks))
        for subsystem, block, place in zip(model, blocks, places):
            rows, columns = np.nonzero(block)
            wide = model._locate(subsystem._signals)
            entries.append((block[rows, columns], place.start + rows, wide[columns]))
        values, rows, columns = map(np.concatenate, zip(*entries))
        return sparse.csr_array(
            (values, (rows, columns)), (places[-1].stop, len(model.states) + len(model.inputs))
        )

    def _named(
        self, A: Array, B: Array, C: Array, D: Any, inputs: tuple[str, ...], outputs: tuple[str, ...]
    ) -> Any:
        import control

        require_undotted((*self.model.states, *self.model.inputs))
        inputs = (*(f"disturbance[{k}]" for k in range(B.shape[1] - len(inputs))), *inputs)
        outputs = (*(f"performance[{k}]" for k in range(len(C) - len(outputs))), *outputs)
        states = [*self.model.states, *(f"controller[{k}]" for k in range(len(A) - len(self.model.states)))]
        names = {"states": states, "inputs": list(inputs), "outputs": list(outputs)}
        return control.ss(A, B, C, D, self.model.dt or True, **names)

    def __repr__(self) -> str:
        return repr(self.model).replace("Network", "Plant")
