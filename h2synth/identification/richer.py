"""A model with more lags than a design assumes, to test that design against."""

from collections.abc import Mapping

import attrs
import numpy as np
from scipy import special

from h2synth.core.arrays import Array
from h2synth.core.errors import listing
from h2synth.core.linalg import row_rms
from h2synth.data.dataset import Dataset
from h2synth.data.regression import NestedFits, Regression
from h2synth.identification.armax.noise_filter import HIGHEST_DEGREE, WHITE, fit_filters
from h2synth.identification.lags import NEGLIGIBLE, affordable_lags
from h2synth.identification.same_row import SameRow

# An explanation counts as the cause if it yields this share of what the richer model gains.
MAIN_CAUSE = 0.9

# A slow mode looks like a small offset, so an offset must take this much off the misfit of a step.
OFFSET_GAIN = 0.05
# The steps of the fit of a coloured noise, which converges quadratically.
REFITS = 8

OFFSET = 'the signals are not measured from an equilibrium. Add operating_point = "fit"'
AS_OUTPUTS = 'Name the signals as outputs, with lags = "auto" and noise.confidence'
WRONG_ENTRIES = "a known entry, the prior or B_d is wrong. Make the doubtful entries nan"
DELAY = f"the inputs act with a delay. {AS_OUTPUTS}"
SENSOR_NOISE = f"the sensors are noisy. {AS_OUTPUTS}"
HIDDEN_STATES = f"some states are hidden, or a disturbance is not listed. {AS_OUTPUTS}"
MORE_LAGS = (
    'the plant needs more lags than could be certified. Use lags = "auto", downsample, list any missing '
    "neighbour or disturbance, or record more"
)


@attrs.frozen(eq=False)
class RicherModel:
    """y(k+1) = coefficients (the signals at lag 0, at lag 1, ...) + C(q) root e(k+1), with unit noise e."""

    coefficients: Array
    C: Array
    root: Array


@attrs.frozen(eq=False)
class Finding:
    """What one log says of a model class. ``cause`` is empty unless the data refute the class."""

    model: RicherModel | None
    cause: str = ""
    # The regression behind a model of outputs.
    regression: Regression | None = None
    # Whether the class holds, with a noise in the log that is not white.
    is_coloured: bool = False


def describe_causes(causes: Mapping[str, str]) -> str:
    """Group the subsystems by their cause."""
    groups: dict[str, list[str]] = {}
    for name, cause in causes.items():
        if cause:
            groups.setdefault(cause, []).append(name)
    return " ".join(f"Likely cause, in {listing(names)}: {cause}." for cause, names in groups.items())


def richer_for_outputs(log: Dataset, inputs: Array, offset: bool, risk: float) -> Finding:
    """Take the lags and the filter that Akaike's criterion prefers, and then some more lags."""
    orders = affordable_lags(log)
    if not orders:
        return Finding(None)
    plain = log.regression(orders[-1], True)
    fitted = log.regression(max(lags for lags in orders if lags <= HIGHEST_DEGREE), True)
    degree = len(fitted.past) // len(log.signals)
    (C,) = fit_filters([fitted], [WHITE], degree, np.asarray, bool)
    options = []
    for colour in (WHITE, C):
        white = plain.whitened(colour)
        for place, lags in enumerate(orders):
            count = len(plain.nuisance) + lags * len(log.signals)
            score = _akaike(white, count, len(colour) - 1)
            options.append((score, orders[min(place + 1, len(orders) - 1)], colour))
    _, lags, C = min(options, key=lambda option: option[0])
    best = log.regression(lags, True).whitened(C)
    root = best.fit.residual_root() * np.sqrt(len(best.steps) / (len(best.steps) - best.unknowns))
    model = RicherModel(best.fit.coefficients()[:, len(best.nuisance) :], C, root)
    if cause := SameRow(log, inputs, risk).cause:
        return Finding(model, cause)
    return Finding(model, (OFFSET if not offset and is_displaced(best, risk) else ""), best)


def is_displaced(regression: Regression, risk: float) -> bool:
    """Tell whether a regression needs the constant with which its nuisance starts."""
    constant_last = NestedFits(np.roll(regression.regressors, -1, axis=0), regression.after)
    gain = constant_last.misfit(regression.unknowns - 1) - constant_last.misfit()
    return gain > OFFSET_GAIN and constant_last.surprise(regression.unknowns - 1) < risk


