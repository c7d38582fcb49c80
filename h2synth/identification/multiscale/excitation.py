"""Logs that cannot tell what the plant is, however long they are."""

from typing import TYPE_CHECKING

import numpy as np

from h2synth.controllers.filter_bank import Bank
from h2synth.core.arrays import Array
from h2synth.core.errors import listing
from h2synth.core.immutable import remembered
from h2synth.core.linalg import nonzero
from h2synth.data.dataset import Dataset
from h2synth.data.regression import NestedFits
from h2synth.identification.multiscale.banks import EXCERPT as FITTED_ROWS
from h2synth.identification.multiscale.banks import SAMPLES_PER_UNKNOWN, BankLog
from h2synth.identification.period import never_leads
from h2synth.identification.richer import describe_causes
from h2synth.identification.same_row import SameRow
from h2synth.identification.schedule import period_of, repeating_share
from h2synth.model.equations.subsystem import EquationSubsystem
from h2synth.model.subsystem import Subsystem

if TYPE_CHECKING:
    from h2synth.identification.multiscale.models import ModelPart

# The banks that stand in for the log's controller, the widest first.
CONTROLLER_BANKS = (Bank(6, 3), Bank(4, 2), Bank(2, 2), Bank(2, 0), Bank(1, 0))
MOST_UNKNOWNS, EXCERPT = 150, 20_000
# A finding counts if chance would bring it about this rarely, and it takes this much off a step's misfit.
CHANCE, FEEDBACK_GAIN = 1e-6, 0.01
# Shares of an input's variance: what feedback leaves of it is nothing, or may be only a readback's noise.
NOTHING, LITTLE = 1e-6, 0.03
SMOOTH = 1e-5
# Rounding the input and the outputs leaves a remainder with up to this many squared steps of the input.
ROUNDED, FEW_LEVELS = 1.0, 20
# An input moves in steps if it is held in this share of them, and else jumps by this share of its spread.
HELD, LARGE_JUMP = 0.5, 0.5
# Between the moves of a step test, an output has at least the first share of its variance. The input has
# less than the second, which leaves room for a last digit that flickers.
STILL_MOVING, FLICKER = 0.05, 0.005
# Set points must explain this share of a remainder, within so many rows of their steps.
EXPLAINED, KICKED_ROWS = 0.3, 3
# A remainder is white if its own past explains less than this share of it.
WHITE = 0.3
# Samples from before a bank's reach must not take more than this off a step's misfit, for each output.
MEMORY_CHANCE, MEMORY_GAIN = 1e-4, 0.002
# The oldest inputs in a prediction must weigh less than this share of the most, by a standard error.
STILL_ACTING = 0.4
# That does no harm if the response to an impulse falls below this share of its peak within a run.
DIED_OUT, LONGEST_RESPONSE = 0.3, 1000

PURE_FEEDBACK = (
    "{} only follows the outputs, as under a controller at a constant set point. Such a log cannot separate "
    "the plant from that controller, at any length. Record with a dither added to the input, or with steps "
    "of the set point; `h2synth experiment` writes a dither, and with --setpoints such steps"
)
READBACK = (
    "{} is feedback from the outputs, and the rest of it may be the noise of a readback, which never "
    "reached the plant. If that rest was really applied, as a dither, state dither = true. If not, record "
    "with a dither; `h2synth experiment` writes one"
)
WITHIN_ROW = (
    "{} answers the outputs within one row, and nothing else that it does has a clear effect on them, so a "
    "fit could take that controller for the plant. Record with a dither, and at the controller's period; "
    "`h2synth experiment` writes one. If a dither was applied, state dither = true"
)
SHIFT_OF_FEEDBACK = (
    "input_shift makes what {} does within a row the plant's response, but the log does not rule out that it "
    "is a controller's. Remove input_shift, unless the logger really writes the inputs late. In that case "
    "state dither = true, if they had a dither or no controller set them"
)
NEEDLESS_SHIFT = (
    "{} answers the outputs within one row and acts on them later, so it is logged on time. input_shift "
    "would make its controller the plant. Remove it"
)
SMOOTHED = (
    "the outputs were smoothed, and move no later than {} does, so a fit could take its controller for the "
    "plant. Use the readings as they were before the filter"
)
SHORT_EPISODES = (
    "the episodes, of about {:.0f} steps, are too short for the memory of the noise: what came before a "
    "sample still matters beyond their reach. More such episodes cannot mend that. Record longer ones, "
    "under a stabilising controller with a dither if the plant is unstable"
)


