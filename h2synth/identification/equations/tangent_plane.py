"""Plants drawn from the tangent plane of a fit."""

import attrs
import numpy as np

from h2synth.core.arrays import Array
from h2synth.identification.multiscale.posterior import SPARES, VANISHED, Posterior, noise_roots

SLOW_POINTS = np.exp(1j * np.array([0.002, 0.02]))


@attrs.frozen(eq=False)
class TangentPosterior(Posterior):
    """The ``plain`` rows have no equations, and come from the richest model."""

    # In proportion to the signals' spreads.
    sizes: Array
    plain: Array
    richest: Posterior | None
    # Carries that model's coefficients over to this bank.
    carried: Array | None

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        weights = rng.normal(size=(SPARES * count, self.spread.shape[2]))
        drawn = self.mean + np.tensordot(weights, self.spread * ~self.plain[:, None, None], (1, 2))
        coefficients = drawn[np.argsort(self._shares(drawn) < VANISHED, kind="stable")[:count]]
        if self.richest is not None:
            coefficients[:, self.plain] = self.richest.draw(count, rng)[0][:, self.plain] @ self.carried
        return coefficients, noise_roots(self.root, self.samples, count, rng)

    def _shares(self, drawn: Array) -> Array:
        """Return the least share that each plant keeps of the likeliest [A B] at low frequencies.

        Where A and B vanish together, the tangent plane has left the equations: the noise would be unstable.
        """
        likeliest, rows = (
            (np.eye(len(self.mean), len(self.sizes)) - self.bank.predictor(SLOW_POINTS, own)) * self.sizes
            for own in (self.mean, drawn)
        )
        return np.linalg.eigvals(rows @ np.linalg.pinv(likeliest)).real.min(axis=(1, 2))
