"""The exported controller with its clipping, simulated on plants that fit. This is a test, and no proof."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np
from scipy import sparse

from h2synth.controllers.controller import Controller
from h2synth.controllers.export.program import needs_program
from h2synth.controllers.export.simulated import SimulatedController
from h2synth.controllers.export.tables import Tables
from h2synth.core.arrays import Array
from h2synth.core.errors import sentences
from h2synth.core.immutable import remembered
from h2synth.core.linalg import nonzero, selection
from h2synth.identification.armax_model import ARMAXModel
from h2synth.identification.multiscale.models import MultiscaleModel
from h2synth.identification.multiscale.network import drawn_network
from h2synth.model.network import Network
from h2synth.validation.equipping import equipped

PLANTS, LISTED = 16, 3
# The log's disturbances act for the first so many steps, and then all is quiet for at most the second. Rest
# is judged over the third, so that an oscillation cannot pass at a zero crossing.
DISTURBED, QUIET, WINDOW = 600, 1200, 100
STEPPED = range(DISTURBED // 4, 3 * DISTURBED // 4)
# To hold a set point, an input would need at most the first share of its way to a limit, or the second.
IN_REACH, OUT_OF_REACH = 0.5, 2.0
# In spreads of the output. An integrating plant holds any set point with no input.
LARGEST_STEP = 100.0
# A plant is at rest within this share of each output's spread of where it would be with no limits.
RECOVERED = 0.1
NO_PROOF = "This is a test and no proof: the guarantee holds only while no input is at a limit."
STUCK = (
    "The loop does not recover from its limits on {} of {} plants that fit: after the log's disturbances and "
    "steps of the set points, it does not come back to rest. Check the limits. If they are right, an "
    "unstable plant needs a stronger actuator, and a stable one a larger R or a log with a dither."
)


@attrs.frozen
class SaturationTest:
    """How a controller fared with its inputs clipped. Print it for the same in words.

    Attributes
    ----------
    plants, recovered : int
        The plants that it was tried on, and those that came back to rest.
    shares : mapping from input to (float, float)
        The share of the disturbed steps that it spent at a limit: on average, and on the worst plant.

    Examples
    --------
    >>> cart = h2.KnownSubsystem(name="s", states=["x"], inputs=["u"], A=0.9, B=1.0, limits={"u": (-1, 1)},
    ...                          integral=["x"])
    >>> network = h2.Network([cart])
    >>> test = h2.saturation_test(h2.Auto().design(network), network)
    >>> test.recovered == test.plants
    True
    """

    plants: int
    recovered: int
    shares: Mapping[str, tuple[float, float]]

    def __str__(self) -> str:
        worst = [
            entry for entry in sorted(self.shares.items(), key=lambda entry: -entry[1][0]) if entry[1][1]
        ]
        failed, more = self.plants - self.recovered, len(worst) - LISTED
        return sentences(
            f"Warning: with its limits, the loop does not recover on {failed} of the plants." * bool(failed),
            f"The limits were tried on {self.plants} plants that fit, against the log's disturbances and a "
            "step of any set point, within the limits' reach and beyond it.",
            *(
                f"{u!r} is at a limit in {mean:.1%} of the steps, and at worst {most:.1%}."
                for u, (mean, most) in worst[:LISTED]
            ),
            f"{more} more inputs reach a limit." * (more > 0) if worst else "No input reaches a limit.",
            "All plants recover." * (not failed),
            NO_PROOF,
        )


def has_limits(network: Network) -> bool:
    return any(s.limits or s.rate_limits or s.bands for s in network)


def can_try_limits(network: Network) -> bool:
    """The simulation needs all subsystems' models in one process."""
    return not network.host.keeps_data_apart and has_limits(network)


def fault_at_limits(controller: Controller, model: MultiscaleModel | ARMAXModel, final: bool = False) -> str:
    """Say that a controller does not recover from its limits; empty if it does, or has none to try.

    Programs are slow to simulate, so a candidate is only clipped, and the ``final`` one gets them.
    """
    if not can_try_limits(network := model.origin):
        return ""
    if final and any(map(needs_program, network)):
        tables = equipped(controller, model.levels, network, model)
    else:
        tables = Tables.of(controller, model.levels, network)
    test = tried_with_limits(tables, model)
    return STUCK.format(test.plants - test.recovered, test.plants) * (test.recovered < test.plants)


def tried_with_limits(tables: Tables, model: MultiscaleModel | ARMAXModel) -> SaturationTest:
    """A plant recovers if it comes to rest, or is stable and nearer to rest than with the loop switched off.

    So neither a slow plant counts against a controller, nor an unstable one at a set point out of reach.
    """
    plants = fitting_plants(model)
    with np.errstate(all="ignore"):
        mild, harsh = _set_points(plants, tables)
        # Each plant runs with no limits, with them for both set points, and twice more with the loop cut.
        loops = Loops(plants, tables, np.arange(5) > 0)
        # Rest is the operating point, so no band may exclude it.
        memory = loops.controller.memory
        memory.lowest, memory.highest = np.minimum(memory.lowest, 0), np.maximum(memory.highest, 0)
        steps, runs = np.hstack([mild, mild, harsh, mild, harsh]), np.repeat(np.arange(5), PLANTS)
        at_limit, errors = np.zeros((len(tables.inputs), PLANTS)), np.zeros((DISTURBED + QUIET, 4, PLANTS))
        for k in range(DISTURBED + QUIET):
            outputs = loops.step(steps * (k in STEPPED), (runs < 3) | (k < DISTURBED), k)
            free, *others = np.hsplit(outputs / plants.spreads[:, None], 5)
            errors[k] = np.nan_to_num(np.abs(others - free).max(axis=1), nan=np.inf, posinf=np.inf)
            at_limit += loops.controller.saturated[:, runs == 1] * (k < DISTURBED) / DISTURBED
            if k >= DISTURBED + WINDOW and errors[k - WINDOW : k, :2].max() <= RECOVERED:
                break
    left, coasting = np.split(errors[k - WINDOW : k].max(axis=0), 2)
    settles = (coasting < errors[:DISTURBED, 2:].max(axis=0)).all(axis=0)
    back = (left <= RECOVERED) | (settles & (left <= coasting + RECOVERED))
    limited = {u for s in model.origin for u in (*s.limits, *s.rate_limits)}
    shares = {
        u: (float(own.mean()), float(own.max()))
        for u, own in zip(model.origin.inputs, at_limit)
        if u in limited
    }
    return SaturationTest(PLANTS, int(np.sum(back[0] & (back[1] | ~settles))), shares)


