"""Whether a new log still fits a result's model, and how the loop has fared in it."""

import contextlib
import math
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from h2synth.controllers.export.tables import Tables, open_ended
from h2synth.core.arrays import Array
from h2synth.core.errors import CertificateError, InputError, listing, require_type
from h2synth.core.extensible import replace
from h2synth.core.text import round_up, text_table
from h2synth.core.threads import single_threaded_blas
from h2synth.data.dataset import Dataset
from h2synth.data.episodes import PERIOD_TOLERANCE
from h2synth.data.loading import load_data
from h2synth.data.regression import place_in_run
from h2synth.design.installed import installed_tables
from h2synth.design.results.result import Result
from h2synth.design.results.verification import require_own_problem
from h2synth.model.network import Network, require_network
from h2synth.model.problem_file.reading import ProblemFile
from h2synth.validation.alarms import at_period, replay

# An output is judged on at least so many steps. A tripled error raises its alarm within half as many.
FEWEST_STEPS = 20
# A logged input is at a limit within this share of its size, since logs are rounded.
AT_LIMIT = 1e-3
# Inputs whose spread is below this share of their size cannot show a changed gain.
CALM = 0.03
SHOWN_SIGNALS = 12
HEADER = ("signal", "root mean square", "expected", "bound", "at a limit, or beyond its band")
UPDATE = (
    "If a sensor is at fault, mend it. If the plant has changed, name a log from that time on as the "
    "problem's data, and run `h2synth design --from` with this result."
)
TOO_CALM = "The inputs hardly move in this log, so it cannot show a changed gain or delay."


class Alarm(NamedTuple):
    """Rows of the log, from 1: where a signal stopped fitting, and where that became certain."""

    since: int
    raised: int
    cause: str


@attrs.frozen
class Monitoring:
    """What a new log says of a running controller. Print it for the same in words.

    Attributes
    ----------
    fits : bool
    alarms : mapping from output to (since, raised, cause)
        The rows at which it stopped fitting and at which the exported controller raises its alarm.
    h2_norm : float
        The root of the mean cost in the log, without the integrators' terms.
    rms : mapping from signal to float
        About an output's logged set point, and otherwise about the signal's mean.
    at_limits : mapping from signal to float
        The share of the time that an input was at a limit or its rate's, or an output beyond its band.

    Examples
    --------
    >>> network = h2.Network([h2.KnownSubsystem(name="s", states=["x"], inputs=["u"], A=0.5, B=1.0)])
    >>> log = {"x": 9 * np.random.default_rng(0).normal(size=100), "u": np.zeros(100)}
    >>> h2.monitor(h2.Auto().design(network), network, log).alarms["x"].cause
    'departs from its prediction'
    """

    alarms: Mapping[str, Alarm]
    h2_norm: float
    rms: Mapping[str, float]
    at_limits: Mapping[str, float]
    _result: Result = attrs.field(repr=False)
    _remark: str = attrs.field(repr=False)
    # The time between the log's rows.
    _dt: float | None = attrs.field(repr=False)

    @property
    def fits(self) -> bool:
        return not self.alarms

    def __str__(self) -> str:
        lines = ["The model still fits this log." if self.fits else "The model does not fit this log."]
        for y, (since, raised, cause) in list(self.alarms.items())[:SHOWN_SIGNALS]:
            time = f", which is {(since - 1) * self._dt:.6g} after the first" if self._dt else ""
            lines.append(f"  {y!r} {cause} since row {since}{time}. Its alarm is raised at row {raised}.")
        lines += [f"  So do {len(self.alarms) - SHOWN_SIGNALS} more."] * (len(self.alarms) > SHOWN_SIGNALS)
        check, bound, promised = self._result.model_check, self._result.h2_bound, self._result.signals
        figures = [f"{self.h2_norm:.4g} achieved"]
        figures += [f"{check.h2_norm:.4g} expected"] if check and check.h2_norm else []
        lines.append(
            f"H2 norm: {', '.join(figures)}"
            + (f", at most {round_up(bound, 4)} promised. " if bound else ". ")
            + "Signals count from their logged set points, or else from their means. "
            "The promise is for constant set points, the design's noise, and no limit that acts."
        )
        rows = [
            (
                x,
                f"{self.rms[x]:.4g}",
                *(
                    (f"{promised[x]['rms']:.4g}", round_up(promised[x]["rms_bound"], 4))
                    if x in promised
                    else "--"
                ),
                f"{self.at_limits[x]:.1%}" if x in self.at_limits else "-",
            )
            for x in sorted(self.rms, key=lambda x: (x not in self.alarms, -self.at_limits.get(x, 0)))[
                :SHOWN_SIGNALS
            ]
        ]
        return "\n".join([*lines, text_table(HEADER, rows), self._remark if self.fits else UPDATE]).strip()


