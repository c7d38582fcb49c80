"""Input signals for the next recording."""

import csv
import io
from collections.abc import Iterator

import attrs
import numpy as np

from h2synth.core.arrays import Array, as_count
from h2synth.core.errors import InputError, located
from h2synth.core.limits import require_at_most
from h2synth.core.storage import PathLike
from h2synth.core.text import inert
from h2synth.evaluation.diagnosis.shortfall import Gap, gaps, longest_log, needed_factor
from h2synth.model.network import Network
from h2synth.model.options import FIT, ranges
from h2synth.model.problem_file.reading import ProblemFile
from h2synth.model.subsystem import Subsystem

FEWEST_STEPS, MOST_STEPS = 500, 10_000_000
# Between finite limits, an input swings over at least this share of them.
SWING = 0.5
# The power falls as 1 / f above the frequency of this period, and a missing band gets this much more.
SLOWEST_PERIOD, BOOST = 100, 4.0


@attrs.frozen(eq=False)
class Experiment:
    """Two-level inputs to apply: their ``names``, and ``values`` (input, row) at the log's period ``dt``.

    ``notes`` say what the present log lacks, and ``csv()`` is the file that ``h2synth experiment`` writes.
    """

    names: tuple[str, ...]
    values: Array
    dt: float | None
    notes: tuple[str, ...]

    def csv(self) -> str:
        text, time = io.StringIO(), "time" if self.dt else "step"
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow([time + ("_" if time in self.names else ""), *map(inert, self.names)])
        writer.writerows((f"{k * (self.dt or 1):.12g}", *row) for k, row in enumerate(self.values.T.tolist()))
        return text.getvalue()


def experiment(problem: Network | PathLike, samples: int | None = None, *, seed: int = 0) -> Experiment:
    """Plan the inputs of the next recording, by default as many rows as the log seems to lack.

    For a problem file, its ``limits`` are enough to go by if there is no usable log yet.
    """
    found, steps, notes = {}, FEWEST_STEPS, []
    if isinstance(problem, Network):
        every = max(s.downsample for s in problem)
        dt, inputs = problem.dt and problem.dt / every, [one for s in problem for one in _inputs_of(s)]
    else:
        file = ProblemFile(problem)
        every, dt, inputs = file.downsample, file.dt, list(_inputs_in(file))
    try:
        network = problem if isinstance(problem, Network) else file.network()
        found = {gap.signal: gap for gap in gaps(network)}
        notes = [f"Missing so far: {gap.describe(network.dt)}" for gap in list(found.values())[:5]]
        factor = needed_factor(network) if network.confidence and samples is None else 1
        steps = max(FEWEST_STEPS, max((factor or 5) - 1, 1) * longest_log(network))
    except InputError as error:
        notes.append(f"The present log is no guide: {error}")
    rows = steps * every if samples is None else as_count(samples, "The number of samples", 2)
    require_at_most("The number of samples", rows, MOST_STEPS, "Ask for fewer.")
    if not inputs:
        raise InputError("The problem has no inputs to excite.")
    rng, values = np.random.default_rng(as_count(seed, "The seed", 0)), []
    for signal, (low, high) in inputs:
        signs = _signs(max(-(-rows // every), 2), found.get(signal), rng)
        values.append(np.where(np.repeat(signs, every)[:rows], high, low))
    return Experiment(tuple(signal for signal, _ in inputs), np.array(values), dt, tuple(notes))


def _inputs_of(s: Subsystem) -> Iterator[tuple[str, tuple[float, float]]]:
    for u in s.inputs:
        level = 0.0 if s.operating_point == FIT else s.operating_point.get(u, 0.0)
        yield (
            u,
            _levels(
                u, s.limits.get(u), None if s.data is None else s.data.signals[s.data.rows([u])[0]] + level
            ),
        )


def _inputs_in(file: ProblemFile) -> Iterator[tuple[str, tuple[float, float]]]:
    for name, table in file.tables.items():
        with located(f"subsystem {name!r}"):
            limits, recorded = (
                ranges(table.get("limits", {}), table["inputs"], "limits"),
                file.recorded_inputs(name),
            )
            yield from [(u, _levels(u, limits.get(u), recorded.get(u))) for u in table["inputs"]]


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