def uninformative(part: "ModelPart", banks: list[Bank], risk: float) -> str:
    """Return the reason why one part's log cannot tell; empty if it can."""
    faults = (_fault_of_shift(s, risk) or _fault_of_smoothing(s) for s in part.members)
    if cause := next(filter(None, faults), ""):
        return f"Cause: {cause}."
    if cause := _same_row(part, risk)[0]:
        return describe_causes({s.name: cause for s in part.members})
    for cause in (PURE_FEEDBACK, READBACK, WITHIN_ROW):
        if names := [u for u, own in only_feedback(part, risk).items() if own == cause]:
            return f"Cause: {cause.format(listing(names))}."
    inputs = np.array(part.log.log.rows(part.inputs), int)
    # A fit of equations estimates the state in which each episode starts.
    forgetful = len(inputs) and not all(isinstance(s, EquationSubsystem) for s in part.members)
    if forgetful and forgets_too_slowly(part.log, banks, inputs):
        return f"Cause: {SHORT_EPISODES.format(typical_run(part.log))}."
    return ""


@remembered
def _same_row(part: "ModelPart", risk: float) -> tuple[str, list[int]]:
    """Return any cause for a refusal, and the unexcited inputs' rows. The fits are too large to keep."""
    log = part.log.log.excerpt(FITTED_ROWS)
    found = SameRow(log, np.array(log.rows([u for s in part.members for u in s.inputs]), int), risk)
    return found.cause, found.unexcited


@remembered
def only_feedback(part: "ModelPart", risk: float) -> dict[str, str]:
    """Return the part's own inputs that may be nothing but feedback, each with that cause."""
    log, owners = part.log.log, {part.signals.index(u): s for s in part.members for u in s.inputs}
    judged = unexcited_inputs(log, np.array(log.rows(part.inputs), int), list(owners))
    found = dict.fromkeys(_same_row(part, risk)[1], WITHIN_ROW) | judged
    return {
        part.signals[row]: cause
        for row, cause in sorted(found.items())
        if cause and (cause == PURE_FEEDBACK or not owners[row].dither)
    }


def _fault_of_shift(s: Subsystem, risk: float) -> str:
    """Judge the timing at which inputs and outputs agree most, of those that a stated shift passes."""
    if not (s.input_shift and s.inputs and s.data):
        return ""
    logged, own = s.data.excerpt(FITTED_ROWS).less_mean(), s.input_rows[: len(s.inputs)]
    timings = (SameRow(logged.shifted(s.input_rows, rows), own, risk) for rows in range(s.input_shift))
    closest = max(timings, key=lambda one: one.share)
    if closest.bears_shift:
        return ""
    cause = NEEDLESS_SHIFT if closest.is_feedback else "" if s.dither else SHIFT_OF_FEEDBACK
    return cause.format(listing(s.inputs))


def _fault_of_smoothing(s: Subsystem) -> str:
    """Judge the rows as they were logged, since a longer period would hide it."""
    if not (s.inputs and s.data):
        return ""
    logged = s.data.excerpt(FITTED_ROWS)
    inputs, outputs = (logged.signals[logged.rows(names)] for names in (s.inputs, s.states))
    names = [name for name, u in zip(s.inputs, inputs) if np.nanstd(u) and never_leads(u, outputs)]
    return SMOOTHED.format(listing(names)) * bool(names)


