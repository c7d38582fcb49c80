"""A cost on each input in the bands where a hidden resonance could make the loop unstable."""

import math
from collections.abc import Callable, Collection

import numpy as np

from h2synth.controllers.controller import Controller
from h2synth.controllers.filter_bank import Bank, TunedBank
from h2synth.core.arrays import Array
from h2synth.core.curves import smoothed
from h2synth.core.linalg import triangular_factor
from h2synth.identification.multiscale.models import MultiscaleModel
from h2synth.validation.on_draws import draw_check
from h2synth.validation.resonances import BANDS, HINTED, TOLERATED, exposure, sharing_inputs

# The weight starts at this share of the input's own, and grows by this factor, at most so many times.
FIRST_WEIGHT, GROWTH, ROUNDS = 0.5, 3.0, 8
# A roll-off may add the first share to the expected cost, divided like the risk among the inputs. If that
# leaves more than a small risk, the design keeps what the second buys, and the verdict says so.
DEAREST, CHEAP, SMALL_RISK = 0.045, 0.005, 0.015
# The limit for a plant that may be resonant, and for a loop that can have no notch. Resonant plants needed up
# to half of it. With no limit, the loops of a heated office came out too slow to keep it warm.
DEAREST_IF_WARY = 0.5
# An input gets at most so many notches, each for at least this share of the weight and this wide in radians.
MOST_NOTCHES, LEAST_SHARE, NARROWEST = 6, 0.01, 0.03
# Humps that lie within three bands of each other count as one.
BLUR = np.exp(-0.5 * (np.arange(-12, 13) / 3) ** 2)
# Under control, most of an input's power lies below the corner of this pole, which the cost must spare.
SPARED = 0.9


class RollOff:
    """The weights grow until the controller is safe. The ``fixed`` inputs keep their gains, and get none."""

    def __init__(self, model: MultiscaleModel, fixed: Collection[str] = (), notches: bool = True) -> None:
        self.dearest = DEAREST_IF_WARY if model.reference.may_resonate or not notches else DEAREST
        self.model, self.fixed, self.weights = model, fixed, dict[str, Array]()
        sizes = {x: size for part in model.parts for x, size in zip(part.signals, part.log.sizes)}
        self.units = {}
        for s in model.network:
            costs = np.sum(s.performance_map**2, axis=0) * [sizes[x] ** 2 for x in s.signal_names]
            # An input that costs nothing still needs a scale.
            for u in s.inputs:
                self.units[u] = max(costs[s.signal_names.index(u)], 1e-3 * costs.sum()) / sizes[u] ** 2

    def applied(self, design: Callable[[], Controller | None]) -> Controller | None:
        """Call a design that reads the weights until its controller is safe, or can be no safer."""
        if (controller := design()) is None:
            return None
        first, partial, sharers = controller, (controller, self.weights), sharing_inputs(self.model.reference)
        for _ in range(ROUNDS):
            risks = exposure(self.model.reference, controller)
            exposed = [u for u, own in risks.items() if own.sum() > TOLERATED and u not in self.fixed]
            if not self.model.anywhere(bool(exposed)):
                break
            self.weights = self.weights | {u: self._grown(u, risks[u]) for u in exposed}
            controller = design()
            rise = sharers * (self._cost(controller) / self._cost(first) - 1) if controller else math.inf
            # No price is too high for a mode of which there are signs.
            hinted = self.model.anywhere(any(risks[u].max() > HINTED for u in exposed))
            if controller is None or (rise > self.dearest and not hinted):
                controller, self.weights = partial
                break
            # What is cheap must at least halve the risk, or it only costs.
            left, start = (exposure(self.model.reference, one) for one in (controller, first))
            limits = {u: max(SMALL_RISK / sharers, start[u].sum() / 2 * (rise < CHEAP)) for u in exposed}
            if hinted or not self.model.anywhere(any(left[u].sum() > limits[u] for u in exposed)):
                partial = controller, self.weights
        return controller

    def _grown(self, u: str, risks: Array) -> Array:
        old = self.weights.get(u, 0 * BANDS)
        return old + risks / risks.sum() * max(FIRST_WEIGHT, (GROWTH - 1) * old.sum())

    def _cost(self, controller: Controller) -> float:
        return draw_check(self.model).trial(controller).typical

    def notches(self, u: str) -> Bank:
        """Return a resonant section for each hump of the weight, since a narrow notch costs little phase."""
        weights = self.weights[u] / self.weights[u].sum()
        slopes, sections = np.diff(smoothed(weights, BLUR)), []
        cuts = 1 + np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))
        humps = sorted(zip(np.split(weights, cuts), np.split(BANDS, cuts)), key=lambda hump: -hump[0].sum())
        for own, bands in (hump for hump in humps[:MOST_NOTCHES] if hump[0].sum() > LEAST_SHARE):
            middle = np.average(bands, weights=own)
            width = max(np.sqrt(np.average((bands - middle) ** 2, weights=own)), NARROWEST)
            sections.append(np.exp(-width) * np.array([np.cos(middle), np.sin(middle)]))
        return TunedBank(sections=sections)

    def root(self, u: str, bank: Bank) -> Array:
        """Return the root of an input's cost, over a bank's regressors of it.

        Each band has the filter that passes it whole, and least of what the cost must spare.
        """
        levels = bank.response(z := np.exp(1j * BANDS))
        slow = levels / (z[:, None] - SPARED)
        filters = np.linalg.solve((slow.conj().T @ slow).real + 1e-6 * np.eye(bank.size), levels.conj().T).T
        filters *= (np.sqrt(self.weights[u] * self.units[u]) / np.sum(filters * levels, axis=1))[:, None]
        return triangular_factor(np.hstack([filters.real.T, filters.imag.T])).T

    def spectra(self, frequencies: Array) -> dict[str, Array]:
        """Return the same cost as a weight at each of these frequencies."""
        z, banks = np.exp(1j * frequencies), {u: self.notches(u) for u in self.weights}
        return {
            u: np.linalg.norm(self.root(u, own) @ own.response(z).T, axis=0) ** 2 for u, own in banks.items()
        }