def monitor(result: Result, network: Any, data: Any) -> Monitoring:
    """Run the exported controller's alarms on a new log, and put its cost beside the promised one.

    Parameters
    ----------
    result : Result
    network : Network, or the path of a problem file
        The one that the result was designed for. A problem file also says how to read the new log.
    data : path, data frame, mapping from name to column, or Dataset
        In the log's own units, at the period of the design's log or of the controller.

    Returns
    -------
    Monitoring

    Examples
    --------
    >>> u, e = np.random.default_rng(0).normal(size=(2, 400))
    >>> y = np.convolve(u, np.append(0, 0.8 ** np.arange(40)))[:400]
    >>> network = h2.init({"y": y + 0.1 * e, "u": u}, inputs=["u"], outputs=["y"], dt=1)
    >>> result = h2.Auto().design(network)
    >>> [h2.monitor(result, network, {"y": gain * y + 0.1 * e[::-1], "u": u}).fits for gain in (1, 2)]
    [True, False]
    """
    require_type(result, Result, "result")
    file = ProblemFile(network) if isinstance(network, str | os.PathLike) else None
    require_network(network := file.network() if file else network)
    try:
        require_own_problem(result, network)
    except CertificateError as error:
        raise InputError(f"This result is not for this problem: {error}. Give its own.") from None
    network = result.preparation.of(network)
    new = _read(data, network, file)
    every = _rows_in_a_step(new, network)
    log: dict[str, Array] = {}
    for s in network:
        log |= at_period(s if every == s.downsample else replace(s, downsample=1, input_shift=0), new)
    wanted = {
        y: new.signals[new.rows([x])[0]] for s in network for y, x in _setpoints(s).items() if x in new.names
    }
    first = np.flatnonzero(place_in_run(new.continues) % every == 0)
    with single_threaded_blas():
        tables = installed_tables(result, network, alarms=True)
        alarms = _alarms(tables, log, 1 + first)
    errors = {
        x: log[x] - (wanted[x][first] if x in wanted else np.nanmean(log[x]))
        for x in log
        if x and not np.isnan(log[x]).all()
    }
    zero, cost = np.zeros(len(first)), 0.0
    for s in network:
        weighed = s.performance_map @ np.nan_to_num([errors.get(x, zero) for x in s.signal_names])
        cost += np.sum(weighed**2) / len(first)
    rms = {
        x: math.sqrt(np.nanmean(errors[x] ** 2)) for x in (*network.states, *network.inputs) if x in errors
    }
    remark = TOO_CALM * all(rms.get(one.name, 0) < CALM * one.size for one in tables.inputs)
    return Monitoring(
        alarms,
        math.sqrt(cost),
        rms,
        _at_limits(tables, network, log),
        result,
        remark,
        network.dt and network.dt / every,
    )


def _setpoints(s: Any) -> Mapping[str, str]:
    return getattr(s, "setpoints", {})