def unexcited_inputs(log: Dataset, inputs: Array, judged: list[int]) -> dict[int, str]:
    """Return PURE_FEEDBACK or READBACK for those of the ``judged`` rows that are no proof of excitation.

    For those that logged set points excite, it is empty.
    """
    banked = BankLog(log.excerpt(EXCERPT), True)
    width, outputs = len(log.signals), inputs.min(initial=len(log.signals))
    room = {
        bank: min(len(banked.steps(bank)) / SAMPLES_PER_UNKNOWN, MOST_UNKNOWNS) for bank in CONTROLLER_BANKS
    }
    bank = next((bank for bank in room if (bank.size + 1) * width <= room[bank]), None)
    if bank is None or not len(judged):
        return {}
    regression = banked.regression(bank)
    coming = banked.signals[:, regression.steps + 1]
    kept = ~np.isnan(coming).any(axis=0)
    if kept.sum() < SAMPLES_PER_UNKNOWN * bank.size * width:
        return {}
    steps, coming, past = regression.steps[kept], coming[:, kept], regression.past[:, kept]
    signal = np.tile(np.arange(width), bank.size)
    # A controller with integral action reads the outputs' running sum too.
    sums = np.nancumsum(banked.signals[:outputs] - log.mean[:outputs, None], axis=1)[:, steps]
    constant = np.vstack([np.ones(len(steps)), steps - steps.mean()])
    measured = np.vstack([coming[inputs.max() + 1 :], past[signal > inputs.max()]])
    fed, own = np.vstack([coming[:outputs], past[signal < outputs], sums]), past[np.isin(signal, inputs)]
    found, remainders = {}, {}
    for row in judged:
        everything = np.vstack([constant, measured, own, fed])
        fits = NestedFits(everything, coming[[row]])
        static = NestedFits(np.vstack([constant, measured, fed]), coming[[row]])
        left, unfed = (np.exp(one.misfit() - one.misfit(1)) for one in (fits, static))
        without = len(everything) - len(fed)
        # A smooth input follows from its own past, and the outputs can seem to explain its last digits.
        is_smooth = np.exp(fits.misfit(without) - fits.misfit(1)) < SMOOTH
        remainder = coming[row] - fits.coefficients()[0] @ everything
        if _follows_set_points(banked.log, remainder, steps + 1):
            found[row] = ""
        elif (
            not is_smooth
            and fits.surprise(without) < CHANCE
            and fits.misfit(without) - fits.misfit() > FEEDBACK_GAIN
        ):
            # Unlogged set points show as kicks on a schedule, which a readback's noise does not keep.
            period = period_of(banked.log.signals[row])
            if (period and repeating_share(remainder, steps, period) > EXPLAINED) or _is_step_test(
                coming, row, outputs
            ):
                continue
            if left < NOTHING or np.exp(fits.misfit()) < ROUNDED * _step(coming[row]) ** 2:
                found[row] = PURE_FEEDBACK
            elif _moves_in_steps(coming[row]):
                continue
            elif unfed < LITTLE and left > (1 - WHITE) * unfed:
                found[row] = READBACK
            else:
                remainders[row] = remainder
    idle = _without_effect(banked, bank, steps + 1, remainders) if remainders else []
    return found | dict.fromkeys(idle, READBACK)


def _follows_set_points(log: Dataset, remainder: Array, times: Array) -> bool:
    """Tell whether steps of the logged set points explain what an input does beside its feedback."""
    changes = [np.nan_to_num(np.diff(wanted, prepend=np.nan)) for wanted in log.aside.values()]
    kicks = [
        one[times - lag] for one in changes if 0 < np.mean(one != 0) < HELD for lag in range(KICKED_ROWS)
    ]
    if not kicks:
        return False
    fits = NestedFits(np.array([np.ones(len(times)), *kicks]), remainder[None])
    return bool(fits.surprise(1) < CHANCE and np.exp(fits.misfit() - fits.misfit(1)) < 1 - EXPLAINED)


def _is_step_test(signals: Array, row: int, outputs: int) -> bool:
    """Tell whether an input makes large moves, however rounded, and then holds while an output moves on.

    A linear controller holds its input only while the outputs hold too.
    """
    jumps = np.diff(signals[row])
    stretches = np.cumsum(np.append(False, np.diff(np.sign(jumps)) != 0))
    is_large = (np.abs(np.bincount(stretches, jumps)) > LARGE_JUMP * signals[row].std())[stretches]
    if np.mean(jumps == 0) <= HELD or not is_large.any():
        return False
    labels, rest = (
        np.unique(np.cumsum(is_large)[~is_large], return_inverse=True)[1],
        signals[:, 1:][:, ~is_large],
    )
    means = np.array([np.bincount(labels, own) / np.bincount(labels) for own in rest])
    shares = np.var(rest - means[:, labels], axis=1) / nonzero(signals.var(axis=1))
    return bool(shares[row] < FLICKER and shares[:outputs].max(initial=0.0) > STILL_MOVING)


def _moves_in_steps(values: Array) -> bool:
    """A readback's noise, or its rounding, would change the values a little and often."""
    jumps = np.abs(np.diff(values))
    return bool(np.mean(jumps == 0) > HELD and np.median(jumps[jumps > 0]) > LARGE_JUMP * values.std())


