"""Recordings of states and inputs."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from h2synth.core.arrays import Array, as_count, as_names, as_number
from h2synth.core.errors import DataWarning, InputError, input_error, listing, require_among
from h2synth.data.episodes import PERIOD_TOLERANCE, array_episodes, frame_episodes
from h2synth.data.regression import Regression, place_in_run
from h2synth.data.rounding import FINEST, infer_rounding, read_grid


@attrs.frozen(eq=False, init=False, slots=False, repr=False)
class Dataset:
    """Named signals, recorded in one or more episodes.

    Parameters
    ----------
    x : array (state, time), list of them, or array (state, episode, time)
        The states. A nan marks a missing value; the steps that need it are left out.
    u : array or list of arrays, laid out as ``x``
        The inputs, with one sample fewer than the states, or as many (the last is then unused).
    states, inputs : sequence of str, optional
        Names of the rows; ``x[0]``, ``u[0]`` and so on by default, as in python-control.
    resolution : float or mapping from name to float, optional
        The step to which values were rounded. By default it is read off the numbers.

    Attributes
    ----------
    names : tuple of str
    signals : array (signal, sample), with all episodes end to end

    Examples
    --------
    >>> h2.Dataset([[0.0, 1.0, 0.5]], [[1.0, 0.0]], ["x"], ["u"]).names
    ('x', 'u')
    >>> h2.Dataset([[0.0, 1.0, 0.5]], [[1.0, 0.0]], ["x"], ["u"]).transitions(["x"])[1]
    array([[1. , 0.5]])
    """

    names: tuple[str, ...]
    signals: Array
    # Whether sample k + 1 is the successor of sample k.
    continues: Array
    # Per signal: the bound on its rounding error, a coarser one to fall back on, and whether it was stated.
    rounding: Array
    # The time step, where the source says what it is.
    period: float | None
    # So many of the first signals are those that a model predicts: a subsystem's own states or outputs.
    predicted: int
    # How the inputs moved within each downsampled step. That acted on the plant, and is zero under control.
    within: Array
    # What its logger writes for a lost sample, and the unit of its period if the file tells it.
    missing: tuple[float, ...]
    time_unit: str | None
    # Columns that are no signals of a model, and only say how the log came about: the loops' set points.
    aside: Mapping[str, Array]

    def __init__(
        self,
        x: Any,
        u: Any,
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        *,
        resolution: float | Mapping[str, float] | None = None,
    ) -> None:
        xs, states = array_episodes(x, states, "x")
        us, inputs = array_episodes(u, inputs, "u")
        if len(xs) != len(us):
            raise InputError(f"x has {len(xs)} episodes but u has {len(us)}.")
        blocks = []
        for number, (x_k, u_k) in enumerate(zip(xs, us), 1):
            missing = x_k.shape[1] - u_k.shape[1]
            if missing not in (0, 1):
                raise InputError(
                    f"Episode {number} has {x_k.shape[1]} samples of x and {u_k.shape[1]} of u. "
                    "u needs as many as x, or one fewer."
                )
            blocks.append(np.vstack([x_k, np.pad(u_k, ((0, 0), (0, missing)), constant_values=np.nan)]))
        episode = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
        names = as_names((*states, *inputs), "states and inputs")
        built = from_signals(names, np.hstack(blocks), np.diff(episode) == 0, resolution)
        self.__attrs_init__(*attrs.astuple(built, recurse=False))  # type: ignore[attr-defined]

    @classmethod
    def from_response(cls, response: Any, *, inputs: Sequence[str] | None = None) -> "Dataset":
        """Take the states and inputs of a python-control ``TimeResponseData``, or of a list of them.

        Each trace is an episode. ``inputs`` names the inputs to keep, by default all. A network refuses the
        data if its ``dt`` is not their time step.
        """
        import control

        responses = response if isinstance(response, list) else [response]
        xs, us = [], []
        for one in responses:
            if not isinstance(one, control.TimeResponseData) or one.x is None or one.u is None:
                raise InputError("from_response needs a TimeResponseData with states and inputs.")
            if (one.state_labels, one.input_labels) != (responses[0].state_labels, responses[0].input_labels):
                raise InputError("All responses must have the same state and input names.")
            xs += list(np.reshape(one.x, (one.nstates, -1, len(one.t))).swapaxes(0, 1))
            us += list(np.reshape(np.array(one.u.tolist()), (one.ninputs, -1, len(one.t))).swapaxes(0, 1))
        if not xs:
            raise InputError("from_response needs at least one response.")
        built = cls(xs, us, responses[0].state_labels, responses[0].input_labels)
        steps = np.concatenate([np.diff(one.t) for one in responses])
        period = float(np.median(steps)) if len(steps) else None
        if period is not None and not (np.abs(steps - period) <= PERIOD_TOLERANCE * period).all():
            raise InputError(
                f"The responses' time steps range from {steps.min():g} to {steps.max():g}. Use one period."
            )
        dataset = built.altered(period=period)
        return dataset if inputs is None else dataset.select([*responses[0].state_labels, *inputs])

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        time: str | None = None,
        dt: float | None = None,
        resolution: float | Mapping[str, float] | None = None,
    ) -> "Dataset":
        """Take the numeric columns of a data frame, or of a mapping from names to columns.

        Each run of equal values in a column ``episode`` is an episode. With ``time`` and ``dt``,
        gaps in that column split episodes too. Without them, an index of times or the only column of dates
        does the same.
        """
        built = from_signals(*frame_episodes(frame, time, dt), resolution)
        return built.altered(period=None if time is None else dt)

    @cached_property
    def _rows(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(self.names)}

    def rows(self, names: Sequence[str]) -> list[int]:
        for name in names:
            require_among(name, self._rows, f"The data have no signal {name!r}.")
        return [self._rows[name] for name in names]

    def select(self, names: Sequence[str]) -> "Dataset":
        """Return a dataset that holds only these signals."""
        if tuple(names) == self.names:
            return self
        rows = self.rows(names)
        chosen = self.altered(names=tuple(names), signals=self.signals[rows], rounding=self.rounding[rows])
        vars(chosen)["_grids"] = [self._grids[row] for row in rows]
        return chosen

    def setting_aside(self, names: Sequence[str]) -> "Dataset":
        """Keep these columns beside the signals, through any selection of those."""
        new = [name for name in names if name in self._rows or name not in self.aside]
        aside = {**self.aside, **dict(zip(new, self.signals[self.rows(new)]))}
        return self.altered(aside={name: aside[name] for name in names})

    def grid(self, row: int) -> tuple[float, float]:
        """Return ``read_grid`` of a signal. Selections share the answer, as they do its rounding."""
        if not (cell := self._grids[row]):
            cell.append(read_grid(self.signals[row], self.rounding.item(row, 0)))
        return cell[0]

    @cached_property
    def _grids(self) -> list[list[tuple[float, float]]]:
        return [[] for _ in self.names]

    def centered(self, operating_point: Mapping[str, float]) -> "Dataset":
        """Return the dataset with an operating point subtracted from the named signals."""
        signals, rounding = self.signals.copy(), self.rounding.copy()
        for row, (name, value) in zip(self.rows(list(operating_point)), operating_point.items()):
            signals[row] -= as_number(value, f"the operating point of {name!r}", signed=True)
            rounding[row, :2] = np.maximum(rounding[row, :2], FINEST * abs(value))
        return self.altered(signals=signals, rounding=rounding)

    def transitions(
        self, predicted: Sequence[str], regressors: Sequence[str] | None = None, *, lags: int = 1
    ) -> tuple[Array, Array]:
        """Return the data matrices of a regression of some signals on the past, with one column per step.

        Steps that would cross the end of an episode or need a missing value are left out.

        Parameters
        ----------
        predicted : sequence of str
            The signals whose next values are wanted.
        regressors : sequence of str, optional
            The signals whose past is wanted; all by default.
        lags : int
            The order of the regression.

        Returns
        -------
        past : array (lags * regressor, step)
            All regressors at step k, then all at step k - 1, and so on.
        after : array (predicted, step)
            The predicted signals at step k + 1.
        """
        predicted = as_names(predicted, "predicted")
        regressors = self.names if regressors is None else as_names(regressors, "regressors")
        own = self.select(list(dict.fromkeys((*predicted, *regressors)))).altered(predicted=len(predicted))
        found = own.regression(as_count(lags, "lags"), constant=False)
        return found.past[
            [lag * len(own.names) + k for lag in range(lags) for k in own.rows(regressors)]
        ], found.after

    def altered(self, **changes: Any) -> "Dataset":
        """Return a copy with other fields, which are taken as they are."""
        copy = assemble(**attrs.asdict(self, recurse=False) | changes)
        if copy.signals is self.signals and copy.rounding is self.rounding:
            vars(copy)["_grids"] = self._grids
        return copy

    def less_mean(self) -> "Dataset":
        return self.altered(signals=self.signals - self.mean[:, None])

    def shifted(self, inputs: Array, rows: int) -> "Dataset":
        """Move the inputs up by some rows, for a logger that writes them beside their effect."""
        signals, ends = self.signals.copy(), np.append(~self.continues, True)
        for _ in range(min(rows, len(ends))):
            signals[inputs] = np.where(ends, np.nan, np.roll(signals[inputs], -1, axis=1))
        return self.altered(signals=signals)

    def downsampled(self, inputs: Array, factor: int, moments: int) -> "Dataset":
        """Keep every ``factor``-th sample of each episode, with the inputs' mean over each step."""
        place = place_in_run(self.continues)
        kept = np.flatnonzero(place % factor == 0)
        last = np.minimum(kept + factor, len(place) - 1)
        continues = place[last] == place[kept] + factor
        signals, within = self.signals[:, kept], np.zeros((moments, len(inputs), len(kept)))
        signals[inputs] = np.nan
        if continues.any():
            blocks = self.signals[inputs][:, kept[continues, None] + np.arange(factor)]
            shapes = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, factor), moments))[0]
            signals[np.ix_(inputs, continues)] = blocks.mean(axis=2)
            within[..., continues] = np.moveaxis((blocks - blocks[..., :1]) @ shapes[:, 1:], 2, 0)
        within = np.nan_to_num(within.reshape(-1, len(kept)))
        aside = {name: values[kept] for name, values in self.aside.items()}
        return self.altered(
            signals=signals, continues=continues[:-1], within=within[within.any(axis=1)], aside=aside
        )

    def excerpt(self, most: int, start: int | None = None) -> "Dataset":
        """Return a stretch of a long log: by default the middle, which is enough to choose a structure."""
        if not start and self.signals.shape[1] <= most:
            return self
        start = max(self.signals.shape[1] - most, 0) // 2 if start is None else start
        part = slice(start, start + most)
        continues = self.continues[start : start + most - 1]
        aside = {name: values[part] for name, values in self.aside.items()}
        return self.altered(
            signals=self.signals[:, part], continues=continues, within=self.within[:, part], aside=aside
        )

    @cached_property
    def mean(self) -> Array:
        present = self.signals == self.signals
        return np.where(present, self.signals, 0.0).sum(axis=1) / np.maximum(present.sum(axis=1), 1)

    @cached_property
    def deviation(self) -> Array:
        """Each signal's standard deviation; exactly zero if it never moves."""
        present = self.signals == self.signals
        about = np.where(present, self.signals - self.mean[:, None], 0.0)
        moves = np.fmax.reduce(self.signals, axis=1) > np.fmin.reduce(self.signals, axis=1)
        return moves * np.sqrt(np.vecdot(about, about) / np.maximum(present.sum(axis=1), 1))

    @cached_property
    def _history(self) -> Array:
        """For each sample, how many complete ones lead up to it; zero unless the next outputs follow."""
        present = ~np.isnan(self.signals)
        complete = np.asarray(present.all(axis=0))
        history = (1 + place_in_run(self.continues & complete[:-1])) * complete
        history = history[:-1] * (self.continues & present[: self.predicted, 1:].all(axis=0))
        return history.astype(np.min_scalar_type(history.max(initial=0)))

    def steps(self, lags: int) -> Array:
        """Return the samples that have so many lags behind them, and the next outputs."""
        return (self._history >= lags).nonzero()[0]

    def regression(self, lags: int, constant: bool) -> Regression:
        steps = self.steps(lags)
        earlier = steps - np.arange(lags)[:, None]
        past, within = (
            rows.take(earlier, 1).swapaxes(0, 1).reshape(lags * len(rows), len(steps))
            for rows in (self.signals, self.within)
        )
        nuisance = np.concatenate([np.ones((int(constant), len(steps))), within])
        return Regression(self.signals[: self.predicted].take(steps + 1, 1), past, nuisance, steps)

    def __repr__(self) -> str:
        episodes = 1 + int((~self.continues).sum())
        return f"Dataset({len(self.names)} signals, {self.signals.shape[1]} rows, {episodes} episodes)"


