"""The rows of a comparison."""

import csv
import io
from collections.abc import Iterator
from typing import Any

import attrs

from h2synth._storage import PathLike, write_atomically
from h2synth._tables import inert, printable, text_table
from h2synth.errors import InputError
from h2synth.results.result import round_up

HEADER = (
    "method",
    "status",
    "noise",
    "seed",
    "H2 norm",
    "bound",
    "cost/opt",
    "bound/opt",
    "entries",
    "rounds",
    "seconds",
)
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


@attrs.frozen(repr=False)
class Comparison:
    """One :class:`Attempt` per method, noise level and seed. Print it, or iterate over it.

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

    def _cells(self) -> list[list[Any]]:
        return [
            [
                *(row.method, row.status, row.noise_energy, row.seed, _norm(row)),
                None if row.h2_bound is None else round_up(row.h2_bound, 4),
                *(None if ratio is None else f"{ratio:.3f}" for ratio in (row.cost_ratio, row.bound_ratio)),
                *(row.gain_entries, row.rounds, None if row.seconds is None else f"{row.seconds:.2f}"),
            ]
            for row in self
        ]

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
        return "\n".join([text_table(HEADER, self._cells(), left=2), "", *map(printable, self._notes())])


def _norm(row: Attempt) -> str | None:
    if row.h2_norm is None:
        return None
    return "~" * row.estimated + ("unstable" if row.h2_norm == float("inf") else f"{row.h2_norm:.4g}")
