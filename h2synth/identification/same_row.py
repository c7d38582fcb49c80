"""An input and an output that move together within one row: the plant's doing, or a controller's?

The plant's if the input was logged late, or if rows are means over their period. A fit that takes a
controller's for the plant's finds that controller's inverse, which has the wrong sign.
"""

from functools import cached_property

import attrs
import numpy as np
from scipy import special

from h2synth.core.arrays import Array
from h2synth.data.dataset import Dataset
from h2synth.data.regression import NestedFits, Regression, without
from h2synth.identification.lags import NEGLIGIBLE, SAMPLES_PER_UNKNOWN, affordable_lags
from h2synth.identification.schedule import period_of

MOST_LAGS = 3
# Shares of the next outputs' residual that the next inputs take. The first can mislead a fit, and the second
# refutes a delay of one row. A staged controller takes up to a half, since it misses all between its stages.
SMALL_SHARE, LARGE_SHARE, NEARLY_ALL = 0.05, 0.3, 0.8
# The inputs follow the past outputs if chance would make it look so this rarely.
FEEDBACK_LEVEL = 1e-3
# Beyond this share of an input's changes, the largest may be the kicks of set points.
CALM = 0.97
HELD_SHARE, WHITE_CORRELATION = 0.4, 0.2
# A row later, a lag of half a period or more keeps this share of its response. The inverse of a P, PI or
# staged controller keeps none, or up to 0.3 where an unmeasured load lasts.
LASTING = 0.5
# The rows after an input at which the windows of its response end, and the standard errors by which one of
# them must oppose the feedback. Logs with no excitation reach about 3 by chance, and dithered ones 7 or more.
WINDOWS, DEMONSTRATED = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128]), 4.5

SAME_ROW = (
    "an input acts in the very row that it is logged in. If the logger writes each input beside the "
    "measurement that follows it, or rows are means over their period, add input_shift = 1"
)
EITHER_WAY = (
    "an input moves with the outputs within one row, as under a controller that runs faster than the log, "
    "so a fit could take that controller for the plant. Record with a dither, and at the controller's "
    "period. If no controller set that input, see the manual on inputs that act within a row"
)


