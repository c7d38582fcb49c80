"""The rows of a comparison."""

import csv
import io
import math
from collections.abc import Iterator
from typing import Any

import attrs

from h2synth._storage import PathLike, write_atomically
from h2synth._tables import inert, printable, text_table
from h2synth.errors import InputError
from h2synth.results.result import round_up

OPTIONAL = ("experiment", "ran", "Hinf norm", "Hinf bound", "decay", "input rms")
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

    def _columns(self) -> dict[str, list[Any]]:
        """Return the printed columns, without the optional ones that are empty."""
        rows = [_cells(row) for row in self]
        columns = {title: [row[title] for row in rows] for title in _cells(Attempt("", 0.0, 0, ""))}
        return {title: cells for title, cells in columns.items() if title not in OPTIONAL or any(cells)}

    def _table(self) -> tuple[list[str], list[Any]]:
        columns = self._columns()
        return list(columns), list(zip(*columns.values()))

    def _notes(self) -> list[str]:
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

    def __repr__(self) -> str:
        return "\n".join([text_table(*self._table(), left=2), "", *map(printable, self._notes())])


def _cells(row: Attempt) -> dict[str, Any]:
    def shown(value: float | None, form: str) -> str | None:
        return None if value is None else format(value, form)

    return {
        "method": row.method,
        "status": row.status,
        "experiment": row.experiment,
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
    return "~" * row.estimated + ("unstable" if row.h2_norm == float("inf") else f"{row.h2_norm:.4g}")
