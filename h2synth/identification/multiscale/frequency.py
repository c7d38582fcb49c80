"""A controller in closed loop with many plants of one joint model, frequency by frequency."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import linalg

from h2synth.controllers.controller import Controller
from h2synth.controllers.filter_bank import Bank
from h2synth.core.arrays import Array
from h2synth.core.curves import cubic_spline
from h2synth.core.immutable import remembered
from h2synth.core.linalg import selection
from h2synth.core.threads import Workers, cores
from h2synth.identification.armax.realization import integral_weights
from h2synth.model.frequency_weights import weights_of

GRID = np.concatenate(
    [np.geomspace(1e-6, 1e-4, 6)[:-1], np.geomspace(1e-4, 0.2, 56), np.linspace(0.2, np.pi, 90)[1:]]
)

if TYPE_CHECKING:
    from h2synth.identification.multiscale.models import ModelPart
# A cell of the grid is split while the characteristic function turns by more than this within it.
NOMINAL_TURN, DRAWN_TURN = 0.3, 1.2
# Its logarithm has a sharp feature where it strays this far from a spline through the first grid.
SHARP = 0.01
SPLITS, MOST_POINTS = 14, 1500
# A controller's pole counts in the characteristic function from this share of the circle's radius on.
NEAR_CIRCLE = 0.5
# A dip below this frequency is a drift, and above it a resonance.
RESONANT = 0.005
# So many outputs of plants are evaluated at once, which keeps the arrays near the processor's cache.
BATCH = 96


@remembered
def _triangular(controller: Controller, part: "ModelPart", _radius: float) -> tuple[Any, ...]:
    """Return a controller's Schur form in units of the signals' spreads, and a table for its response.

    Both are kept with the controller, which is tried on several models.
    """
    A, B, C, D = controller.dense
    read, rows = (*part.outputs, *part.disturbances), part.log.log.rows
    reads = selection(controller.measured, read).toarray() * part.log.sizes[rows(read)]
    sizes = part.log.sizes[rows(part.inputs), None]
    B, C, D = B @ reads, C / sizes, D @ reads / sizes
    if len(A):
        A, (scale, _) = linalg.matrix_balance(A, permute=False, separate=True)
        A, basis = linalg.rsf2csf(*linalg.schur(A))
        B, C = basis.conj().T @ (B / scale[:, None]), C * scale @ basis
    return A, B, C, D, dict[float, Array]()


class FrequencyLoop:
    """A controller, or none, about one nominal plant. All matrices are in units of the signals' spreads.

    With a ``radius`` below 1, a loop counts as stable only if all its poles lie within that.
    """

    def __init__(
        self,
        part: "ModelPart",
        bank: Bank,
        nominal: Array,
        controller: Controller | None,
        radius: float = 1.0,
    ) -> None:
        self.part, self.bank, self.nominal, self.radius = part, bank, nominal, radius
        self.p, self.m, self.sizes = len(part.outputs), len(part.inputs), part.log.sizes
        self.is_open, controller = controller is None, controller or Controller({}, (), part.inputs)
        self._upper, self._B, self._C, self._D, self._gains = _triangular(controller, part, radius)

    @property
    def _inputs(self) -> slice:
        return slice(self.p, self.p + self.m)

    def _gain(self, frequencies: Array) -> Array:
        """Return the controller's response from the outputs and disturbances to the inputs."""
        if missing := set(frequencies.tolist()) - self._gains.keys():
            upper, poles = np.asfortranarray(-self._upper + 0j), np.diag(self._upper)
        for frequency in missing:
            np.fill_diagonal(upper, self.radius * np.exp(1j * frequency) - poles)
            solved = linalg.lapack.ztrtrs(upper, self._B)[0] if len(upper) else self._B
            self._gains[frequency] = self._C @ solved + self._D
        return np.array([self._gains[frequency] for frequency in frequencies.tolist()])

    @remembered
    def _at(self, packed: bytes) -> tuple[Array, Array, Array]:
        """Return, at some frequencies, the bank's response, the map from the outputs to all signals, and the
        logarithm that clears the controller's poles from the characteristic function.
        """
        z = self.radius * np.exp(1j * (frequencies := np.frombuffer(packed)))
        closing = np.tile(np.eye(len(self.sizes), self.p, dtype=complex), (len(z), 1, 1))
        closing[:, self._inputs] = self._gain(frequencies)[..., : self.p]
        poles = np.append(
            np.diag(self._upper), np.repeat(self.bank.poles[self.bank.poles >= self.radius], self.p)
        )
        poles = poles[np.abs(poles) > NEAR_CIRCLE * self.radius]
        return self.bank.response(z) / z[:, None], closing, np.log(1 - np.outer(1 / z, poles)).sum(axis=1)

    def _predicted(self, coefficients: Array, levels: Array, signals: Array) -> Array:
        """Apply the one-step predictors to some signals' responses: (plant, frequency, output, column)."""
        shape = len(coefficients), self.p, self.bank.size, -1
        scaled = np.moveaxis(
            coefficients.reshape(shape) * self.sizes / self.sizes[: self.p, None, None], 2, 0
        )
        # All plants share one product at each frequency, which is far faster than a small one for each.
        response = (levels @ scaled.reshape(self.bank.size, -1)).reshape(len(levels), -1, len(self.sizes))
        return (response @ signals).reshape(len(levels), *shape[:2], -1).swapaxes(0, 1)

    def _characteristic(self, coefficients: Array, frequencies: Array) -> Array:
        """Return the logarithm of a function whose zeros outside the circle are the loop's poles there."""
        levels, closing, cleared = self._at(frequencies.tobytes())
        phase, size = np.linalg.slogdet(np.eye(self.p) - self._predicted(coefficients, levels, closing))
        return size + 1j * np.angle(phase) + cleared

    def _relative(self, coefficients: Array, frequencies: Array) -> Array:
        """Return the same over the nominal plant's, which turns far less."""
        values = self._characteristic(np.concatenate([self.nominal[None], coefficients]), frequencies)
        return values[1:] - values[0]

    @cached_property
    def _nominal(self) -> tuple[Array, float]:
        """Return the grid, and the angle through which the nominal characteristic function turns."""
        fine, values = _resolved(
            lambda grid: self._characteristic(self.nominal[None], grid)[0], GRID, NOMINAL_TURN
        )
        values = np.nan_to_num(values.real + 1j * np.append(0, np.cumsum(_turns(values))))
        # The many slow poles make it turn fast, but smoothly. Only a resonance needs the finer points.
        smooth = cubic_spline(GRID, values[np.isin(fine, GRID)], fine)
        cells = np.searchsorted(GRID, fine)
        sharp = np.isin(cells, cells[np.abs(values - smooth) > SHARP])
        return np.union1d(GRID, fine[sharp]), values[-1].imag

    @property
    def frequencies(self) -> Array:
        """A grid that resolves the nominal loop's resonances."""
        return self._nominal[0]

    def stable(self, coefficients: Array) -> Array:
        """Tell of each plant whether its loop is stable, by the argument principle."""
        grid, nominal = self._nominal
        values = self.in_batches(lambda batch: self._relative(batch, grid), coefficients)
        angles = (turns := _turns(values)).sum(axis=1)
        for k in np.flatnonzero(~(np.abs(turns).max(axis=1) <= DRAWN_TURN)):
            one = partial(self._relative, coefficients[[k]])
            angles[k] = _turns(
                _resolved(lambda points, one=one: one(points)[0], grid, DRAWN_TURN, values[k])[1]
            ).sum()
        return np.abs(angles + nominal) < np.pi / 4

    def in_batches(self, work: Callable[..., Array], *stacks: Array) -> Array:
        """Call a function on a few plants at a time, on all cores. The first call finds what they share."""
        count = min(len(stacks[0]) * self.p // BATCH + 1, len(stacks[0]))
        batches = [np.array_split(stack, count) for stack in stacks]
        first = work(*(own[0] for own in batches))
        if count == 1:
            return first
        with Workers(cores()) as workers:
            return np.concatenate([first, workers.joined(work, *(own[1:] for own in batches))])

    def dips(self, coefficients: Array) -> Array:
        """Return the logarithm of how far each plant's characteristic function falls below the nominal."""
        grid = self.frequencies[self.frequencies > RESONANT]
        return -self.in_batches(lambda batch: self._relative(batch, grid).real, coefficients).min(axis=1)

    @cached_property
    def _driving(self) -> Array:
        """The signals that the loads and the disturbances' noises give while the outputs are zero."""
        z, first = self.radius * np.exp(1j * self.frequencies), self._inputs.stop
        poles, pushes = np.reshape(list(self.part.disturbances.values()), (-1, 2)).T
        loads = [s.load.get(u, 0.0) for s in self.part.members for u in s.inputs]
        own = np.hstack([np.tile(loads, (len(z), 1)), pushes / (z[:, None] - poles)]) / self.sizes[self.p :]
        driving = np.eye(len(self.sizes))[:, self.p :] * own[:, None]
        fed = self._gain(self.frequencies)[..., self.p :]
        driving[:, self._inputs, self.m :] = fed @ driving[:, first:, self.m :]
        return driving

    def signals(self, coefficients: Array, roots: Array) -> Array:
        """Return the responses of the outputs, commands and disturbances: (plant, frequency, signal, noise).

        The noises are the outputs' innovations through ``roots``, then the loads, then the disturbances' own.
        """
        (levels, closing, _), p = self._at(self.frequencies.tobytes()), self.p
        pushes = self._predicted(coefficients, levels, np.concatenate([closing, self._driving], axis=2))
        difference, pushes[..., :p] = np.eye(p) - pushes[..., :p], (roots / self.sizes[:p, None])[:, None]
        signals = closing @ (pushes / difference if p == 1 else np.linalg.inv(difference) @ pushes)
        signals[..., p + self.m :] += self._driving[..., self.m :]
        return signals

    def weighted(self, signals: Array) -> Array:
        """Return the response of the performance output, with the integrators unless the loop is open."""
        return self._cost_map @ signals

    @cached_property
    def _cost_map(self) -> Array:
        names = self.part.signals
        output = np.vstack([s.performance_map @ selection(s.signal_names, names) for s in self.part.members])
        weights = {y: weight for s in self.part.members for y, weight in integral_weights(s).items()}
        sums = np.sqrt(list(weights.values()))[:, None] * selection(list(weights), names).toarray()
        z = self.radius * np.exp(1j * self.frequencies)[:, None, None]
        summed = sums[: 0 if self.is_open else None] / (z - 1)
        shaped = (one.response(z) * np.equal(names, x) for x, one in weights_of(self.part.members).items())
        return np.concatenate([np.tile(output, (len(summed), 1, 1)), summed, *shaped], axis=1) * self.sizes

    def mean(self, spectrum: Array, axis: int = 0) -> Array:
        """Average over all frequencies."""
        grid = self.frequencies
        edges = np.concatenate([[0], (grid[1:] + grid[:-1]) / 2, [np.pi]])
        return np.tensordot(np.diff(edges) / np.pi, spectrum, (0, axis))


def _turns(logarithms: Array) -> Array:
    return (np.diff(logarithms.imag) + np.pi) % (2 * np.pi) - np.pi


def _resolved(
    function: Callable[..., Array], grid: Array, turn: float, values: Array | None = None
) -> tuple[Array, Array]:
    """Refine a grid until a logarithm changes little between points. Returns it, and the values."""
    values = function(grid) if values is None else values
    for _ in range(SPLITS):
        coarse = np.flatnonzero(~(np.abs(_turns(values)) <= turn))
        if not len(coarse) or len(grid) > MOST_POINTS:
            break
        middles = (grid[coarse] + grid[coarse + 1]) / 2
        grid, values = np.insert(grid, coarse + 1, middles), np.insert(values, coarse + 1, function(middles))
    return grid, values