def _step(values: Array) -> float:
    """Return the step to which a signal of many values was rounded; next to nothing if it was not."""
    levels = np.unique(values)
    return float(np.diff(levels).min()) if len(levels) > FEW_LEVELS else 0.0


def _without_effect(log: BankLog, bank: Bank, times: Array, remainders: dict[int, Array]) -> list[int]:
    """Return the inputs whose remainder, beside the feedback, has no demonstrable effect on the outputs."""
    signals = log.log.signals.copy()
    for row, remainder in remainders.items():
        signals[row] = 0
        signals[row, times] = remainder
    regression = BankLog(log.log.altered(signals=signals, within=signals[:0]), True).regression(bank)
    signal, idle = np.tile(np.arange(len(signals)), bank.size), []
    for row in remainders:
        others = np.vstack([regression.nuisance, regression.past[signal != row]])
        fits = NestedFits(np.vstack([others, regression.past[signal == row]]), regression.after)
        if fits.surprise(len(others)) > CHANCE:
            idle.append(row)
    return idle


def forgets_too_slowly(log: BankLog, banks: list[Bank], inputs: Array) -> bool:
    """Tell whether a log's runs end before the plant's response, while their first samples still matter."""
    if log.runs < 1.5:
        return False
    if (length := round(typical_run(log))) < 3:
        return True
    lags = max(bank.lags for bank in banks)
    if length <= 3 * lags + 3 and _still_acts_at(log, lags, inputs):
        return True
    tests = []
    for bank in sorted({max(bank for bank in banks if bank.slow == one.slow) for one in banks}):
        longer = Bank(bank.lags, bank.slow + 2)
        regression = log.regression(longer, log.steps(bank))
        within = len(regression.nuisance) + bank.size * len(log.signals)
        if log.place[regression.steps].max() < bank.lags:
            within -= len(log.signals)
        gain = regression.fit.misfit(within) - regression.fit.misfit()
        tests.append((gain * (regression.fit.surprise(within) < MEMORY_CHANCE), longer, regression))
    gain, bank, regression = min(tests, key=lambda test: test[0])
    if gain <= MEMORY_GAIN * log.log.predicted:
        return False
    coefficients = regression.fit.coefficients()[:, len(regression.nuisance) :]
    sizes = _impulse_sizes(coefficients, bank, log.sizes, inputs, min(length - 1, LONGEST_RESPONSE))
    third = max(len(sizes) // 3, 1)
    return not sizes[-third:].mean() < DIED_OUT * sizes.max()


def _still_acts_at(log: BankLog, lags: int, inputs: Array) -> bool:
    """Tell whether the oldest inputs that a prediction can use may weigh nearly as much as the others."""
    regression, width, oldest = log.regression(Bank(lags, 0)), len(log.signals), max(lags // 3, 1)
    fit, first = regression.fit, len(regression.nuisance)
    doubts = np.linalg.norm(np.linalg.inv(fit.R[: fit.count, : fit.count]), axis=1) / fit.scale[: fit.count]
    errors = np.outer(np.linalg.norm(fit.residual_root(), axis=1), doubts)
    sizes, errors = (
        np.linalg.norm(
            (rows[:, first:].reshape(-1, lags, width) * log.sizes)[..., inputs]
            / log.sizes[: len(rows), None, None],
            axis=(0, 2),
        )
        for rows in (fit.coefficients(), errors)
    )
    return bool(sizes[-oldest:].mean() + errors[-oldest:].mean() / oldest**0.5 > STILL_ACTING * sizes.max())


def _impulse_sizes(coefficients: Array, bank: Bank, units: Array, inputs: Array, steps: int) -> Array:
    """Return the size of the outputs' response to all inputs at each step, relative to their spreads."""
    states, signals = np.zeros((bank.size, len(units), len(inputs))), np.diag(units)[:, inputs]
    sizes, outputs = np.zeros(steps), len(coefficients)
    for step in range(steps):
        states = np.tensordot(bank.update, np.concatenate([states, signals[None]]), 1)
        signals = np.zeros(signals.shape)
        signals[:outputs] = np.clip(coefficients @ states.reshape(-1, len(inputs)), -1e100, 1e100)
        sizes[step] = np.linalg.norm(signals / units[:, None])
    return sizes


def typical_run(log: BankLog) -> float:
    """Return the length of the run in which a typical sample lies."""
    return float(2 * log.place.mean() + 1)