@attrs.frozen(eq=False)
class Plants:
    """Each plant's [A B], and what the log shows of their operating conditions."""

    states: list[str]
    systems: list[sparse.csr_array]
    outputs: Sequence[str]
    spreads: Array
    # (step, state): the residuals, and the measured disturbances for the states that are ``forced``.
    pushes: Array
    weather: Array
    forced: list[int]


@remembered
def fitting_plants(model: MultiscaleModel | ARMAXModel) -> Plants:
    if isinstance(model, ARMAXModel):
        plants, rng = [model.fit.network], np.random.default_rng(0)
        drawn = ((np.hstack(s.sample_plant(rng, edge=True)) for s in plants[0]) for _ in range(PLANTS))
        systems = list(map(plants[0].stacked, drawn))
    else:
        plants = [drawn_network(model, {}, number, False) for number in range(PLANTS)]
        systems = [plant.stacked(s.lft.known_part for s in plant) for plant in plants]
    network, states = model.origin, list(plants[0].states)
    logs = [(s, s.design_data) for s in network]
    rows = {x: row for s, log in logs if log for x, row in zip(s.signal_names, log.signals)}
    spreads = nonzero(np.array([np.nanstd(rows[y]) if y in rows else 1.0 for y in network.states]))
    errors = {y: own[~np.isnan(own)] for y, own in model.residuals().items()}
    measured = {f"{w}[{s.name}]": rows[w] for s in network for w in s.disturbances}
    series = _series(errors, states), _series(measured, list(measured))
    return Plants(states, systems, network.states, spreads, *series, list(map(states.index, measured)))


class Loops:
    """All plants under the controller, once for each entry of ``clipped``."""

    def __init__(self, plants: Plants, tables: Tables, clipped: Array) -> None:
        self.plants, self.controller = (
            plants,
            SimulatedController(tables, np.repeat(clipped, count := len(plants.systems))),
        )
        self.system = sparse.block_diag(plants.systems * len(clipped), format="csr")
        self.read = [plants.states.index(tables.states[one.state]) for one in tables.readings]
        self.outputs = selection(plants.outputs, plants.states)
        self.x, self.u = (
            np.zeros((len(one), count * len(clipped))) for one in (plants.states, tables.inputs)
        )
        self.lost: Array | bool = False

    def step(self, setpoints: Array | float, closed: Array | bool = True, time: int = DISTURBED) -> Array:
        """Return the next outputs, under the log's disturbances at that time."""
        self.x[self.plants.forced] = self.plants.weather[time, :, None]
        self.u = np.where(
            closed, self.controller.step(np.where(self.lost, np.nan, self.x[self.read]), setpoints), 0.0
        )
        moved = (self.system @ np.vstack([self.x, self.u]).ravel("F")).reshape(-1, len(self.x)).T
        self.x = moved + self.plants.pushes[time, :, None]
        return self.outputs @ self.x


def _set_points(plants: Plants, tables: Tables) -> tuple[Array, Array]:
    """Return (integrator, plant): steps of up to an output's spread that are in reach, and others beyond it.

    They go up and down in turn. Half of the plants have one set point step, and the others all at once.
    """
    tracked = list(map(plants.outputs.index, tables.tracked))
    number = np.arange(PLANTS)
    chosen = np.equal.outer(np.arange(len(tracked)), number // 4 * len(tracked) // (PLANTS // 4))
    steps = (chosen | (number % 4 > 1)) * (-1.0) ** number * plants.spreads[tracked, None]
    loops = Loops(plants, tables, np.array([False]))
    for _ in STEPPED if tracked else ():
        loops.step(steps)
    levels, low, high = np.array([entry[1:4] for entry in tables.inputs]).T[..., None]
    room = np.where(loops.u > 0, high - levels, levels - low)
    # An input that rests at its limit puts every step that way out of reach.
    used = np.where(room > 0, np.abs(loops.u) / room, np.inf * (loops.u != 0))
    used = np.fmax.reduce(used, axis=0, initial=0.0)
    return steps * np.minimum(IN_REACH / used, 1), steps * np.clip(OUT_OF_REACH / used, 1, LARGEST_STEP)


def _series(signals: Mapping[str, Array], names: Sequence[str]) -> Array:
    """Return (step, name): some signals' most restless stretch, repeated if it is short, and then zeros."""
    series = np.zeros((DISTURBED + QUIET, len(names)))
    if length := min(map(len, signals.values()), default=0):
        table = np.nan_to_num(
            [signals[name][-length:] if name in signals else np.zeros(length) for name in names]
        ).T
        energy = np.append(0, np.cumsum(np.sum((table / nonzero(table.std(axis=0))) ** 2, axis=1)))
        start = int(np.argmax(energy[DISTURBED:] - energy[:-DISTURBED])) if length >= DISTURBED else 0
        series[:DISTURBED] = table[(start + np.arange(DISTURBED)) % length]
    return series