def assemble(
    names: tuple[str, ...], signals: Array, continues: Array, rounding: Array, **more: Any
) -> Dataset:
    """Build a dataset from arrays that are already validated, and take ownership of them."""
    usual: dict[str, Any] = {"period": None, "predicted": 0, "missing": (), "time_unit": None, "aside": {}}
    # A view would keep all the signals alive in a selection of them.
    usual["within"] = np.empty((0, signals.shape[1]))
    dataset, more = Dataset.__new__(Dataset), usual | more
    signals.flags.writeable = False
    dataset.__attrs_init__(names, signals, continues, rounding, **more)  # type: ignore[attr-defined]
    return dataset


def from_signals(names: tuple[str, ...], signals: Array, continues: Array, resolution: Any) -> Dataset:
    """Build a dataset, with the rounding as stated or else as inferred."""
    if signals.ndim != 2 or signals.shape[1] == 0:
        raise InputError("The data hold no samples.")
    rounding = np.column_stack([*infer_rounding(signals), np.zeros(len(signals))])
    if resolution is not None:
        stated = resolution if isinstance(resolution, Mapping) else dict.fromkeys(names, resolution)
        for name, step in stated.items():
            require_among(name, names, f"resolution names {name!r}, which is no signal.")
            row = names.index(name)
            finest = FINEST * np.fmax.reduce(np.abs(signals[row]), initial=0.0)
            rounding[row] = (*[max(as_number(step, f"the resolution of {name!r}") / 2, finest)] * 2, 1)
    return assemble(names, signals, continues, rounding)


