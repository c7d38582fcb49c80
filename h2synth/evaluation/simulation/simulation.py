"""Closed-loop runs with common random numbers."""

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from h2synth.core.arrays import Array, as_array, as_count, as_number, require_keys
from h2synth.core.errors import InputError, located
from h2synth.core.threads import single_threaded_blas
from h2synth.data.dataset import Dataset
from h2synth.evaluation.plants.recording import Noise
from h2synth.evaluation.simulation.dynamics import Dynamics, dynamics_of
from h2synth.evaluation.simulation.policies import as_policy
from h2synth.evaluation.simulation.scores import Score
from h2synth.model.network import Network

# A run has diverged once a state is this large, which is well before any square of it overflows.
DIVERGED = 1e30
# Keeps these random numbers apart from those of a plant or of a log with the same seed.
STREAM = 2


@attrs.frozen(eq=False)
class Simulation:
    """Runs of a plant in closed loop. Every policy meets the same noise in the run of the same number.

    A run's cost is the mean over its steps of the weighted squares of the readings less their set points, and
    of the inputs. For a Plant with no limits, that estimates the squared H2 norm.

    Parameters
    ----------
    plant : Plant, python-control system or function, optional
        A system may be nonlinear, and in continuous time. It is read before the new inputs act. A function
        takes the state and an array of the inputs and then the disturbances, and returns the next state,
        whose first entries are the outputs. Within :func:`compare`, it is by default the compared plant.
    outputs, inputs : sequence of str
        By default all of a system's, but for the disturbances. An input that nothing drives is zero.
    steps, runs, seed : int
    dt : float, optional
        The controller's period, for a system in continuous time.
    disturbances, sensor_noise : mapping from name to float, array or function
        The deviation of Gaussian noise, a value for each step, or a function from a generator and the number
        of steps to those. A Plant has its own, and its channels are ``disturbance[0]`` and so on.
    pole, shared : float
        Colour the Gaussian disturbances, and give them a common part, as in :meth:`Plant.simulate`.
    setpoints : mapping from output to float, array or function
        A constant, or else as for a disturbance.
    limits : mapping from input to (low, high)
        The plant clips the inputs to these.
    weights : mapping from output or input to float, optional
        On the squares; zero if left out. By default a Plant's own cost, and else one for each signal.
    initial : array or function of a generator, optional
        The state at the start; zero by default.

    Examples
    --------
    >>> pendulum = lambda x, v: [x[0] + 0.1 * x[1], x[1] + 0.1 * (np.sin(x[0]) + v[0] + v[1])]
    >>> simulation = h2.Simulation(pendulum, outputs=["angle", "speed"], inputs=["torque"],
    ...                            disturbances={"wind": 0.5}, limits={"torque": (-2, 2)})
    >>> (simulation.score([[2.5, 2.5]]) - simulation.score([[9.0, 1.0]])).interval[1] < 0
    True
    """

    plant: Any = None
    outputs: Any = attrs.field(default=None, kw_only=True)
    inputs: Any = attrs.field(default=None, kw_only=True)
    steps: int = attrs.field(default=500, kw_only=True)
    runs: int = attrs.field(default=10, kw_only=True)
    seed: int = attrs.field(default=0, kw_only=True)
    dt: float | None = attrs.field(default=None, kw_only=True)
    disturbances: Any = attrs.field(factory=dict, kw_only=True)
    sensor_noise: Any = attrs.field(factory=dict, kw_only=True)
    pole: float = attrs.field(default=0.0, kw_only=True)
    shared: float = attrs.field(default=0.0, kw_only=True)
    setpoints: Any = attrs.field(factory=dict, kw_only=True)
    limits: Any = attrs.field(factory=dict, kw_only=True)
    weights: Any = attrs.field(default=None, kw_only=True)
    initial: Any = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        for field, least in {"steps": 1, "runs": 1, "seed": 0}.items():
            as_count(getattr(self, field), field, least)
        if self.dt is not None:
            as_number(self.dt, "dt", positive=True)
        if not isinstance(self.disturbances, Mapping):
            raise InputError('disturbances must map names to their sizes, as in {"wind": 0.5}.')
        if self.plant is not None:
            Runner(self).given(0)

    def score(self, policy: Any, network: Network | None = None) -> Score:
        """Return the cost of each run.

        ``policy`` has ``reset()``, and ``step(measurements, setpoints)``, which takes and returns signals by
        name, as an exported controller does. It can read the named disturbances too. Or it is a Result, a
        Controller, a python-control system, a gain with u = -K y, or None. Those act on the readings less
        their set points. With its ``network``, a Result runs as it is exported, with its anti-windup.
        """
        runner = Runner(self)
        policy = runner.policy(policy, network)
        with single_threaded_blas():
            return Score([runner.run(policy, number)[0] for number in range(self.runs)])

    def record(self, policy: Any, network: Network | None = None, *, run: int = 0) -> Dataset:
        """Return one run's readings, applied inputs and named disturbances, as a log under feedback."""
        runner = Runner(self)
        cost, readings, driven = runner.run(runner.policy(policy, network), as_count(run, "run", 0))
        if cost == math.inf:
            raise InputError(
                "The simulation blows up. Take fewer steps, or a policy that stabilises the plant."
            )
        own = runner.dynamics
        log = Dataset(readings.T, driven.T, own.outputs, own.driven)
        return log.select([*own.outputs, *own.inputs, *self.disturbances]).altered(period=own.dt)


