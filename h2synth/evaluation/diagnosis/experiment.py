"""Inputs or set points for the next recording."""

import csv
import io
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from h2synth.core.arrays import Array, as_count, as_number, require_keys
from h2synth.core.errors import InputError, located
from h2synth.core.limits import require_at_most
from h2synth.core.storage import PathLike
from h2synth.core.text import inert
from h2synth.core.threads import single_threaded_blas
from h2synth.evaluation.diagnosis.forecast import Forecast
from h2synth.evaluation.diagnosis.shortfall import Gap, gaps, longest_log, needed_factor
from h2synth.evaluation.diagnosis.swings import input_plan, is_closed_loop, set_point_plan, swung, two_levels
from h2synth.model.network import Network
from h2synth.model.options import ranges
from h2synth.model.problem_file.reading import ProblemFile

FEWEST_STEPS, MOST_STEPS = 500, 10_000_000
# The power falls as 1 / f above the frequency of this period, and a missing band gets this much more.
SLOWEST_PERIOD, BOOST = 100, 4.0
# A loop needs some steps to follow, so a set point is held for at least so many.
HELD = 6
SHOWN_OUTPUTS = 6
FIRST_MODEL = "It is expected to give a model at all, which the present log does not."


@attrs.frozen(eq=False)
class Experiment:
    """Inputs or set points to apply: their ``names``, and ``values`` (name, row) at the log's period ``dt``.

    ``ranges`` has each output's expected lowest and highest value, where the log can tell. ``notes`` say what
    the present log lacks and what the recording should buy. ``csv()`` is what ``h2synth experiment`` writes.
    """

    names: tuple[str, ...]
    values: Array
    dt: float | None
    notes: tuple[str, ...]
    ranges: Mapping[str, tuple[float, float]] = attrs.field(factory=dict)

    def csv(self) -> str:
        text, time = io.StringIO(), "time" if self.dt else "step"
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow([time + ("_" if time in self.names else ""), *map(inert, self.names)])
        writer.writerows((f"{k * (self.dt or 1):.12g}", *row) for k, row in enumerate(self.values.T.tolist()))
        return text.getvalue()


