"""A true plant. Data-driven methods never see it."""

import math
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from h2synth._arrays import Array, as_count, as_matrix, as_number
from h2synth._linalg import spans
from h2synth.certificates.gains import as_gains, gain_matrix
from h2synth.errors import InputError, did_you_mean
from h2synth.methods.centralized import ModelBased
from h2synth.plants.knowledge import hide
from h2synth.plants.norms import EXACT_STATES, H2Norm, h2_norm
from h2synth.plants.partition import partition_system
from h2synth.results.result import Result, require_undotted
from h2synth.subsystems.dataset import Dataset
from h2synth.subsystems.kinds import with_model
from h2synth.subsystems.network import Network, require_network
from h2synth.uncertainty.interface import UncertaintySet
from h2synth.uncertainty.quadratic import EnergyBound
from h2synth.uncertainty.samplewise import BoxBound, PerSampleBound

NOISE_MODELS = ("energy", "per_sample", "box")
LONGEST_EPISODE = 20
# An episode ends before an unstable plant has grown by more than this.
LARGEST_GROWTH = 1e3


@attrs.frozen(eq=False, init=False, slots=False, repr=False)
class Plant:
    """x+ = A x + B u + B_d d,  y = C x + D u,  cut into subsystems. The graph is read off A.

    Parameters
    ----------
    system : control.StateSpace
    partition : mapping
        From each subsystem's name to ``(states, inputs)``, by label or index, or to a dictionary
        with those keys. That may also hold ``disturbances`` (inputs of the system) or ``B_d``, and
        ``outputs`` (of the system) or ``Q`` and ``R``. B_d, Q and R are identities by default.
    dt, discretize : optional
        For a continuous-time system: the period, and "euler" or "zoh". New coupling is reported.

    Attributes
    ----------
    model : Network
        The fully known network. Gains follow the order of its states and inputs.
    """

    model: Network

    def __init__(
        self,
        system: Any,
        partition: Mapping[str, Any],
        *,
        dt: float | None = None,
        discretize: str | None = None,
    ) -> None:
        self.__attrs_init__(partition_system(system, partition, dt, discretize))  # type: ignore[attr-defined]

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
        """Draw a plant that fits all that a network knows; from the boundary of that set if ``edge``."""
        require_network(network)
        rng = np.random.default_rng(rng)
        subsystems = [with_model(subsystem, *subsystem.sample_plant(rng, edge=edge)) for subsystem in network]
        return cls.from_network(Network(subsystems, network.dt))

    @property
    def system(self) -> Any:
        """The python-control system with inputs [d, u] and outputs [y, x]."""
        model, n = self.model, len(self.model.states)
        dynamics, output, B_d = self._dynamics.toarray(), self._output.toarray(), self._B_d.toarray()
        output = np.vstack([output, np.eye(n, output.shape[1])])
        D = np.hstack([np.zeros((len(output), B_d.shape[1])), output[:, n:]])
        return self._named(
            dynamics[:, :n], np.hstack([B_d, dynamics[:, n:]]), output[:, :n], D, model.inputs, model.states
        )

    def closed_loop(self, gain: Any) -> Any:
        """Return the python-control system from d to y, for a Result or any gain with u = -K x."""
        A, C = self._closed(gain)
        return self._named(A.toarray(), self._B_d.toarray(), C.toarray(), 0, (), ())

    def h2_norm(self, gain: Any) -> H2Norm:
        """Return the closed loop's H2 norm, inf if it is unstable. Above 1,200 states it is an estimate."""
        A, C = self._closed(gain)
        return h2_norm(A, self._B_d, C)

    @cached_property
    def optimal_h2_norm(self) -> float | None:
        """The least H2 norm of any state feedback; None above 1,200 states, or if none stabilises."""
        result = ModelBased().design(self.model) if len(self.model.states) <= EXACT_STATES else None
        return float(self.h2_norm(result)) if result is not None and result.certified else None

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
    ) -> Dataset:
        """Record episodes of ``length`` steps, with u = -K x plus excitation if a gain is given.

        The disturbance, the excitation and the initial state are uniform, with these amplitudes.
        """
        return self._record(episodes, length, as_number(noise, "noise"), seed, gain, excitation, initial)

    def network(
        self,
        data: Dataset | None,
        noise: UncertaintySet | Mapping[str, UncertaintySet] | None,
        *,
        known: str | Collection[str] = "local",
        prior_margin: float | None = 1.2,
    ) -> Network:
        """Return the subsystems as an engineer with this knowledge would see them.

        Parameters
        ----------
        data : Dataset
        noise : UncertaintySet, or one per subsystem
        known : "local", "nothing", "all", or some of "A", "B" and "coupling"
            "local" is A and B, as in the paper's gray box.
        prior_margin : float or None
            The prior's square over the unknown block's true squared norm; None for no prior.
        """
        if prior_margin is not None and as_number(prior_margin, "prior_margin") < 1:
            raise InputError("prior_margin must be at least 1, or the prior excludes the plant.")
        sets = noise if isinstance(noise, Mapping) else dict.fromkeys(self.model._by_name, noise)
        return Network(
            [hide(s, known, data, sets.get(s.name), prior_margin) for s in self.model], self.model.dt
        )

    def experiment(
        self,
        noise_energy: float,
        seed: Any = 0,
        *,
        samples: int = 400,
        noise_model: str = "energy",
        known: str | Collection[str] = "local",
        prior_margin: float | None = 1.2,
        gain: Any = None,
    ) -> Network:
        """Run the paper's experiment, in episodes short enough for an unstable plant.

        Each disturbance is uniform, with the amplitude at which a subsystem's worst-case energy is
        ``noise_energy``. ``noise_model`` says how it is then bounded: "energy", "per_sample" or "box".
        The other parameters are those of :meth:`simulate` and :meth:`network`.
        """
        if noise_model not in NOISE_MODELS:
            raise InputError(
                f"noise_model {noise_model!r} is unknown. {did_you_mean(noise_model, NOISE_MODELS)}"
            )
        energy, samples = as_number(noise_energy, "noise_energy"), as_count(samples, "samples")
        longest = min(self._safe_length(gain), samples)
        length = max(k for k in range(1, longest + 1) if samples % k == 0)
        radius, channels = math.sqrt(energy / samples), {s.name: s.B_d.shape[1] for s in self.model}
        widths = {name: radius / math.sqrt(count) for name, count in channels.items()}
        amplitude = np.repeat(list(widths.values()), list(channels.values()))[:, None]
        data = self._record(samples // length, length, amplitude, seed, gain, 1.0, 0.1)
        boxes = (
            {name: BoxBound(-width, width) for name, width in widths.items()}
            if noise_model == "box"
            else None
        )
        noise = boxes or (EnergyBound(energy) if noise_model == "energy" else PerSampleBound(radius))
        return self.network(data, noise, known=known, prior_margin=prior_margin)

    def _record(
        self,
        episodes: int,
        length: int,
        noise: Array | float,
        seed: Any,
        gain: Any,
        excitation: float,
        initial: float,
    ) -> Dataset:
        count, length = as_count(episodes, "episodes"), as_count(length, "length")
        K, rng = self._gain(gain), np.random.default_rng(seed)
        x = np.empty((K.shape[1], count, length + 1))
        x[..., 0] = as_number(initial, "initial") * rng.uniform(-1, 1, x.shape[:2])
        u = as_number(excitation, "excitation") * rng.uniform(-1, 1, (K.shape[0], count, length))
        for k in range(length):
            u[..., k] -= K @ x[..., k]
            d = noise * rng.uniform(-1, 1, (self._B_d.shape[1], count))
            x[..., k + 1] = self._dynamics @ np.vstack([x[..., k], u[..., k]]) + self._B_d @ d
            if np.abs(x[..., k + 1]).max() > 1e50:
                raise InputError(
                    "The simulation blows up. Record shorter episodes, or pass a stabilising gain."
                )
        return Dataset(x, u, self.model.states, self.model.inputs)

    def _safe_length(self, gain: Any) -> int:
        A = self._closed(gain)[0]
        x = np.random.default_rng(0).normal(size=A.shape[0])
        start = np.abs(x).max()
        for length in range(LONGEST_EPISODE):
            x = A @ x
            if np.abs(x).max() > LARGEST_GROWTH * start:
                return max(length, 1)
        return LONGEST_EPISODE

    def _gain(self, gain: Any) -> sparse.csr_array:
        states, inputs = self.model.states, self.model.inputs
        if isinstance(gain, Result | Mapping):
            return gain_matrix(
                gain._offered() if isinstance(gain, Result) else as_gains(self.model, gain), states, inputs
            )
        shape = len(inputs), len(states)
        if gain is None or (sparse.issparse(gain) and gain.shape == shape):
            return sparse.csr_array(shape if gain is None else gain)
        return sparse.csr_array(as_matrix(gain, "K (inputs x states)", *shape))

    def _closed(self, gain: Any) -> tuple[sparse.csr_array, sparse.csr_array]:
        closing = sparse.vstack([sparse.eye_array(len(self.model.states)), -self._gain(gain)], format="csr")
        return self._dynamics @ closing, self._output @ closing

    @cached_property
    def _dynamics(self) -> sparse.csr_array:
        return self._stacked([subsystem.lft._known for subsystem in self.model])

    @cached_property
    def _output(self) -> sparse.csr_array:
        return self._stacked([subsystem._output for subsystem in self.model])

    @cached_property
    def _B_d(self) -> sparse.csr_array:
        return sparse.csr_array(
            sparse.block_diag([sparse.coo_array(subsystem.B_d) for subsystem in self.model])
        )

    def _stacked(self, blocks: list[Array]) -> sparse.csr_array:
        """Stack matrices over each subsystem's (x_N, u) into one over the network's (x, u)."""
        model, entries, places = self.model, [], spans(map(len, blocks))
        for subsystem, block, place in zip(model, blocks, places):
            rows, columns = np.nonzero(block)
            wide = model._locate((*subsystem.neighborhood, *subsystem.inputs))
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
        names = {"states": list(self.model.states), "inputs": list(inputs), "outputs": list(outputs)}
        return control.ss(A, B, C, D, self.model.dt or True, **names)

    def __repr__(self) -> str:
        return repr(self.model).replace("Network", "Plant")
