"""A controller in closed loop with many plants of one joint model, frequency by frequency."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import linalg

from h2synth.controllers.controller import Controller
from h2synth.controllers.filter_bank import Bank
from h2synth.core.arrays import Array
from h2synth.core.immutable import remembered
from h2synth.core.linalg import selection
from h2synth.identification.armax.realization import integral_weights

GRID = np.concatenate(
    [np.geomspace(1e-6, 1e-4, 6)[:-1], np.geomspace(1e-4, 0.2, 56), np.linspace(0.2, np.pi, 90)[1:]]
)

if TYPE_CHECKING:
    from h2synth.identification.multiscale.models import ModelPart
# A cell of the grid is split while the characteristic function turns by more than this within it.
NOMINAL_TURN, DRAWN_TURN = 0.3, 1.2
SPLITS, MOST_POINTS = 14, 1500
# A controller's pole counts in the characteristic function from this share of the circle's radius on.
NEAR_CIRCLE = 0.5
# A dip below this frequency is a drift, and above it a resonance.
RESONANT = 0.005
# So many plants are evaluated at once.
BATCH = 8


@remembered
def _triangular(controller: Controller, part: "ModelPart", _radius: float) -> tuple[Any, ...]:
    """Return a controller's Schur form in units of the signals' spreads, and a table for its response.

    Both are kept with the controller, which is tried on several models.
    """
    A, B, C, D = (matrix.toarray() for matrix in controller.matrices)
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
        upper, poles = np.asfortranarray(-self._upper + 0j), np.diag(self._upper)
        for frequency in set(frequencies.tolist()) - self._gains.keys():
            np.fill_diagonal(upper, self.radius * np.exp(1j * frequency) - poles)
            solved = linalg.lapack.ztrtrs(upper, self._B)[0] if len(upper) else self._B
            self._gains[frequency] = self._C @ solved + self._D
        return np.array([self._gains[frequency] for frequency in frequencies.tolist()])

    def _plant(self, coefficients: Array, frequencies: Array) -> Array:
        """Return the one-step predictors' responses, (plant, frequency, output, signal)."""
        z, shape = self.radius * np.exp(1j * frequencies), (len(coefficients), self.p, self.bank.size, -1)
        scaled = coefficients.reshape(shape) * self.sizes / self.sizes[: self.p, None, None]
        response = (self.bank.response(z) / z[:, None]) @ scaled.swapaxes(1, 2).reshape(
            len(scaled), self.bank.size, -1
        )
        return response.reshape(len(scaled), len(z), self.p, -1)

    def _difference(self, plant: Array, gain: Array) -> Array:
        """Return the return difference at the outputs."""
        return np.eye(self.p) - plant[..., : self.p] - plant[..., self._inputs] @ gain[..., : self.p]

    def _characteristic(self, coefficients: Array, frequencies: Array) -> Array:
        """Return the logarithm of a function whose zeros outside the circle are the loop's poles there."""
        difference = self._difference(self._plant(coefficients, frequencies), self._gain(frequencies))
        phase, size = np.linalg.slogdet(difference)
        poles = np.append(
            np.diag(self._upper), np.repeat(self.bank.poles[self.bank.poles >= self.radius], self.p)
        )
        poles = poles[np.abs(poles) > NEAR_CIRCLE * self.radius]
        cleared = np.log(1 - np.outer(np.exp(-1j * frequencies) / self.radius, poles)).sum(axis=1)
        return size + 1j * np.angle(phase) + cleared

    def _of_one(self, coefficients: Array, frequencies: Array) -> Array:
        return self._characteristic(coefficients[None], frequencies)[0]

    @cached_property
    def frequencies(self) -> Array:
        """A grid that resolves the nominal loop's resonances."""
        return _resolved(partial(self._of_one, self.nominal), GRID, NOMINAL_TURN)[0]

    def stable(self, coefficients: Array) -> Array:
        """Tell of each plant whether its loop is stable, by the argument principle."""
        grid, flags = self.frequencies, []
        for start in range(0, len(coefficients), BATCH):
            batch = coefficients[start : start + BATCH]
            for one, values in zip(batch, self._characteristic(batch, grid)):
                turns = _resolved(partial(self._of_one, one), grid, DRAWN_TURN, values)[1]
                flags.append(abs(turns.sum()) < np.pi / 4)
        return np.array(flags, bool)

    def dips(self, coefficients: Array) -> Array:
        """Return the logarithm of how far each plant's characteristic function falls below the nominal."""
        grid = self.frequencies[self.frequencies > RESONANT]
        sizes = np.vstack(
            [
                self._characteristic(batch, grid).real
                for batch in np.array_split(coefficients, len(coefficients) // BATCH + 1)
            ]
        )
        return np.max(self._characteristic(self.nominal[None], grid).real - sizes, axis=1)

    def signals(self, coefficients: Array, roots: Array) -> Array:
        """Return the responses of the outputs, commands and disturbances: (plant, frequency, signal, noise).

        The noises are the outputs' innovations through ``roots``, then the loads, then the disturbances' own.
        """
        grid, p = self.frequencies, self.p
        plant, gain = self._plant(coefficients, grid), self._gain(grid)
        poles, pushes = np.reshape(list(self.part.disturbances.values()), (-1, 2)).T
        weather = pushes / self.sizes[self._inputs.stop :] / (np.exp(1j * grid)[:, None] - poles)
        loads = (
            np.array([s.load.get(u, 0.0) for s in self.part.members for u in s.inputs])
            / self.sizes[self._inputs]
        )
        fed, driving = gain[..., p:] * weather[:, None], plant[..., self._inputs]
        noise = np.broadcast_to((roots / self.sizes[:p, None])[:, None], (*plant.shape[:3], roots.shape[2]))
        weathered = plant[..., self._inputs.stop :] * weather[:, None] + driving @ fed
        y = np.linalg.solve(
            self._difference(plant, gain), np.concatenate([noise, driving * loads, weathered], 3)
        )
        u = np.ascontiguousarray(gain[..., :p]) @ y
        w = np.zeros((*y.shape[:2], len(poles), y.shape[3]), complex)
        first = y.shape[3] - len(poles)
        u[..., first:] += fed
        w[..., first:] = weather[:, None] * np.eye(len(poles))
        return np.concatenate([y, u, w], axis=2)

    def weighted(self, signals: Array) -> Array:
        """Return the response of the performance output, with the integrators unless the loop is open."""
        output, sums = self._cost_maps
        if self.is_open or not len(sums):
            return output @ signals
        summed = sums @ signals / (np.exp(1j * self.frequencies) - 1)[:, None, None]
        return np.concatenate([output @ signals, summed], axis=-2)

    @cached_property
    def _cost_maps(self) -> tuple[Array, Array]:
        names = self.part.signals
        output = np.vstack([s.performance_map @ selection(s.signal_names, names) for s in self.part.members])
        weights = {y: weight for s in self.part.members for y, weight in integral_weights(s).items()}
        sums = np.sqrt(list(weights.values()))[:, None] * selection(list(weights), names).toarray()
        return output * self.sizes + 0j, sums * self.sizes + 0j

    def mean(self, spectrum: Array, axis: int = 0) -> Array:
        """Average over all frequencies."""
        grid = self.frequencies
        edges = np.concatenate([[0], (grid[1:] + grid[:-1]) / 2, [np.pi]])
        return np.tensordot(np.diff(edges) / np.pi, spectrum, (0, axis))


def _resolved(
    function: Callable[[Array], Array], grid: Array, turn: float, values: Array | None = None
) -> tuple[Array, Array]:
    """Refine a grid until a logarithm changes little between points. Returns it, and the changes of phase."""
    values = function(grid) if values is None else values
    for split in range(SPLITS + 1):
        turns = (np.diff(values.imag) + np.pi) % (2 * np.pi) - np.pi
        coarse = np.flatnonzero(~(np.abs(turns) <= turn))
        if not len(coarse) or len(grid) > MOST_POINTS or split == SPLITS:
            break
        middles = (grid[coarse] + grid[coarse + 1]) / 2
        grid, values = np.insert(grid, coarse + 1, middles), np.insert(values, coarse + 1, function(middles))
    return grid, turns
