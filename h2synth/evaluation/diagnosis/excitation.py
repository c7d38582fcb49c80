"""Input signals for the next recording."""

import csv
import io

import attrs
import numpy as np

from h2synth.core.arrays import Array, as_count
from h2synth.core.errors import InputError, located
from h2synth.core.limits import require_at_most
from h2synth.core.text import inert
from h2synth.evaluation.diagnosis.shortfall import Gap, gaps, longest_log, needed_factor
from h2synth.model.options import input_limits
from h2synth.model.problem_file.reading import ProblemFile

FEWEST_STEPS, MOST_STEPS = 500, 10_000_000
# Between finite limits, an input swings over at least this share of them.
SWING = 0.5
# The power falls as 1 / f above the frequency of this period, and a missing band gets this much more.
SLOWEST_PERIOD, BOOST = 100, 4.0


@attrs.frozen(eq=False)
class Excitation:
    """Two-level signals (input, row), at the period of the log."""

    names: tuple[str, ...]
    values: Array
    dt: float | None
    notes: tuple[str, ...]

    def csv(self) -> str:
        text, time = io.StringIO(), "time" if self.dt else "step"
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow([time + (("_") if (time in self.names) else ""), *map(inert, self.names)])
        writer.writerows((f"{k * (self.dt or 1):.12g}", *row) for k, row in enumerate(self.values.T.tolist()))
        return text.getvalue()


def plan_excitation(file: ProblemFile, rows: int | None = None, seed: int = 0) -> Excitation:
    """Plan for what the log lacks. The limits are enough to go by, if there is no usable log yet."""
    found, steps, notes = {}, FEWEST_STEPS, []
    try:
        network = file.network()
        found = {gap.signal: gap for gap in gaps(network)}
        notes = [f"Missing so far: {gap.describe(network.dt)}" for gap in list(found.values())[:5]]
        factor = needed_factor(network) if network.confidence and rows is None else 1
        steps = max(FEWEST_STEPS, max((factor or 5) - 1, 1) * longest_log(network))
    except InputError as error:
        notes.append(f"The present log is no guide: {error}")
    rows = steps * file.downsample if rows is None else as_count(rows, "--samples", 2)
    require_at_most("The number of samples", rows, MOST_STEPS, "Ask for fewer.")
    rng, names, values = np.random.default_rng(as_count(seed, "--seed", 0)), [], []
    for name, table in file.tables.items():
        with located(f"subsystem {name!r}"):
            limits = input_limits(table.get("limits", {}), table["inputs"])
            recorded = file.recorded_inputs(name)
            for signal in table["inputs"]:
                low, high = _levels(signal, limits.get(signal), recorded.get(signal))
                signs = _signs(max(-(-rows // file.downsample), 2), found.get(signal), rng)
                names.append(signal)
                values.append(np.where(np.repeat(signs, file.downsample)[:rows], high, low))
    if not names:
        raise InputError("The problem has no inputs to excite.")
    return Excitation(tuple(names), np.array(values), file.dt, tuple(notes))


def _levels(signal: str, limits: tuple[float, float] | None, recorded: Array | None) -> tuple[float, float]:
    """Swing as far as the log did, or further if finite limits allow, and never beyond them."""
    lowest, highest = limits or (-np.inf, np.inf)
    bounded = highest - lowest < 1e50
    seen = np.zeros(0) if recorded is None else recorded[~np.isnan(recorded)]
    width = min(
        max(np.ptp(seen) if len(seen) else 0.0, SWING * (highest - lowest) if bounded else 0.0),
        highest - lowest,
    )
    if not width:
        raise InputError(f"nothing says how far {signal!r} may move. Add limits.{signal} = [low, high].")
    middle = (seen.min() + seen.max()) / 2 if len(seen) else (lowest + highest) / 2
    low = float(np.clip(middle - width / 2, lowest, highest - width))
    return max(float(f"{low:.6g}"), lowest), min(float(f"{low + width:.6g}"), highest)


def _signs(steps: int, gap: Gap | None, rng: np.random.Generator) -> Array:
    """Take the sign of noise with the same power in each octave, which is as much as two levels can carry."""
    frequency = np.fft.rfftfreq(steps)
    power = 1 / np.maximum(frequency, 1 / SLOWEST_PERIOD)
    if gap is not None and gap.periods is not None:
        power[(frequency <= 1 / gap.periods[0]) & (frequency > 1 / gap.periods[1])] *= BOOST
    noise = np.fft.irfft(np.fft.rfft(rng.normal(size=steps)) * np.sqrt(power), steps)
    return noise > np.median(noise)