def richer_for_states(
    log: Dataset,
    inputs: Array,
    stated: Array,
    B_d: Array,
    to_noise: Array,
    offset: bool,
    risk: float,
    fitted: Array | None = None,
) -> Finding:
    """Test whether the past explains the noise that the ``stated`` [A B] leaves over.

    A noise that is only bounded may be coloured. For that, ``fitted`` flags the columns with unknowns.
    """
    orders = affordable_lags(log)
    if not orders or not to_noise.any():
        return Finding(None)
    width, plain = len(log.signals), log.regression(orders[-1], True)
    noise = to_noise @ (plain.after - stated @ plain.past[:width])
    size = NEGLIGIBLE * np.abs(to_noise) @ row_rms(plain.after)
    # The class allows all of the nuisance but, unless the offset is fitted, the constant.
    nuisance = np.concatenate([plain.nuisance[1:], plain.nuisance[:1]])
    allowed = len(nuisance) - (not offset)
    fits = NestedFits(np.concatenate([nuisance, plain.past]), noise, size + 1e-100)
    counts = [len(nuisance) + lags * width for lags in orders]
    if fits.least_surprise(allowed, [len(nuisance), *counts]) >= risk / (1 + len(counts)):
        return Finding(RicherModel(stated, WHITE, B_d))
    count = min(counts, key=lambda count: plain.after.shape[1] * fits.misfit(count) + 2 * len(noise) * count)
    coefficients = B_d @ fits.coefficients(count)[:, len(nuisance) :]
    coefficients[:, :width] += stated
    model = RicherModel(coefficients, WHITE, B_d)
    if cause := SameRow(log, inputs, risk).cause:
        return Finding(model, cause)

    def explains(misfit: float) -> bool:
        return fits.misfit(allowed) - misfit >= MAIN_CAUSE * (fits.misfit(allowed) - fits.misfit(count))

    present = np.vstack([nuisance, plain.past[:width]])
    if explains(fits.misfit(len(present))):
        constant_last = NestedFits(np.vstack([plain.past[:width], nuisance]), noise, size + 1e-100)
        return Finding(
            model, OFFSET if not offset and constant_last.surprise(len(present) - 1) < risk else WRONG_ENTRIES
        )
    residual = noise - fits.coefficients(len(present)) @ present
    if (
        np.min(np.sum(residual[:, 1:] * residual[:, :-1], axis=1) / (np.sum(residual**2, axis=1) + 1e-300))
        < -0.2
    ):
        return Finding(model, SENSOR_NOISE)
    if fitted is not None:
        lags = (count - len(nuisance)) // width
        free = np.vstack([nuisance[:allowed], plain.past[:width][fitted]])
        if _is_only_coloured(
            noise, free, plain.steps, np.vstack([nuisance, plain.past])[:count], lags, size, risk
        ):
            return Finding(RicherModel(stated, WHITE, B_d), is_coloured=True)
    earlier = plain.past.reshape(orders[-1], width, -1)[1 : (count - len(nuisance)) // width, inputs]
    delayed = NestedFits(np.vstack([present, *earlier]), noise, size + 1e-100)
    return Finding(model, DELAY if explains(delayed.misfit()) else HIDDEN_STATES)


def _is_only_coloured(
    noise: Array, free: Array, steps: Array, richer: Array, lags: int, size: Array, risk: float
) -> bool:
    """Tell whether the noise's own past explains as much as all signals' does: a test for a common factor.

    Colour biases least squares, so the ``free`` coefficients are fitted again (Cochrane and Orcutt).
    """
    rows = np.flatnonzero(steps[lags:] - steps[:-lags] == lags) + lags
    if len(rows) <= 2 * len(richer):
        return False
    for own, floor in zip(noise, size):
        both = np.vstack([free, own])
        past = np.array([both[:, rows - lag] for lag in range(1, lags + 1)])
        moved = np.zeros(len(free))
        for _ in range(REFITS):
            left = past[:, -1] - moved @ past[:, :-1]
            # A step of Gauss and Newton's, on the colour and the coefficients together.
            colour = np.linalg.lstsq(left.T, own[rows] - moved @ free[:, rows])[0]
            white = both[:, rows] - np.tensordot(colour, past, 1)
            errors = white[-1] - moved @ white[:-1]
            moved += np.linalg.lstsq(np.vstack([white[:-1], left]).T, errors)[0][: len(free)]
        fits = NestedFits(np.vstack([richer[:, rows], left]), own[None, rows], np.array([floor + 1e-100]))
        lost = np.log(np.mean(errors**2) + floor**2 + 1e-200) - fits.misfit()
        if special.chdtrc(len(richer) - len(free), max((len(rows) - len(richer)) * lost, 0)) < risk / len(
            noise
        ):
            return False
    return True


def _akaike(regression: Regression, count: int, further: int) -> float:
    n, samples = regression.after.shape
    misfit = regression.fit.misfit(count) + 2 * n * regression.stretch
    return samples * misfit + 2 * (n * count + further) * samples / (samples - count - n - 1)
