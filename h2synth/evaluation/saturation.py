"""The exported controller with its clipping, simulated on plants that fit. This is a test, and no proof."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np
from scipy import sparse

from h2synth.controllers.export.tables import Row, Tables
from h2synth.core.arrays import Array
from h2synth.core.errors import InputError, sentences
from h2synth.core.linalg import nonzero, selection
from h2synth.core.threads import single_threaded_blas
from h2synth.design.installed import installed_tables
from h2synth.design.results.result import Result
from h2synth.design.results.verification import restored
from h2synth.identification.multiscale.network import drawn_network
from h2synth.model.network import Network, require_network

PLANTS, LISTED = 16, 3
# The log's disturbances act for the first so many steps, and then all is quiet for the second.
DISTURBED, QUIET = 600, 1200
# A plant has recovered if it ends within this share of each output's spread of where it would with no limits.
RECOVERED = 0.1
NO_PROOF = "This is a test and no proof: the guarantee holds only while no input is at a limit."


@attrs.frozen
class SaturationTest:
    """How a controller fared with its inputs clipped. Print it for the same in words.

    Attributes
    ----------
    plants, recovered : int
        The plants that it was tried on, and those that came back to rest, with no input at a limit.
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
            "step of any set point.",
            *(
                f"{u!r} is at a limit in {mean:.1%} of the steps, and at worst {most:.1%}."
                for u, (mean, most) in worst[:LISTED]
            ),
            f"{more} more inputs reach a limit." * (more > 0) if worst else "No input reaches a limit.",
            "All plants recover." * (not failed),
            NO_PROOF,
        )


def saturation_test(result: Result, network: Network) -> SaturationTest:
    """Simulate the exported controller, with the network's ``limits``, on plants drawn from those that fit.

    The log's own residuals and measured disturbances act, and for a while one set point steps by its output's
    spread in the log. Then both cease, and the loop must come back to rest.

    Parameters
    ----------
    result : Result
    network : Network

    Returns
    -------
    SaturationTest

    Examples
    --------
    >>> cart = h2.KnownSubsystem(name="s", states=["x"], inputs=["u"], A=0.9, B=1.0, limits={"u": (-1, 1)})
    >>> h2.saturation_test(h2.Auto().design(h2.Network([cart])), h2.Network([cart])).shares
    {'u': (0.0, 0.0)}
    """
    require_network(network)
    if not any(s.limits for s in network):
        raise InputError("No input has limits. State them, as in limits.heat1 = [0, 100].")
    with single_threaded_blas(), np.errstate(all="ignore"):
        tables, (states, systems, errors) = installed_tables(result, network), _plants(result, network)
        logs = [(s, s.design_data) for s in network]
        rows = {x: row for s, log in logs if log for x, row in zip(s.signal_names, log.signals)}
        spreads = np.array([np.nanstd(rows[y]) if y in rows else 1.0 for y in network.states])
        pushes = _series(errors, states)
        measured = {f"{w}[{s.name}]": rows[w] for s in network for w in s.disturbances}
        weather, forced = _series(measured, list(measured)), list(map(states.index, measured))
        tracked = network.locate([tables.states[entry[1]] for entry in tables.integrators])
        # Each plant has a step of one set point, up and down in turn, and runs once more with no limits.
        count, number = len(systems), np.arange(len(systems))
        steps = np.equal.outer(np.arange(len(tracked)), number // 2 % max(len(tracked), 1)) * (-1.0) ** number
        steps, loop = (
            np.tile(steps * spreads[tracked, None], 2),
            ClippedController(tables, np.arange(2 * count) < count),
        )
        system, x = sparse.block_diag(systems * 2, format="csr"), np.zeros((len(states), 2 * count))
        read = [states.index(tables.states[state]) for state, _, _ in tables.readings]
        outputs, at_limit = selection(network.states, states), np.zeros((len(tables.inputs), count))
        for k in range(DISTURBED + QUIET):
            x[forced] = weather[k, :, None]
            u = loop.step(x[read], steps * (DISTURBED / 4 <= k < 3 * DISTURBED / 4))
            x = (system @ np.vstack([x, u]).ravel("F")).reshape(-1, len(x)).T + pushes[k, :, None]
            at_limit += loop.saturated[:, :count] * (k < DISTURBED) / DISTURBED
        clipped, free = np.hsplit(outputs @ x, 2)
        back = (np.abs(clipped - free) <= RECOVERED * spreads[:, None]).all(axis=0) & ~loop.saturated[
            :, :count
        ].any(axis=0)
    limited = {u for s in network for u in s.limits}
    shares = {
        u: (float(own.mean()), float(own.max())) for u, own in zip(network.inputs, at_limit) if u in limited
    }
    return SaturationTest(count, int(back.sum()), shares)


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


def _plants(result: Result, network: Network) -> tuple[list[str], list[sparse.csr_array], dict[str, Array]]:
    """Return the plants' states, each plant's [A B], and the residuals of the log."""
    _, fit, model, reference = restored(result, network)
    if reference:
        plants = [drawn_network(reference, {}, number, False) for number in range(PLANTS)]
        systems = [plant.stacked(s.lft.known_part for s in plant) for plant in plants]
    else:
        plants, rng = [fit.network], np.random.default_rng(0)
        drawn = ((np.hstack(s.sample_plant(rng, edge=True)) for s in fit.network) for _ in range(PLANTS))
        systems = list(map(fit.network.stacked, drawn))
    errors = {y: own[~np.isnan(own)] for y, own in (reference or model).residuals().items()}
    return list(plants[0].states), systems, errors


class ClippedController:
    """The exported controller, for many loops at once. All signals are measured from the operating point."""

    def __init__(self, tables: Tables, clipped: Array) -> None:
        n, self.x = len(tables.states), np.zeros((len(tables.states), len(clipped)))
        self.read, self.kept = [entry[0] for entry in tables.readings], [state for state, _ in tables.updates]
        self.law = _matrix([entry[-1] for entry in tables.inputs], n)
        self.update = _matrix([row for _, row in tables.updates], n + len(tables.inputs))
        levels, low, high = np.array([entry[1:4] for entry in tables.inputs]).T[..., None]
        self.low, self.high = (
            np.where(clipped, low - levels, -np.inf),
            np.where(clipped, high - levels, np.inf),
        )
        self.sums, self.tracked, self.main = (
            np.array([entry[:3] for entry in tables.integrators], int).reshape(-1, 3).T
        )
        self.gains = np.array([entry[3] for entry in tables.integrators])[:, None]
        self.references, self.referred = np.array(tables.references, int).reshape(-1, 2).T
        self.saturated = np.zeros(self.low.shape, bool)

    def step(self, readings: Array, setpoints: Array) -> Array:
        x = self.x
        x[self.read], x[self.references] = readings, setpoints[self.referred]
        wanted, errors = self.law @ x, x[self.tracked] - setpoints
        applied = np.clip(wanted, self.low, self.high)
        x[self.kept] = self.update @ np.vstack([x, applied])
        x[self.sums] += errors * ((wanted - applied)[self.main] * self.gains * errors <= 0)
        self.saturated = wanted != applied
        return applied


def _matrix(rows: Sequence[Row], width: int) -> sparse.csr_array:
    columns, weights = np.reshape([entry for row in rows for entry in row], (-1, 2)).T
    starts = np.cumsum([0, *map(len, rows)])
    return sparse.csr_array((weights, columns.astype(int), starts), (len(rows), width))