def concatenate(datasets: Sequence[Dataset]) -> Dataset:
    """Join datasets of the same signals as further episodes."""
    if len(datasets) == 1:
        return datasets[0]
    continues = np.concatenate([np.append(dataset.continues, False) for dataset in datasets])[:-1]
    rounding = np.max([dataset.rounding for dataset in datasets], axis=0)
    first, signals = datasets[0], np.hstack([d.signals for d in datasets])
    return assemble(
        first.names, signals, continues, rounding, missing=first.missing, time_unit=first.time_unit
    )


def joint_recording(recordings: Mapping[str, Dataset]) -> Dataset:
    """Join the recordings of several subsystems, which must be of the same experiment."""
    first, rows = next(iter(recordings.values())), dict[str, tuple[Array, Array]]()
    for subsystem, data in recordings.items():
        for name, values, rounding in zip(data.names, data.signals, data.rounding):
            known, coarsest = rows.get(name, (values, rounding))
            if not (
                np.array_equal(data.continues, first.continues)
                and np.array_equal(known, values, equal_nan=True)
            ):
                raise input_error(
                    f"subsystem {subsystem!r}",
                    "its data are not from the same experiment as the others', "
                    "which one fit of the whole network needs. Use another method.",
                )
            rows[name] = values, np.maximum(rounding, coarsest)
    signals, roundings = map(np.array, zip(*rows.values()))
    within = {row.tobytes(): row for data in recordings.values() for row in data.within}
    moved = np.reshape(list(within.values()), (len(within), signals.shape[1]))
    aside = {name: values for data in recordings.values() for name, values in data.aside.items()}
    return assemble(tuple(rows), signals, first.continues, roundings, within=moved, aside=aside)


def warn_of_missing_values(dataset: Dataset, place: str) -> None:
    """Say which signals have gaps that cost steps."""
    lost = int(dataset.continues.sum()) - len(dataset.steps(1))
    if lost:
        missing = np.isnan(dataset.signals)
        needed = np.tile(np.append(dataset.continues, False), (len(missing), 1))
        needed[: dataset.predicted] = True
        names = [name for name, gap in zip(dataset.names, (missing & needed).any(axis=1)) if gap]
        message = (
            f"{place}: blank or NaN values in {listing(names)} split the episode; {lost} steps are left out."
        )
        warnings.warn(message, DataWarning, stacklevel=2)
