"""The memory and the constants that the step works on, as flat lists."""

from typing import Any, NamedTuple

from h2synth.controllers.export.tables import HORIZON, LARGEST_READING, Row, Tables

NUMBERS = {
    # What is left after each period of the jump that a returning sensor or input would cause.
    "FADE": 0.85,
    # An input that misses its command by this share of its range is taken to be stuck.
    "STUCK": 0.1,
    # In the programs' units, a bound this far away is as good as none, and no float overflows.
    "OPEN": 1e6,
    # The alarm's rates for its means: of the recent errors, of the lasting ones, and of their squared gap.
    # Errors may have the last share of that. So set, simulated faults raised alarms and drifts did not.
    "FORGETTING": 0.4,
    "LASTING": 0.01,
    "SETTLING": 0.02,
    "WANDERING": 0.15,
    # In variances: a squared error counts beyond the first number, which lies between a healthy plant's 1 and
    # a longer delay's 2, and up to the second, so that one outlier raises no alarm.
    "ALLOWED": 1.5,
    "MOST_SURPRISE": 22.0,
}


class Field(NamedTuple):
    length: str
    # "real", "flag", or "sign" for -1, 0 and 1.
    kind: str = "real"
    # For a field that the user of the C file may read or set.
    meaning: str = ""


MEMORY = {
    "setpoints": Field("SETPOINTS", meaning="To set, at any time."),
    "saturated": Field(
        "INPUTS", "sign", "To read: 1 where the law asks for more than a limit allows, -1 for less."
    ),
    "is_manual": Field("INPUTS", "flag", "To set: while it is 1, the input is held at its entry of manual."),
    "manual": Field("INPUTS"),
    "lost": Field("MEASURED", "flag", "To read: 1 for each reading that the last step did without."),
    "alarms": Field("MEASURED", "flag", "To read: 1 once a reading has not fitted the model, until a reset."),
    "lowest": Field(
        "BAND_ROWS", meaning="To set: each band, for each of the next CONTROLLER_HORIZON periods."
    ),
    "highest": Field("BAND_ROWS"),
    "later": Field(
        "LATER", meaning="To set: by how much each set point will be higher in each of those periods."
    ),
    "values": Field(
        "SIGNALS", meaning="The rest is its own. First come its states, and the inputs as applied."
    ),
    **dict.fromkeys(["levels", "misses"], Field("SIGNALS")),
    "next": Field("UPDATES"),
    "measured": Field("MEASURED"),
    "gaps": Field("READINGS"),
    "was_lost": Field("READINGS", "flag"),
    **dict.fromkeys(
        ["inputs", "applied", "wanted", "least", "most", "kicks", "corrections", "excess", "activity"],
        Field("INPUTS"),
    ),
    "was_manual": Field("INPUTS", "flag"),
    **dict.fromkeys(
        ["errors", "drifts", "offsets", "unrest", "scores", "quiet", "repeats", "previous"], Field("WATCHED")
    ),
    "changes": Field("LATER"),
    "forecast": Field("LIMIT_ROWS"),
    **dict.fromkeys(["lower", "upper"], Field("ROWS")),
}


