"""The rows of a comparison."""

import csv
import io
import math
import statistics
from collections.abc import Iterator
from typing import Any

import attrs

from h2synth.controllers.controller import Controller
from h2synth.core.errors import InputError, require_among
from h2synth.core.markup import table, tag
from h2synth.core.storage import PathLike, write_atomically
from h2synth.core.text import inert, printable, round_up, text_table
from h2synth.evaluation.comparison.typeset import latex_table, markdown_table
from h2synth.evaluation.simulation.scores import Score

OPTIONAL = (
    "experiment",
    "length",
    "ran",
    "claim",
    "simulated",
    "Hinf norm",
    "Hinf bound",
    "decay",
    "input rms",
)
MEDIANS = ("h2_norm", "h2_bound", "cost_ratio", "bound_ratio", "seconds")
# The fields that tell one group of seeds from another, and the headings of a paper's table.
GROUPED = {"method": "method", "experiment": "experiment", "noise_energy": "noise", "length": "length"}
TYPESET = {"seeds": "seeds", "stable": "stable", "certified": "certified", "false_claims": "false claims"}
TYPESET |= {"cost_ratio": "cost", "bound_ratio": "bound", "claim_ratio": "claim", "simulated": "simulated"}
CLAIMED = "claim is the method's own bound, which is not checked."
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
    claim, claim_ratio : float or None
        The bound that the method itself stated, and its square over the optimum's.
    score : Score or None
        The costs in the comparison's simulation.
    controller : Controller or None
        Its linear law, certified or not, about the operating point.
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
    claim: float | None = None
    claim_ratio: float | None = None
    score: Score | None = None
    controller: Controller | None = attrs.field(default=None, eq=False, repr=False)

    @property
    def simulated(self) -> float | None:
        """The mean of its score."""
        return self.score.mean if self.score else None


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
        """Write the data frame. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(_plain(Attempt("", 0.0, 0, "")))
        writer.writerows(map(inert, _plain(row).values()) for row in self)
        write_atomically(path, text.getvalue())

    def to_frame(self) -> Any:
        """Return a pandas data frame with a row for each attempt, and all fields that are numbers or text."""
        try:
            import pandas
        except ImportError:
            raise InputError("to_frame needs pandas: pip install 'h2synth[pandas]'.") from None
        return pandas.DataFrame(list(map(_plain, self)))

    def to_markdown(self) -> str:
        """Return the summary as a table. Its cost, bound and claim are squared, and over the optimum's."""
        return markdown_table(*self._typeset())

    def to_latex(self) -> str:
        """Return the same table as a ``tabular``, for the package booktabs."""
        return latex_table(*self._typeset())

    def _typeset(self) -> tuple[list[str], list[Any], int]:
        rows, bounds = self.summary(), ("bound_ratio", "h2_bound")
        named = {
            k: title
            for k, title in GROUPED.items()
            if len({repr(row.get(k)) for row in rows}) > 1 or k == "method"
        }
        for row in rows:
            if not row.get("false_claims") and row.get("claim_ratio") == math.inf:
                row["false_claims"] = math.inf
        # With no true plant there is no optimum.
        relative = any(row.cost_ratio is not None for row in self)
        figures = TYPESET | ({} if relative else {"h2_norm": "H2 norm", "h2_bound": "H2 bound"})
        shown = named | {
            k: title for k, title in figures.items() if any(row.get(k, math.inf) < math.inf for row in rows)
        }
        if all(row.h2_norm is None for row in self):
            shown.pop("stable", None)
        cells = [
            [None if row[k] == math.inf else round_up(row[k], 4) if k in bounds else row[k] for k in shown]
            for row in rows
        ]
        return list(shown.values()), cells, len(named)

    def differences(self, reference: str, of: str = "cost_ratio") -> list[dict[str, Any]]:
        """Compare each other method with one, seed by seed, by ``cost_ratio``, ``h2_norm`` or ``simulated``.

        There is a dictionary for each of the summary's. ``pairs`` counts the seeds at which both figures are
        finite. ``difference`` is the mean over those of the method's less the reference's. Its 95% interval
        runs from ``low`` to ``high``. ``wins`` and ``losses`` count over all seeds, and a failure loses.
        """
        require_among(reference, [row.method for row in self], f"No method is labelled {reference!r}.")
        require_among(of, ("cost_ratio", "h2_norm", "simulated"), f"There are no differences of {of!r}.")
        groups, found = self._groups(), []
        for (method, *setting), rows in groups.items():
            if method != reference:
                theirs = {row.seed: _figure(row, of) for row in groups.get((reference, *setting), ())}
                gaps = [_figure(row, of) - theirs[row.seed] for row in rows if row.seed in theirs]
                paired = Score((finite := list(filter(math.isfinite, gaps))) or [math.nan])
                figures = {"pairs": len(finite), "difference": paired.mean}
                counts = {"wins": sum(gap < 0 for gap in gaps), "losses": sum(gap > 0 for gap in gaps)}
                found.append(_named(rows[0]) | figures | dict(zip(("low", "high"), paired.interval)) | counts)
        return found

    def summary(self) -> list[dict[str, Any]]:
        """Summarise over the seeds, with one dictionary for each method, experiment and noise level.

        A comparison of lengths has one for each ``length`` too.
        Beside those, the keys are the counts ``seeds``, ``certified`` and ``stable``; the medians
        ``h2_norm``, ``h2_bound``, ``cost_ratio``, ``bound_ratio`` and ``seconds``; and ``worst_cost_ratio``.
        Any claims add the median ``claim_ratio`` and the count ``false_claims``, and a simulation the median
        ``simulated``. A seed that gave no such figure counts as infinite, so that failures cannot improve a
        median.
        """
        more = [
            field
            for field in ("claim_ratio", "simulated")
            if any(getattr(row, field) is not None for row in self)
        ]
        return [_summary(rows, more) for rows in self._groups().values()]

    def _groups(self) -> dict[tuple[Any, ...], list[Attempt]]:
        groups: dict[tuple[Any, ...], list[Attempt]] = {}
        for row in self:
            groups.setdefault((row.method, row.experiment, repr(row.noise_energy), row.length), []).append(
                row
            )
        return groups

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
            *([CLAIMED] if any(row.claim is not None for row in self) else []),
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
        "claim": shown(row.claim, ".4g"),
        "simulated": shown(row.simulated, ".4g"),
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


def _plain(row: Attempt) -> dict[str, Any]:
    fields = attrs.asdict(row, recurse=False, filter=attrs.filters.exclude("score", "controller"))
    low, high = row.score.interval if row.score else (None, None)
    return fields | {"simulated": row.simulated, "simulated_low": low, "simulated_high": high}


def _figure(row: Attempt, field: str) -> float:
    return math.inf if (value := getattr(row, field)) is None else value


def _named(row: Attempt) -> dict[str, Any]:
    return {field: value for field in GROUPED if (value := getattr(row, field)) is not None}


def _summary(rows: list[Attempt], more: list[str]) -> dict[str, Any]:
    def values(field: str) -> list[float]:
        return [_figure(row, field) for row in rows]

    false = sum(_figure(row, "claim") < (row.h2_norm or 0.0) for row in rows)
    return {
        **_named(rows[0]),
        "seeds": len(rows),
        "certified": sum(row.status == "certified" for row in rows),
        "stable": sum(map(math.isfinite, values("h2_norm"))),
        **{field: statistics.median(values(field)) for field in (*MEDIANS, *more)},
        "worst_cost_ratio": max(values("cost_ratio")),
        **({"false_claims": false} if "claim_ratio" in more else {}),
    }