class Runner:
    """A simulation whose names have been matched with its plant's."""

    def __init__(self, simulation: Simulation) -> None:
        self.stated = s = simulation
        self.dynamics = own = dynamics_of(s.plant, s.outputs, s.inputs, list(s.disturbances), s.dt)
        require_keys(s.disturbances, [w for w in own.driven if w not in own.inputs], "disturbances")
        for field, names in {
            "sensor_noise": own.outputs,
            "setpoints": own.outputs,
            "limits": own.inputs,
        }.items():
            require_keys(getattr(s, field), names, field)
        self.ends = np.reshape([_ends(s.limits.get(u, (-np.inf, np.inf)), u) for u in own.inputs], (-1, 2)).T
        self.weight = _weight(s.weights, own)

    def policy(self, given: Any, network: Network | None) -> Any:
        own = self.dynamics
        return as_policy(
            given, network, (*own.outputs, *self.stated.disturbances), own.outputs, own.inputs, own.dt
        )

    def given(self, number: int) -> tuple[Array, Array, Array, Array]:
        """Return a run's first state, and by step its driven signals, sensor errors and set points."""
        s, own = self.stated, self.dynamics
        rng = np.random.default_rng(np.random.SeedSequence(s.seed, spawn_key=(STREAM, number)))
        stream = Noise("gaussian", s.pole, s.shared).stream(rng, len(own.driven), 1)
        driven = np.array([next(stream)[:, 0] for _ in range(s.steps)])
        errors = rng.normal(size=(s.steps, len(own.outputs)))
        sizes = dict(zip(own.outputs, np.broadcast_to(own.sensor_noise, len(own.outputs))))
        signals = [
            _signals(
                "disturbances",
                dict.fromkeys(own.channels, 1.0) | dict(s.disturbances),
                own.driven,
                driven,
                rng,
            ),
            _signals("sensor_noise", sizes | dict(s.sensor_noise), own.outputs, errors, rng),
            _signals("setpoints", s.setpoints, own.outputs, np.ones(errors.shape), rng),
        ]
        order = len(own.outputs) if own.order is None else own.order
        x = np.zeros(order) if s.initial is None else s.initial(rng) if callable(s.initial) else s.initial
        x = as_array(x, "initial").ravel()
        if len(x) < order or own.order not in (None, len(x)):
            raise InputError(f"initial has {len(x)} entries, and the plant has {order} states.")
        return x.copy(), *signals  # type: ignore[return-value]

    def run(self, policy: Any, number: int) -> tuple[float, Array, Array]:
        """Return the cost, the readings and the driven signals."""
        s, own, (x, driven, readings, wanted) = self.stated, self.dynamics, self.given(number)
        columns, held = [own.driven.index(u) for u in own.inputs], np.zeros(len(own.inputs))
        seen = {w: own.driven.index(w) for w in s.disturbances}
        tracked = {y: own.outputs.index(y) for y in s.setpoints}
        policy.reset()
        for k, v in enumerate(driven):
            v[columns] = held
            readings[k] += own.read(k, x, v)
            if not np.abs(np.append(x, readings[k])).max() < DIVERGED:
                return math.inf, readings, driven
            measured = dict(zip(own.outputs, readings[k].tolist())) | {w: v[j] for w, j in seen.items()}
            asked = _inputs(policy.step(measured, {y: wanted[k, j] for y, j in tracked.items()}), own)
            v[columns] = held = np.clip(asked, *self.ends)
            if not np.abs(held).max(initial=0) < DIVERGED:
                return math.inf, readings, driven
            following = np.ravel(own.advance(k, x, v.copy())).astype(float)
            if following.shape != x.shape:
                raise InputError(
                    f"The plant turns {len(x)} states into {len(following)}. Give it an initial state."
                )
            x = following
        performance = np.hstack([readings - wanted, driven[:, columns]]) @ self.weight.T
        return float(np.sum(performance**2) / s.steps), readings, driven


def _inputs(answer: Any, own: Dynamics) -> list[float]:
    require_keys(answer, own.inputs, "What the policy's step returns")
    if lacking := [u for u in own.inputs if u not in answer]:
        raise InputError(f"The policy's step gives no value for {lacking[0]!r}. Set it, or name the inputs.")
    return [answer[u] for u in own.inputs]


def _ends(limits: Any, name: str) -> tuple[float, float]:
    try:
        low, high = map(float, limits)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low <= high:
        raise InputError(f"The limits of {name!r} must be (low, high), not {limits!r:.40}.")
    return low, high


def _weight(weights: Any, own: Dynamics) -> Array:
    names = (*own.outputs, *own.inputs)
    if weights is None:
        return np.eye(len(names)) if own.weight is None else own.weight
    require_keys(weights, names, "weights")
    return np.diag(np.sqrt([as_number(weights.get(name, 0.0), f"The weight of {name!r}") for name in names]))


def _signals(field: str, table: Any, names: tuple[str, ...], units: Array, rng: np.random.Generator) -> Array:
    """Return (step, name). A number in the table multiplies that column of ``units``."""
    columns = np.zeros(units.shape)
    for name in sorted(table):
        with located(f"{field}[{name!r}]"):
            values = as_array(table[name](rng, len(units)) if callable(table[name]) else table[name], "it")
            if values.shape not in ((), (len(units),)):
                raise InputError(f"it needs one number, or one for each of the {len(units)} steps.")
        place = names.index(name)
        columns[:, place] = values if values.ndim else values * units[:, place]
    return columns