class Layout(NamedTuple):
    """The step's constants by their kind. ``programs`` has each one's first input, count and rows."""

    counts: dict[str, int]
    indexes: dict[str, list[int]]
    reals: dict[str, list[float]]
    matrices: dict[str, list[Row]]
    programs: list[tuple[int, int, int, int]]

    @classmethod
    def of(cls, tables: Tables) -> "Layout":
        readings, inputs, sums, watches = tables.readings, tables.inputs, tables.integrators, tables.watches
        place, first = {signal: k for k, signal in enumerate(tables.measured)}, len(tables.states)
        source = {one.state: place[one.signal] for one in readings}
        indexes = _columns(readings, read="state", predicted="predicted")
        indexes |= _columns(sums, summed="state", tracked="tracked", target="target", main="main")
        indexes |= _columns(watches, watched="reading") | {
            "source": [source[one.state] for one in readings],
            "sensor": [source[one.tracked] for one in sums],
            "acted": [first + k for k in range(len(inputs))],
            "updated": [state for state, _ in tables.updates],
        }
        reals = _columns(readings, reading_level="level") | _columns(sums, main_gain="gain")
        reals |= _columns(inputs, input_level="level", low="low", high="high", rate="rate", size="size")
        reals |= _columns(
            watches, variance="variance", threshold="threshold", frozen="frozen", warming="warming"
        )
        matrices = _columns(inputs, law="row") | _columns(watches, doubt="doubt")
        matrices["update"] = [row for _, row in tables.updates]
        counts = {"MEASURED": len(place), "INPUTS": len(inputs), "SETPOINTS": len(sums), "STATES": first}
        counts |= {"SIGNALS": first + len(inputs), "READINGS": len(readings), "UPDATES": len(tables.updates)}
        (layout := cls(counts | {"WATCHED": len(watches)}, indexes, reals, matrices, [])).add_programs(tables)
        for own in reals.values():
            own[:] = [max(min(float(value), LARGEST_READING), -LARGEST_READING) for value in own]
        return layout

    def add_programs(self, tables: Tables) -> None:
        """A program's rows are each input's limits, then any rates, then each band, all over the horizon."""
        limits, rates, bands, row = (
            list[tuple[Any, ...]](),
            list[tuple[Any, ...]](),
            list[tuple[Any, ...]](),
            0,
        )
        for program in tables.programs:
            first, planned = row, len(limits)
            limits += [
                (program.first_input + k // HORIZON, k % HORIZON == 0, row + k, *forecast)
                for k, forecast in enumerate(program.input_forecasts)
            ]
            row += len(program.input_forecasts)
            rates += [(planned + k - 1, planned + k, row + j) for j, k in enumerate(program.moves)]
            row, before = row + len(program.moves), len(bands) // HORIZON
            bands += [
                (before + k // HORIZON, row + k, *own) for k, own in enumerate(program.output_forecasts)
            ]
            row += len(program.output_forecasts)
            self.programs.append((program.first_input, len(program.input_forecasts) // HORIZON, first, row))
        self.indexes.update(_columns(limits, limited=0, limit_row=2) | _columns(bands, band=0, band_row=1))
        self.indexes.update(
            _columns(rates, before=0, after=1, rate_row=2) | _columns(tables.bands, banded="state")
        )
        self.reals.update(_columns(tables.bands, band_low="low", band_high="high", softness="softness"))
        self.reals.update(_columns(limits, is_first=1))
        self.matrices.update(_columns(limits, input_forecast=3, input_preview=4))
        self.matrices.update(_columns(bands, output_forecast=2, output_preview=3))
        tracked = {one.tracked: k for k, one in enumerate(tables.integrators)}
        kept = [
            (tracked[one.state], k * HORIZON) for k, one in enumerate(tables.bands) if one.state in tracked
        ]
        # The set point of a step aims at the band of the step after it.
        plans = [
            (own, own * HORIZON + k, band + min(k + 1, HORIZON - 1))
            for own, band in kept
            for k in range(HORIZON)
        ]
        self.indexes.update(
            _columns(kept, kept=0, next_band=1) | _columns(plans, planned=0, plan_row=1, plan_band=2)
        )
        self.counts.update(KEPT=len(kept), KEPT_ROWS=len(plans))
        self.counts.update(LIMIT_ROWS=len(limits), RATE_ROWS=len(rates), BAND_ROWS=len(bands), ROWS=row)
        self.counts.update(HORIZON=HORIZON * bool(row), LATER=HORIZON * len(tables.integrators) * bool(row))


def _columns(entries: Any, **fields: str | int) -> dict[str, Any]:
    return {
        name: [one[field] if isinstance(field, int) else getattr(one, field) for one in entries]
        for name, field in fields.items()
    }
