"""The report's sections on the closed loop: its responses and its margins."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.markup import as_label, figure, table, tag
from h2synth.evaluation.report.context import SHOWN_SIGNALS, WIDE, Context
from h2synth.evaluation.report.findings import EDGE_PLANTS, Findings
from h2synth.evaluation.report.loops import FEWEST_STEPS, SETTLED


def loop_sections(findings: Findings, context: Context) -> Iterator[str]:
    yield from _responses(findings, context)
    yield tag("h2", "Margins")
    dt, margins = findings.network.dt or 1.0, findings.worst_margins()
    rows = [
        (
            name,
            _factor(least, "to zero"),
            _factor(most, "without limit"),
            _finite(degrees),
            _finite(dt * steps),
        )
        for name, (least, most, degrees, steps) in margins.items()
    ]
    yield table(
        (
            "input",
            "gain may fall",
            "gain may rise",
            "phase margin, degrees",
            f"delay margin, {context.time_unit}",
        ),
        rows,
    )
    note = "The worst over those plants, for one input at a time with the other loops closed. Not certified."
    yield tag("p", note, "note")


def _factor(gain: float, unlimited: str) -> str:
    return f"to {gain:.3g} times ({20 * math.log10(gain):+.1f} dB)" if 0 < gain < math.inf else unlimited


def _finite(value: float) -> str:
    return "no limit" if value == math.inf else f"{value:.3g}"


def _responses(findings: Findings, context: Context) -> Iterator[str]:
    loops, spreads = findings.loops, findings.spreads()
    steps = max(loop.settling_steps for loop in loops)
    yield tag("h2", "The closed loop's responses")
    band = f"Line: the central model. Band: {EDGE_PLANTS} more, drawn from the plants that fit. "
    yield tag(
        "p",
        (band if len(loops) > 1 else "")
        + "Signals are measured from the operating point, and nothing saturates.",
        "note",
    )
    if not findings.tracked:
        yield tag(
            "p", "This controller has no set point to step. List a signal under integral to give it one."
        )
    for name in (*findings.tracked[:1], findings.result.inputs[0]):
        size, of_setpoint = float(f"{spreads.get(name) or 1:.1g}"), name in findings.tracked
        caption = (
            f"The set point of {name} steps by {size:g}."
            if of_setpoint
            else f"A constant load of {size:g} joins {name}."
        )
        responses = [np.array(own) for own in zip(*(loop.step(size, of_setpoint, steps) for loop in loops))]
        # The slowest pole often hardly shows, so the plot ends soon after the central outputs have settled.
        left = np.abs(responses[0][0] - responses[0][0, :, -1:]).max(axis=0)
        shown = max(2 * int(np.flatnonzero(left >= SETTLED * left.max())[-1]), FEWEST_STEPS)
        draw = partial(
            _draw_bands,
            [own[..., :shown] for own in responses],
            (findings.outputs, findings.result.inputs),
            context,
        )
        yield figure(f"{caption} The signals that move most are shown.", draw, WIDE, 2.9, (1, 2))


def _draw_bands(
    responses: Sequence[Array], names: Sequence[Sequence[str]], context: Context, axes: Any
) -> None:
    for ax, values, own, title in zip(axes, responses, names, ("measured", "control effort")):
        time = np.arange(values.shape[2]) * (context.network.dt or 1)
        for k in np.argsort(-np.abs(values[0]).max(axis=1), kind="stable")[:SHOWN_SIGNALS]:
            (line,) = ax.plot(time, values[0, k], label=as_label(context.label(own[k])))
            ax.fill_between(
                time,
                values[:, k].min(axis=0),
                values[:, k].max(axis=0),
                color=line.get_color(),
                alpha=0.25,
                linewidth=0,
            )
        ax.set(xlabel=f"time ({as_label(context.time_unit)})", ylabel=title)
        ax.grid(alpha=0.3)
        ax.legend(fontsize="small")
