"""The rows of a comparison."""

import csv
import io
import math
import statistics
from collections.abc import Iterator
from typing import Any

import attrs

from h2synth.core.errors import InputError
from h2synth.core.markup import table, tag
from h2synth.core.storage import PathLike, write_atomically
from h2synth.core.text import inert, printable, round_up, text_table

OPTIONAL = ("experiment", "length", "ran", "Hinf norm", "Hinf bound", "decay", "input rms")
MEDIANS = ("h2_norm", "h2_bound", "cost_ratio", "bound_ratio", "seconds")
LEGEND = "cost/opt and bound/opt are squared, over the model-based optimum. entries counts the nonzero gains."


@attrs.frozen
class Attempt:
    """One method on one dataset.

    Attributes
    ----------
    method, solver : str
    noise_energy : float
    seed : int
    status : str
        The result's status, or ``error`` if the method raised one.
    h2_norm : float or None
        The closed loop's norm on the true plant; inf if it is unstable.
    h2_bound : float or None
        The certified bound.
    cost_ratio, bound_ratio : float or None
        Their squares over the square of the model-based optimum.
    estimated : bool
        Whether ``h2_norm`` was sampled.
    gain_entries, rounds : int or None
    seconds : float or None
    message : str
    experiment : str
        The labels of its experiment and its noise set.
    ran : str
        The method that the controller really came from. ``solver`` is likewise the real one.
    hinf_norm, decay_rate, input_rms : float or None
        On the true plant, if any method of the comparison has specifications. ``input_rms`` is the largest.
    hinf_bound : float or None
    length : int or None
        The rows of the log, if the comparison varies them.
    """

    method: str
    noise_energy: float
    seed: int
    status: str
    solver: str = ""
    h2_norm: float | None = None
    h2_bound: float | None = None
    cost_ratio: float | None = None
    bound_ratio: float | None = None
    estimated: bool = False
    gain_entries: int | None = None
    rounds: int | None = None
    seconds: float | None = None
    message: str = ""
    experiment: str = ""
    ran: str = ""
    hinf_norm: float | None = None
    hinf_bound: float | None = None
    decay_rate: float | None = None
    input_rms: float | None = None
    length: int | None = None