@attrs.frozen(eq=False, slots=False)
class SameRow:
    """How the ``inputs`` of a log, given by their rows, relate to the outputs of the same row."""

    log: Dataset
    inputs: Array
    risk: float

    @cached_property
    def _regression(self) -> Regression:
        """The steps whose next inputs are known too; none if the log affords no lag."""
        lags = max((lags for lags in affordable_lags(self.log) if lags <= MOST_LAGS), default=0)
        plain = self.log.regression(lags or 1, True)
        return _at(plain, np.isfinite(self._coming(plain).sum(axis=0)) & bool(lags))

    @cached_property
    def _choices(self) -> Regression:
        """Those at which the inputs could move. If a clock holds them, the outputs would betray its phase."""
        plain = self._regression
        moves = np.flatnonzero((np.abs(np.diff(self.log.signals[self.inputs])) > 0).any(axis=0))
        period = int(np.gcd.reduce(np.diff(moves)))
        return _at(plain, (plain.steps - moves[0]) % period == 0) if period > 1 else plain

    def _coming(self, regression: Regression) -> Array:
        return self.log.signals[self.inputs][:, regression.steps + 1]

    @cached_property
    def _fits(self) -> NestedFits:
        plain = self._regression
        floor = NEGLIGIBLE * plain.after.std(axis=1) + 1e-100
        return NestedFits(np.vstack([plain.regressors, self._coming(plain)]), plain.after, floor)

    @cached_property
    def share(self) -> float:
        """The share of the next outputs' residual that the next inputs take; 0 if that may be chance."""
        known = self._regression.unknowns
        if len(self._regression.steps) < SAMPLES_PER_UNKNOWN * known / 2:
            return 0.0
        gain = self._fits.misfit(known) - self._fits.misfit()
        return float(1 - np.exp(-gain)) * (self._fits.surprise(known) < self.risk)

    @cached_property
    def follows_outputs(self) -> bool:
        """Whether the past outputs help to predict the inputs."""
        return self._follows(self._choices)

    @cached_property
    def is_closed_loop(self) -> bool:
        """The same, also where the kicks of set points hide it."""
        plain, inputs = self._choices, self.log.signals[self.inputs]
        jumps = np.abs(self._coming(plain) - inputs[:, plain.steps])
        if (is_plain := bool(self.log.aside) or self.follows_outputs) or not jumps.size:
            return is_plain
        calm = np.all(jumps <= np.quantile(jumps, CALM, axis=1, keepdims=True), axis=0)
        return bool(np.any(calm) and self._follows(_at(plain, np.asarray(calm))))

    def _follows(self, plain: Regression) -> bool:
        fed = np.arange(len(plain.past)) % len(self.log.signals) < self.log.predicted
        fits = NestedFits(np.vstack([plain.nuisance, plain.past[~fed], plain.past[fed]]), self._coming(plain))
        return fits.surprise(plain.unknowns - int(fed.sum())) <= FEEDBACK_LEVEL

    @cached_property
    def lasts(self) -> bool:
        """Whether the outputs' response, read as the plant's, is still there a row later."""
        plain, rows = self._regression, self._fits.coefficients()
        latest, first = rows[:, len(plain.nuisance) :], rows[:, plain.unknowns :]
        second = latest[:, : len(rows)] @ first + latest[:, self.inputs]
        moved = without(plain.regressors, self._coming(plain))
        noise = self._fits.residual_root(plain.unknowns)
        now, later = (np.linalg.solve(noise, response) for response in (first, second))
        return bool(np.sum(now @ (moved @ moved.T) * (later - LASTING * now)) > 0)

    @property
    def is_direct(self) -> bool:
        """Whether white or held inputs that ignore the past outputs explain much of the present ones."""
        suited = any(_is_white(u) or _is_held(u) for u in self.log.signals[self.inputs])
        return self.share >= LARGE_SHARE and suited and not self.follows_outputs

    @property
    def rules_out_feedback(self) -> bool:
        """A controller's inverse has no effect that outlasts the row, and does not hold the outputs still."""
        held = self.share > NEARLY_ALL and all(map(_is_held, self.log.signals[self.inputs]))
        return not self.follows_outputs and (self.lasts or held)

    @property
    def bears_shift(self) -> bool:
        """Whether what happens within a row, if anything does, can be put down to the plant."""
        return self.share < SMALL_SHARE or self.rules_out_feedback

    @property
    def cause(self) -> str:
        """Why no model with a delay of one row fits; empty if one may."""
        return (SAME_ROW if self.rules_out_feedback else EITHER_WAY) if self.is_direct else ""

    @cached_property
    def oppositions(self) -> dict[int, float]:
        """For each input that answers the outputs, by how many standard errors it later undoes their move.

        A loop is negative feedback, so any real excitation of the input shows such an effect.
        """
        if self.share < SMALL_SHARE:
            return {}
        plain, found = self._choices, {}
        surprises, moved = (without(plain.regressors, one) for one in (plain.after, self._coming(plain)))
        for row, own in zip(self.inputs.tolist(), moved):
            gain = np.linalg.lstsq(surprises.T, own)[0]
            chance = special.chdtri(len(gain), self.risk) / max(len(own) - plain.unknowns, 1)
            if own @ (gain @ surprises) > max(SMALL_SHARE, chance) * (own @ own):
                command = gain @ self.log.signals[: len(gain)]
                # Set points that step together excite all inputs alike.
                groups = [[row], self.inputs.tolist()][: 1 + bool(period_of(self.log.signals[row]))]
                found[row] = max(self._opposition(row, command, group) for group in groups)
        return found

    def _opposition(self, row: int, command: Array, group: list[int]) -> float:
        """Regress the later ``command`` on what an input does beyond answering all but its ``group``."""
        plain, signals = self._regression, self.log.signals
        now = plain.steps + 1
        present = np.nan_to_num(np.delete(signals, group, axis=0)[:, now])
        known = np.vstack([plain.regressors, present])
        runs = np.append(0, np.cumsum(~self.log.continues | np.isnan(command[1:])))
        sums, ends = (
            np.nancumsum(command - np.nanmean(command)),
            np.minimum(now + WINDOWS[:, None], len(runs) - 1),
        )
        # A window that leaves the run counts as no response.
        within = (runs[ends] == runs[now]) & (ends == now + WINDOWS[:, None])
        later = np.diff(np.vstack([sums[now], sums[ends]]), axis=0) * within
        excitation, *later = without(known, np.vstack([signals[row, now], later]))
        sizes = np.linalg.norm(excitation) * np.std(later, axis=1) + 1e-300
        return float(np.max(-(later @ excitation) / sizes))

    @property
    def unexcited(self) -> list[int]:
        """The inputs that may only answer the outputs within the row."""
        idle = [row for row, opposed in self.oppositions.items() if opposed < DEMONSTRATED]
        return [] if not idle or self.rules_out_feedback else idle

    @property
    def is_feedback(self) -> bool:
        """Whether the log shows a controller that answers within the row, and a plant that answers later."""
        opposed = max(self.oppositions.values(), default=0.0) >= DEMONSTRATED
        return opposed and self.follows_outputs and not self.lasts


def _at(plain: Regression, kept: Array) -> Regression:
    return Regression(plain.after[:, kept], plain.past[:, kept], plain.nuisance[:, kept], plain.steps[kept])


def _neighbouring(signal: Array) -> Array:
    pairs = np.array([signal[:-1], signal[1:]])
    return pairs[:, ~np.isnan(pairs).any(axis=0)] - np.nanmean(signal)


def _is_white(signal: Array) -> bool:
    now, after = _neighbouring(signal)
    return bool(abs(now @ after) < WHITE_CORRELATION * (now @ now))


def _is_held(signal: Array) -> bool:
    return bool(np.mean(np.equal(*_neighbouring(signal))) > HELD_SHARE)
