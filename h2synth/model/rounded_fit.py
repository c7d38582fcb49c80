"""The thorough search for a plant that fits, in which every row may use its share of the rounding."""

import itertools
from collections.abc import Callable
from functools import partial

import attrs
import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.linalg import nonzero, norm2
from h2synth.model.data_matrices import DataMatrices
from h2synth.sets.search import minimax
from h2synth.sets.uncertainty import UncertaintySet, gauge, gauge_terms

# The search starts again so often, with new scales, and accepts this much beyond the boundary.
RESTARTS, NEARLY = 6, 1 + 1e-4
# Where rounding would excuse more than this factor on the noise, the two are compared sample by sample.
MOST_LEEWAY = 3.0
CLEARLY = 1.01
# Where the noise is many digits below the signals, a finer difference quotient is all rounding.
WIDE_DIFFERENCE = 1e-3


@attrs.frozen(eq=False)
class RoundedFit:
    """Its conditions are a little lenient, since refusing honest data is the worse error."""

    B_w: Array
    evidence: DataMatrices
    noise: UncertaintySet
    prior: UncertaintySet | None

    def search(self, nearest: Array, origin: Array, directions: Array) -> Array | None:
        """Return a block that fits, among the origin plus any mix of the directions."""
        if self._is_ruled_out(nearest):
            return None
        starts = [nearest]
        if self.prior is not None:
            # A narrow prior may know the plant better than rounded data do.
            offset = (self.prior._center(origin.shape) - origin).ravel()
            steps = np.linalg.lstsq(directions.reshape(len(directions), origin.size).T, offset)[0]
            starts.insert(0, origin + np.tensordot(steps, directions, 1))
        return next(
            (found for start in starts if (found := self._descend(start, directions)) is not None), None
        )

    def _is_ruled_out(self, nearest: Array) -> bool:
        """No block leaves less noise than free least squares does. Tell whether that is clearly too much."""
        evidence, to_noise = self.evidence, self.evidence.split[0]
        if evidence.rank < len(evidence.Z):
            return False
        least = norm2(to_noise @ (evidence.M - evidence.least_squares() @ evidence.Z))
        blur = np.linalg.norm(np.abs(to_noise) @ evidence.slack(self.B_w @ nearest))
        return bool(
            least
            > CLEARLY * (self.noise.largest_norm(evidence.noise_shape) + blur * evidence.Z.shape[1] ** 0.5)
        )

    def _descend(self, start: Array, directions: Array) -> Array | None:
        evidence, (to_noise, unreached) = self.evidence, self.evidence.split
        center, slack = self.noise._center(evidence.noise_shape), evidence.slack(self.B_w @ start)
        blur, extent = np.abs(to_noise) @ slack, self._extent(center)
        # A gauge is subadditive, so rounding raises it by no more than its own gauge.
        signs = map(np.array, itertools.islice(itertools.product((1, -1), repeat=len(blur)), 64))
        leeway = 1 + max(gauge(self.noise, center + (blur * sign / 2)[:, None]) for sign in signs)
        exact_rows = unreached / nonzero(np.abs(unreached) @ slack)[:, None]
        noisy_rows = to_noise / nonzero(blur + extent)[:, None]
        first = evidence.M - self.B_w @ start @ evidence.Z

        def terms(change: Array) -> Array:
            residual = first - self.B_w @ change @ evidence.Z
            D, bounded = to_noise @ residual, (exact_rows @ residual).ravel()
            if leeway <= MOST_LEEWAY:
                own = gauge_terms(self.noise, D) / leeway
            else:
                own = np.zeros(0)
                bounded = np.append(bounded, (D - center) / nonzero(blur + extent)[:, None])
            return np.concatenate(
                [
                    own,
                    bounded,
                    -bounded,
                    [] if self.prior is None else gauge_terms(self.prior, start + change),
                ]
            )

        change = 0 * start
        axes = self._axes(np.vstack([exact_rows, noisy_rows]), directions)
        for attempt in range(RESTARTS if len(axes) else 0):
            if (level := terms(change).max()) <= NEARLY:
                break
            moves = axes * level / 10 ** (attempt % 3)
            moved = partial(_along, terms, change, moves)
            change = change + np.tensordot(
                minimax(moved, len(axes), enough=1 / NEARLY, difference=WIDE_DIFFERENCE), moves, 1
            )
            if terms(change).max() > max(0.99 * level, 1.1):
                break
        return start + change if terms(change).max() <= NEARLY else None

    def _extent(self, center: Array) -> Array:
        """Return about how far one sample of each channel can lie from the centre."""
        draws = np.random.default_rng(0)
        members = [self.noise.sample(center.shape, draws, edge=True) for _ in range(8)]
        return 2 * np.abs(np.array(members) - center).max(axis=(0, 2))

    def _axes(self, rows: Array, directions: Array) -> Array:
        """Return directions that each change the conditions by about 1, and independently."""
        if not len(directions):
            return directions
        Z = self.evidence.compressed[1] / np.sqrt(self.evidence.Z.shape[1])
        effects = (rows @ self.B_w @ directions @ Z).reshape(len(directions), -1)
        if self.prior is not None:
            inner = self.prior._center(directions.shape[1:])
            widths = [
                gauge(self.prior, inner + direction) - gauge(self.prior, inner) for direction in directions
            ]
            effects = np.hstack([effects, np.diag(np.abs(widths))])
        scale = nonzero(np.linalg.norm(effects, axis=1))
        left, values, _ = np.linalg.svd(effects / scale[:, None], full_matrices=False)
        return np.tensordot((left / np.maximum(values, 1e-12)).T / scale, directions, 1)


def _along(terms: Callable[[Array], Array], start: Array, moves: Array, steps: Array) -> Array:
    return terms(start + np.tensordot(steps, moves, 1))