def experiment(
    problem: Network | PathLike,
    samples: int | None = None,
    *,
    seed: int = 0,
    amplitude: Mapping[str, float] | None = None,
    setpoints: bool = False,
) -> Experiment:
    """Plan the next recording, so that each output keeps to its ``bands``, or else near its logged range.

    Parameters
    ----------
    problem : Network or path
        For a problem file, its ``limits`` are enough to go by if there is no usable log yet.
    samples : int, optional
        By default as many rows as a log in open loop seems to lack, and a third of one under feedback.
    seed : int
    amplitude : mapping from name to float, optional
        How far an input, or an output's set point, moves to either side.
    setpoints : bool
        Move the set points of the running loops, in place of the inputs.
    """
    rng, notes = np.random.default_rng(as_count(seed, "The seed", 0)), list[str]()
    rows = None if samples is None else as_count(samples, "The number of samples", 2)
    require_at_most("The number of samples", rows or 0, MOST_STEPS, "Ask for fewer.")
    if not isinstance(problem, Network):
        file = ProblemFile(problem)
        try:
            problem = file.network()
        except InputError as error:
            if setpoints or any("bands" in table for table in file.tables.values()):
                raise
            return _with_no_log(file, rows, rng, amplitude, f"The present log is no guide: {error}")
    network, every = problem, max(s.downsample for s in problem)
    # The k-th input of a subsystem holds its k-th output, or the k-th of those under integral action.
    pairs = {u: y for s in network for u, y in zip(s.inputs, {**s.setpoints, **s.integral} or s.states)}
    moved = _moved(list(pairs.values()) if setpoints else network.inputs, amplitude)
    with single_threaded_blas():
        forecast, found = Forecast(network), {} if setpoints else {gap.signal: gap for gap in gaps(network)}
        if setpoints and {*pairs, *moved} - {*forecast.logged}:
            raise InputError("Set points are planned from a log of the running loops. Add one to data.")
        rows = rows or min(_default_steps(network) * every, MOST_STEPS)
        steps, hold = max(-(-rows // every), 2), HELD if setpoints else 1
        signs = {x: _signs(steps, found.get(x), hold, rng) for x in moved}
        stated = {x: size for x, size in moved.items() if size}
        plan = (
            set_point_plan(forecast, signs, stated, pairs)
            if setpoints
            else input_plan(forecast, signs, stated)
        )
        notes += [f"Missing so far: {gap.describe(network.dt)}" for gap in list(found.values())[:5]]
        notes += [*plan.notes, _ranges_in_words(plan.ranges)]
        if plan.simulated is not None:
            notes.append(forecast.gain(plan.simulated, plan.values if setpoints else {}))
        elif forecast.logged:
            notes.append(FIRST_MODEL * (forecast.model is None))
    names = tuple(f"{x}_setpoint" if setpoints else x for x in plan.values)
    values = np.repeat([*plan.values.values()], every, axis=1)[:, :rows]
    return Experiment(
        names, values, network.dt and network.dt / every, tuple(filter(None, notes)), plan.ranges
    )


def _moved(names: Sequence[str], amplitude: Mapping[str, float] | None) -> dict[str, float | None]:
    if not names:
        raise InputError("The problem has no inputs to excite.")
    require_keys(stated := {} if amplitude is None else amplitude, names, "amplitude")
    return dict.fromkeys(names) | {
        x: as_number(size, f"the amplitude of {x!r}", positive=True) for x, size in stated.items()
    }


def _default_steps(network: Network) -> int:
    """A plant in operation can spare less time than it has logged, and its log lacks no length."""
    if is_closed_loop(network):
        return max(FEWEST_STEPS, longest_log(network) // 3)
    try:
        factor = needed_factor(network) if network.confidence else 1
    except InputError:
        return FEWEST_STEPS
    return max(FEWEST_STEPS, max((factor or 5) - 1, 1) * longest_log(network))


def _ranges_in_words(expected: Mapping[str, tuple[float, float]]) -> str:
    told = [f"{y!r} from {low:.4g} to {high:.4g}" for y, (low, high) in [*expected.items()][:SHOWN_OUTPUTS]]
    more = ", and so on" * (len(expected) > SHOWN_OUTPUTS)
    return f"With disturbances like the log's, expect {', '.join(told)}{more}." * bool(told)


def _with_no_log(
    file: ProblemFile,
    rows: int | None,
    rng: np.random.Generator,
    amplitude: Mapping[str, float] | None,
    note: str,
) -> Experiment:
    moved, every, values = (
        _moved([u for table in file.tables.values() for u in table["inputs"]], amplitude),
        file.downsample,
        [],
    )
    rows = rows or FEWEST_STEPS * every
    for name, table in file.tables.items():
        with located(f"subsystem {name!r}"):
            limits, recorded = (
                ranges(table.get("limits", {}), table["inputs"], "limits"),
                file.recorded_inputs(name),
            )
            for u in table["inputs"]:
                signs = np.repeat(_signs(max(-(-rows // every), 2), None, 1, rng), every)[:rows]
                values.append(
                    swung(signs, *two_levels(u, limits.get(u), recorded.get(u), moved[u]), limits.get(u))
                )
    return Experiment(tuple(moved), np.array(values), file.dt, (note,))


def _signs(steps: int, gap: Gap | None, hold: int, rng: np.random.Generator) -> Array:
    """Take the sign of noise with the same power in each octave, which is as much as two levels can carry."""
    frequency = np.fft.rfftfreq(count := max(-(-steps // hold), 2)) / hold
    power = 1 / np.maximum(frequency, 1 / SLOWEST_PERIOD)
    if gap is not None and gap.periods is not None:
        power[(frequency <= 1 / gap.periods[0]) & (frequency > 1 / gap.periods[1])] *= BOOST
    noise = np.fft.irfft(np.fft.rfft(rng.normal(size=count)) * np.sqrt(power), count)
    return np.repeat(noise > np.median(noise), hold)[:steps]