@attrs.frozen(repr=False)
class Comparison:
    """One :class:`Attempt` per method, experiment, noise level and seed. Print it, or iterate over it.

    Attributes
    ----------
    rows : tuple of Attempt
    machine : str
    """

    rows: tuple[Attempt, ...]
    machine: str = ""

    def to_csv(self, path: PathLike) -> None:
        """Write all fields. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(field.name for field in attrs.fields(Attempt))
        writer.writerows([inert(value) for value in attrs.astuple(row)] for row in self)
        write_atomically(path, text.getvalue())

    def to_frame(self) -> Any:
        """Return a pandas data frame with all fields."""
        try:
            import pandas
        except ImportError:
            raise InputError("to_frame needs pandas: pip install 'h2synth[pandas]'.") from None
        return pandas.DataFrame([attrs.asdict(row) for row in self])

    def summary(self) -> list[dict[str, Any]]:
        """Summarise over the seeds, with one dictionary for each method, experiment and noise level.

        A comparison of lengths has one for each ``length`` too.
        Beside those, the keys are the counts ``seeds``, ``certified`` and ``stable``; the medians
        ``h2_norm``, ``h2_bound``, ``cost_ratio``, ``bound_ratio`` and ``seconds``; and ``worst_cost_ratio``.
        A seed that gave no such figure counts as infinite, so that failures cannot improve a median.
        """
        groups: dict[tuple[Any, ...], list[Attempt]] = {}
        for row in self:
            groups.setdefault((row.method, row.experiment, repr(row.noise_energy), row.length), []).append(
                row
            )
        return list(map(_summary, groups.values()))

    def _printed(self) -> dict[str, list[Any]]:
        """Return the printed columns, without the optional ones that are empty."""
        rows = [_cells(row) for row in self]
        columns = {title: [row[title] for row in rows] for title in _cells(Attempt("", 0.0, 0, ""))}
        return {title: cells for title, cells in columns.items() if title not in OPTIONAL or any(cells)}

    def table(self) -> tuple[list[str], list[Any]]:
        columns = self._printed()
        return list(columns), list(zip(*columns.values()))

    def notes(self) -> list[str]:
        notes = [
            LEGEND,
            *(["~ marks an estimate from sampling."] if any(row.estimated for row in self) else []),
        ]
        return notes + list(
            dict.fromkeys(f"{row.method}: {row.message}" for row in self if row.status == "error")
        )

    def __iter__(self) -> Iterator[Attempt]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def summary_table(self) -> tuple[list[str], list[Any]] | None:
        """Return the printed summary, unless there is one seed only."""
        if len(rows := self.summary()) == len(self):
            return None
        shown = {
            key: key.replace("_", " ")
            for key in rows[0]
            if any(row[key] not in ("", math.inf) for row in rows)
        }
        return list(shown.values()), [
            [None if row[key] == math.inf else row[key] for key in shown] for row in rows
        ]

    def as_html(self) -> str:
        medians, notes = self.summary_table(), (*self.notes(), f"Measured on {self.machine}.")
        first = (
            [tag("h2", "Medians over the seeds"), table(*medians), tag("h2", "All attempts")]
            if medians
            else []
        )
        return "\n".join([*first, table(*self.table()), *(tag("p", note, "note") for note in notes)])

    _repr_html_ = as_html

    def __repr__(self) -> str:
        lines = [text_table(*self.table(), left=2), ""]
        if summary := self.summary_table():
            lines += ["Medians over the seeds:", text_table(*summary), ""]
        return "\n".join([*lines, *map(printable, self.notes())])


def _cells(row: Attempt) -> dict[str, Any]:
    def shown(value: float | None, form: str) -> str | None:
        return None if value is None else format(value, form)

    return {
        "method": row.method,
        "status": row.status,
        "experiment": row.experiment,
        "length": row.length,
        "noise": None if math.isnan(row.noise_energy) else row.noise_energy,
        "seed": row.seed,
        "H2 norm": _norm(row),
        "bound": row.h2_bound and round_up(row.h2_bound, 4),
        "cost/opt": shown(row.cost_ratio, ".3f"),
        "bound/opt": shown(row.bound_ratio, ".3f"),
        "Hinf norm": shown(row.hinf_norm, ".4g"),
        "Hinf bound": row.hinf_bound and round_up(row.hinf_bound, 4),
        "decay": shown(row.decay_rate, ".3f"),
        "input rms": shown(row.input_rms, ".3g"),
        "entries": row.gain_entries,
        "rounds": row.rounds,
        "seconds": shown(row.seconds, ".2f"),
        "ran": None if row.method.startswith(row.ran) else row.ran,
    }


def _norm(row: Attempt) -> str | None:
    if row.h2_norm is None:
        return None
    return ("~" if row.estimated else "") + (
        "unstable" if row.h2_norm == float("inf") else f"{row.h2_norm:.4g}"
    )


def _summary(rows: list[Attempt]) -> dict[str, Any]:
    def values(field: str) -> list[float]:
        return [math.inf if (value := getattr(row, field)) is None else value for row in rows]

    medians = {field: statistics.median(values(field)) for field in MEDIANS}
    return {
        **{field: getattr(rows[0], field) for field in ("method", "experiment", "noise_energy")},
        **({} if rows[0].length is None else {"length": rows[0].length}),
        "seeds": len(rows),
        "certified": sum(row.status == "certified" for row in rows),
        "stable": sum(map(math.isfinite, values("h2_norm"))),
        **medians,
        "worst_cost_ratio": max(values("cost_ratio")),
    }