def _read(data: Any, network: Network, file: ProblemFile | None) -> Dataset:
    """The set points may be missing, and a log of the running loop may have the controller's period."""
    if not isinstance(data, str | os.PathLike):
        return data if isinstance(data, Dataset) else Dataset.from_frame(data)
    names = list(dict.fromkeys(x for s in network for x in (*s.states, *s.inputs, *s.disturbances)))
    every = list(dict.fromkeys((*names, *(x for s in network for x in _setpoints(s).values()))))
    first = network.subsystems[0]

    def read(signals: list[str], dt: float | None) -> Dataset:
        if file is None:
            return load_data(data, signals, missing=first.data.missing if first.data else ())
        file.dt = dt
        return file.recording(first.name, signals, data).altered(period=dt)

    own = file.dt if file else None
    for signals, dt in dict.fromkeys((tuple(x), dt) for dt in (own, network.dt) for x in (every, names)):
        with contextlib.suppress(InputError):
            return read(list(signals), dt)
    return read(names, own)


def _rows_in_a_step(new: Dataset, network: Network) -> int:
    factor = max(s.downsample for s in network)
    if not (new.period and network.dt):
        return factor
    for rows in (factor, 1):
        if abs(rows * new.period / network.dt - 1) <= PERIOD_TOLERANCE:
            return rows
    raise InputError(
        f"The new log's period is {new.period:g}, but the design's log had {network.dt / factor:g}."
    )


def _alarms(tables: Tables, log: Mapping[str, Array], rows: Array) -> dict[str, Alarm]:
    readings, found = [one.reading for one in tables.watches], dict[str, Alarm]()
    names = [tables.readings[k].signal for k in readings]
    if not names:
        raise InputError("This result has no model to hold the log against.")
    frozen = np.array([one.frozen for one in tables.watches])
    fitting, judged = np.zeros((2, len(names)), int)
    for step, c in enumerate(replay(tables, log)):
        judged += (c.quiet[:, 0] == 0) & (c.lost[readings, 0] == 0)
        fitting[c.scores[:, 0] == 0] = step + 1
        for k in (k for k in np.flatnonzero(c.alarms[readings, 0]) if names[k] not in found):
            is_frozen = c.repeats[k, 0] > frozen[k]
            since = step - int(c.repeats[k, 0]) if is_frozen else min(fitting[k], step)
            cause = "is frozen" if is_frozen else "departs from its prediction"
            found[names[k]] = Alarm(int(rows[since]), int(rows[step]), cause)
        # A frozen reading often departs from its prediction before its repeats are too many.
        for k in (k for k in np.flatnonzero(c.repeats[:, 0] == frozen + 1) if names[k] in found):
            if (since := int(rows[step - int(c.repeats[k, 0])])) <= found[names[k]].raised:
                found[names[k]] = found[names[k]]._replace(since=since, cause="is frozen")
    if unjudged := [y for y, count in zip(names, judged) if count < FEWEST_STEPS and not found]:
        needed = FEWEST_STEPS + max(one.warming for one in tables.watches)
        raise InputError(
            f"The log is too short to judge {listing(unjudged)}. It needs {needed:.0f} complete steps."
        )
    return found


def _at_limits(tables: Tables, network: Network, log: Mapping[str, Array]) -> dict[str, float]:
    shares = {}
    for name, _, low, high, rate, size, _ in tables.inputs:
        u, room = log[name][~np.isnan(log[name])], AT_LIMIT * size
        if len(u) and (low, high, rate) != (-math.inf, math.inf, math.inf):
            is_fast = np.abs(np.diff(u, prepend=u[0])) >= rate * (1 - AT_LIMIT)
            shares[name] = float(np.mean((u <= low + room) | (u >= high - room) | is_fast))
    for y, (low, high) in ((y, open_ended(band)) for s in network for y, band in s.bands.items()):
        shares[y] = float(np.mean((log[y] < low) | (log[y] > high)))
    return shares
