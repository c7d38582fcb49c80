"""The set of plants that fit one subsystem's data, noise bound, prior and known entries."""

from functools import cached_property

import attrs
import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.errors import InputError, UnboundedUncertaintyError
from h2synth.core.linalg import nonzero, norm2, solve_with_null_space
from h2synth.model.data_matrices import DataMatrices
from h2synth.model.lft import LFT
from h2synth.model.rounded_fit import RoundedFit
from h2synth.sets.search import entry_directions, intersect_flats, minimax, reach
from h2synth.sets.uncertainty import UncertaintySet, gauge, gauge_terms

INSIDE = 1 + 1e-7


@attrs.frozen(eq=False, slots=False)
class ConsistentPlants:
    """The blocks Delta in the prior for which M = B_w Delta Z + B_d D with D in the noise set."""

    lft: LFT
    evidence: DataMatrices | None
    noise: UncertaintySet | None
    prior: UncertaintySet | None
    # What the user must know of rounding that the set does not cover.
    caveat: str = ""

    @cached_property
    def member(self) -> Array:
        """A member if there is one; otherwise the block that comes closest."""
        return self._found[0]

    @property
    def is_empty(self) -> bool:
        return not self._found[1]

    @cached_property
    def _found(self) -> tuple[Array, bool]:
        if self.evidence is not None and self.prior_flat_is_everything:
            guess, size = self.evidence.least_squares(), self.evidence.state_size[:, None]
            if not self.lft.is_plain:
                guess = np.linalg.lstsq(self.lft.B_w / size, guess / size)[0]
            if self.admits(guess):
                return guess, True
        if self.evidence is None and self.prior is not None:
            # A search would lose a prior that is narrower than its own rounding.
            center = self.prior._center(self.lft.pattern.shape)
            if not center[~self.lft.pattern].any() and self.admits(center):
                return center, True
        nearest = self.closest(enough=0.999)
        if self.admits(nearest):
            return nearest, True
        found = None
        if self.evidence is not None and self.noise is not None:
            found = RoundedFit(self.lft.B_w, self.evidence, self.noise, self.prior).search(
                nearest, *self.flat
            )
        return (nearest, False) if found is None else (found, True)

    @property
    def prior_flat_is_everything(self) -> bool:
        shape = self.lft.pattern.shape
        return bool(self.lft.pattern.all()) and (self.prior is None or self.prior._directions(shape) is None)

    def admits(self, Delta: Array) -> bool:
        """Tell whether a block of the right structure fits, allowing for rounding."""
        return (
            self.prior_gauge(Delta) <= INSIDE
            and not self.unexplained(Delta).any()
            and self.noise_gauge(Delta, INSIDE) <= INSIDE
        )

    def prior_gauge(self, Delta: Array) -> float:
        return 0.0 if self.prior is None else gauge(self.prior, Delta)

    def residual(self, Delta: Array) -> Array:
        assert self.evidence is not None
        return self.evidence.M - self.lft.B_w @ Delta @ self.evidence.Z

    def unexplained(self, Delta: Array) -> Array:
        """Flag the states whose residual is due neither to the disturbance nor to rounding."""
        if self.evidence is None or len(self.evidence.split[1]) == 0:
            return np.zeros(len(self.lft.A), bool)
        unreached = self.evidence.split[1]
        allowed = np.abs(unreached) @ self.evidence.slack(self.lft.B_w @ Delta)
        excess = np.abs(unreached @ self.residual(Delta)).max(axis=1) > allowed
        return (unreached[excess] != 0).any(axis=0)

    def noise_gauge(self, Delta: Array, enough: float = -np.inf) -> float:
        """Return the gauge of the noise that a block implies, less what rounding may account for.

        One that is at most ``enough`` as it stands is not lowered.
        """
        if self.evidence is None or self.noise is None:
            return 0.0
        D = self.implied_noise(Delta)
        if (plain := gauge(self.noise, D)) <= enough:
            return plain
        to_noise, center = self.evidence.split[0], self.noise._center(self.evidence.noise_shape)
        slack = (np.abs(to_noise) @ self.evidence.slack(self.lft.B_w @ Delta))[:, None]
        return min(plain, gauge(self.noise, D - np.clip(D - center, -slack, slack)))

    def implied_noise(self, Delta: Array) -> Array:
        assert self.evidence is not None
        return self.evidence.split[0] @ self.residual(Delta)

    @cached_property
    def flat(self) -> tuple[Array, Array]:
        """A block of the structure that pattern and prior ask for, and the directions that keep it."""
        pattern = self.lft.pattern
        flats: list[tuple[Array, Array | None]] = [(np.zeros(pattern.shape), entry_directions(pattern))]
        if self.prior is not None:
            flats.append((self.prior._center(pattern.shape), self.prior._directions(pattern.shape)))
        flat = intersect_flats(flats[::-1] if pattern.all() and flats[-1][1] is not None else flats)
        if flat is None:
            raise InputError(
                "The prior excludes zero at an entry that is known. Bound the unknown entries only."
            )
        assert flat[1] is not None
        return flat[0], flat[1]

    @cached_property
    def chart(self) -> tuple[Array, Array, Array]:
        """Coordinates for the blocks of the right structure that match the rows noise does not reach.

        Returns the least-squares block, directions with orthogonal effects on the implied noise,
        and the size of those effects (zero where the data are silent).
        """
        origin, directions = self.flat
        if self.evidence is None or len(directions) == 0:
            return origin, directions, np.zeros(len(directions))
        (M, Z), (to_noise, unreached) = self.evidence.compressed, self.evidence.split
        effects = self.lft.B_w @ directions @ Z
        sizes = nonzero(np.linalg.norm(effects / self.evidence.state_size[:, None], axis=(1, 2)))[
            :, None, None
        ]
        directions = directions / sizes
        noise_unit = nonzero(np.array(norm2(to_noise * self.evidence.state_size)))
        best_directions = directions
        for rows in (unreached, to_noise / noise_unit):
            best_directions = directions
            design = (rows @ self.lft.B_w @ directions @ Z).reshape(len(directions), len(rows) * Z.shape[1]).T
            target = (rows @ (M - self.lft.B_w @ origin @ Z)).ravel()
            steps, free = solve_with_null_space(design, target, self.evidence.rank_tolerance)
            origin = origin + np.tensordot(steps, directions, 1)
            directions = np.tensordot(free.T, directions, 1)
        _, values, right = np.linalg.svd(design, full_matrices=len(design) < design.shape[1])
        values = np.pad(
            np.where(values > self.evidence.rank_tolerance, values, 0), (0, len(right) - len(values))
        )
        return origin, np.tensordot(right, best_directions, 1), values * noise_unit

    def axes(self, noise_size: float) -> Array:
        """Return the chart's directions, each as long as the noise or else the prior allows."""
        _, directions, effects = self.chart
        lengths = np.divide(noise_size, effects, out=np.full(len(effects), np.inf), where=effects > 0)
        if self.prior is not None:
            radius = self.prior.largest_norm(self.lft.pattern.shape)
            lengths = np.minimum(lengths, radius / np.linalg.norm(directions, axis=(1, 2)))
        return directions[np.isfinite(lengths)] * lengths[np.isfinite(lengths), None, None]

    def closest(self, enough: float = -np.inf) -> Array:
        """Find the block in the prior that implies the least noise."""
        start, prior, noise = self.chart[0], self.prior, self.noise
        if prior is not None and gauge(prior, start) > 1:
            axes = self.axes(np.inf)
            steps = minimax(
                lambda x: gauge_terms(prior, start + np.tensordot(x, axes, 1)), len(axes), enough=0.5
            )
            inner = start + np.tensordot(steps, axes, 1)
            if gauge(prior, inner) > 1:
                return inner
            start = inner + (start - inner) * reach(lambda t: gauge(prior, inner + t * (start - inner)) <= 1)
        if self.evidence is None or noise is None:
            return start
        center = noise._center(self.evidence.noise_shape)
        # The second pass rescales the search to the noise that the first one left.
        for _ in range(2):
            if self.noise_gauge(start) <= enough:
                break
            axes = self.axes(float(np.linalg.norm(self.implied_noise(start) - center)))

            def block(x: Array, start: Array = start, axes: Array = axes) -> Array:
                return start + np.tensordot(x, axes, 1)

            limit = None if prior is None else lambda x: gauge_terms(prior, block(x))
            start = block(
                minimax(lambda x: gauge_terms(noise, self.implied_noise(block(x))), len(axes), limit, enough)
            )
        return start

    @cached_property
    def sampling_axes(self) -> Array:
        noisy = self.evidence is not None and self.noise is not None
        axes = self.axes(self.noise.largest_norm(self.evidence.noise_shape) if noisy else np.inf)  # type: ignore[union-attr]
        if len(axes) < len(self.chart[1]):
            raise UnboundedUncertaintyError("The data leave some directions free, and there is no prior.")
        return axes

    def edge_from(self, start: Array, direction: Array) -> Array:
        """Follow a direction from a member to the boundary, with no allowance for rounding."""

        def inside(length: float) -> bool:
            Delta = start + length * direction
            if self.evidence is None or self.noise is None:
                return self.prior_gauge(Delta) <= 1
            return self.prior_gauge(Delta) <= 1 and gauge(self.noise, self.implied_noise(Delta)) <= 1

        return start + reach(inside) * direction if direction.any() else start

    def sample(self, rng: np.random.Generator, edge: bool) -> Array:
        direction = np.tensordot(rng.normal(size=len(self.sampling_axes)), self.sampling_axes, 1)
        far = self.edge_from(self.member, direction)
        return far if edge else self.member + rng.random() * (far - self.member)

    def farthest(self, gradient: Array) -> Array:
        """Return a member that goes as far as it can along a gradient."""
        axes, start = self.sampling_axes, self.member
        slope = np.tensordot(axes, gradient, 2)
        if not slope.any():
            return start
        slope = slope / np.linalg.norm(slope)

        def limits(x: Array) -> Array:
            Delta = start + np.tensordot(x, axes, 1)
            terms = [] if self.prior is None else [gauge_terms(self.prior, Delta)]
            if self.evidence is not None and self.noise is not None:
                noise = gauge_terms(self.noise, self.implied_noise(Delta))
                terms.append(noise if len(noise) <= 2000 else noise.max(keepdims=True))
            return np.concatenate(terms)

        if limits(0 * slope).max() > 1:
            return start
        steps = minimax(lambda x: np.array([1 - slope @ x]), len(axes), limits, steps=15, passes=1)
        # The search is rough, so the way along the gradient itself is a candidate too.
        found = [start + np.tensordot(steps, axes, 1), self.edge_from(start, np.tensordot(slope, axes, 1))]
        return max(found, key=lambda Delta: float(np.vdot(Delta, gradient)))
