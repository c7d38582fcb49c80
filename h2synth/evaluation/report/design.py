"""The sections of a design's report, in the order in which an engineer would sign them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.errors import CertificateError, InputError, UnboundedUncertaintyError, sentences
from h2synth.core.markup import MOST_ROWS, as_label, figure, table, tag
from h2synth.core.text import round_up
from h2synth.design.results.result import Result
from h2synth.design.results.wording import (
    PARAMETER_HEADER,
    PID_HEADER,
    PID_LAW,
    SIGNAL_HEADER,
    control_laws,
    effort,
    expectation,
    parameter_rows,
    pid_rows,
    scope,
    signal_rows,
    verdict,
)
from h2synth.evaluation.diagnosis import data
from h2synth.evaluation.diagnosis.advice import advice_on, wants_advice
from h2synth.evaluation.report.context import Context
from h2synth.evaluation.report.findings import EDGE_PLANTS, MOST_STATES, Findings, Prediction
from h2synth.evaluation.report.plots import plot_convergence, plot_gain, plot_network
from h2synth.evaluation.saturation import fault_test, saturation_test
from h2synth.identification.operating_point import stated_levels
from h2synth.model.subsystem import Subsystem
from h2synth.validation.model_check import is_doubted
from h2synth.validation.saturation import has_limits

SHOWN_SIGNALS, SHOWN_SAMPLES, WIDE = 3, 300, 9.0
OTHER_MODELS = (
    "Figures on different models do not compare. The central model and the richer one are separate fits, "
    "each with its own noise, so a cost on one may lie below the optimum for the other."
)


def design_sections(result: Result, context: Context) -> Iterator[str]:
    network = context.network
    if result.certified:
        try:
            result.verify(network)
        except CertificateError as error:
            raise InputError(f"This result is not certified for this network: {error}.") from None
    diagnosis = data.diagnose(network)
    yield from _verdict(result, context)
    yield from _setup(result, context)
    if result.parameters:
        yield from (tag("h2", "Parameters"), table(PARAMETER_HEADER, parameter_rows(result.parameters)))
    if (result.gains or result.uncertified_gains) and diagnosis.consistent:
        try:
            yield from _performance(Findings(result, network), context)
            if has_limits(network):
                test = saturation_test(result, network)
                yield from (
                    tag("h2", "Limits"),
                    tag("p", str(test), "verdict" * (test.recovered < test.plants)),
                )
            faults = fault_test(result, network)
            yield from (tag("h2", "Faults"), tag("p", str(faults), "verdict" * bool(faults.warning)))
        except UnboundedUncertaintyError as error:
            yield tag("p", f"No plants can be drawn for the responses and margins: {error}", "note")
    yield from (tag("h2", "Data"), table(data.HEADER, diagnosis.cells()), tag("p", data.LEGEND, "note"))
    figures = [figure("The coupling between subsystems.", partial(plot_network, network))]
    if result.pid:
        yield from (tag("h2", "Controller"), tag("p", PID_LAW, "note"), table(PID_HEADER, pid_rows(result)))
    elif laws := control_laws(result, MOST_ROWS):
        note = "Rounded, and about the operating point. T[-1] is a filtered lag, and T[sum] an integrator. "
        yield from (tag("h2", "Controller"), tag("p", note + "To install it, use h2synth export.", "note"))
        yield tag("pre", "\n".join(laws))
        figures.append(figure("The gain's pattern.", partial(plot_gain, result)))
    yield from ('<div class="figures">', *figures, "</div>", tag("h2", "Solver"), tag("p", effort(result)))
    if result.history:
        yield figure("The solver's progress.", partial(plot_convergence, result), WIDE, 3.0)
    yield from (tag("h2", "Approval"), '<div class="signatures">')
    yield from (tag("p", f"{role}: name, date and signature") for role in ("Designed by", "Approved by"))
    yield "</div>"


def _verdict(result: Result, context: Context) -> Iterator[str]:
    check, network, baseline = result.model_check, context.network, context.baseline
    doubted = is_doubted(check)
    first, *rest = filter(None, verdict(result, baseline))
    yield tag("p", first, "verdict good" if result.certified and not doubted else "verdict")
    yield from (tag("p", line, "verdict" * (doubted and line is rest[-1])) for line in rest)
    if result.signals:
        yield table(SIGNAL_HEADER, [(context.label(name), *sizes) for name, *sizes in signal_rows(result)])
    if expected := expectation(result, baseline):
        yield tag("p", expected)
    if baseline:
        yield tag("p", str(baseline))
    if wants_advice(result):
        yield tag("p", advice_on(result, network))
    if result.certified:
        yield from (
            tag("h2", "It assumes"),
            "<ul>",
            *(tag("li", text) for text in result.assumptions),
            "</ul>",
        )
    yield tag("h2", "Check of the model class")
    yield tag(
        "p",
        "Not made: that needs data and a controller."
        if check is None
        else f"{check.status.capitalize()}. {check.message}",
    )


def _setup(result: Result, context: Context) -> Iterator[str]:
    network, factor = context.network, max(s.downsample for s in context.network)
    period = (
        "not stated; times are in steps" if network.dt is None else f"{network.dt:.9g} {context.time_unit}"
    )
    yield tag("h2", "Files, period, operating point and weights")
    if context.files:
        yield table(("file", "SHA-256"), context.digests())
    yield tag(
        "p",
        sentences(
            "" if context.files else "The problem was built in code.",
            f"Period: {period}" + f", which is {factor} rows of the log" * (factor > 1) + ".",
            f"Neighbours' signals arrive {network.link_delay} periods late." * bool(network.link_delay),
        ),
    )
    levels = result.levels or stated_levels(network)
    rows = [row for s in network for row in _signal_rows(s, levels.get(s.name, {}), context)]
    yield table(("signal", "unit", "role", "subsystem", "operating point", "weight", "limits", "load"), rows)
    yield tag(
        "p",
        "A weight is that of the signal's square in the cost. Any cross terms are in the problem.",
        "note",
    )


def _signal_rows(s: Subsystem, levels: Mapping[str, float], context: Context) -> Iterator[tuple[Any, ...]]:
    weights = dict(zip(s.signal_names, np.sum(s.performance_map**2, axis=0).tolist()))
    for role, names in {"measured": s.states, "input": s.inputs, "disturbance": s.disturbances}.items():
        for name in names:
            limits = s.limits.get(name) and "{:.6g} to {:.6g}".format(*s.limits[name])
            shown = role + (", with a set point" if name in s.integral else "")
            yield (
                name,
                context.unit(name) or None,
                shown,
                s.name,
                f"{levels.get(name, 0.0):.9g}",
                weights[name],
                limits,
                s.load.get(name),
            )


def _performance(findings: Findings, context: Context) -> Iterator[str]:
    if predictions := findings.predictions():
        yield from _fit(predictions, context)
    yield tag("h2", "Cost")
    costs = [
        (case, "unbounded" if norm == math.inf else f"{norm:.4g}")
        for case, norm in findings.costs().items()
        if norm is not None
    ]
    if (bound := findings.result.h2_bound) is not None:
        costs.insert(
            0,
            (f"Bound, certified{scope(findings.result) or ' for every plant that fits'}", round_up(bound, 4)),
        )
    if baseline := context.baseline:
        costs.append(
            ("The baseline, expected", "unbounded" if baseline.norm == math.inf else f"{baseline.norm:.4g}")
        )
    yield table(("case", "H2 norm"), costs)
    if (check := findings.result.model_check) and check.h2_norm is not None:
        yield tag("p", OTHER_MODELS, "note")
    if not (findings.is_small and findings.result.inputs):
        yield tag("p", f"Responses and margins need inputs, and at most {MOST_STATES} states.", "note")
        return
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


def _fit(predictions: list[Prediction], context: Context) -> Iterator[str]:
    worst = sorted(predictions, key=lambda one: -one.error / (one.naive_error or math.inf))[:SHOWN_SIGNALS]

    def draw(axes: Any) -> None:
        for ax, one in zip(np.atleast_1d(axes), worst):
            time = one.rows[:SHOWN_SAMPLES] * (context.network.dt or 1)
            ax.plot(time, one.recorded[:SHOWN_SAMPLES], ".", color="0.5", markersize=4, label="recorded")
            ax.plot(time, one.predicted[:SHOWN_SAMPLES], linewidth=1, label="predicted")
            ax.set_ylabel(as_label(context.label(one.name)))
        ax.set_xlabel(f"time ({as_label(context.time_unit)})")
        ax.legend(fontsize="small", ncols=2)

    yield tag("h2", "Fit to the data")
    caption = "The model's prediction one step ahead, for the signals that fit worst."
    yield figure(caption, draw, WIDE, 1.0 + 1.4 * len(worst), (len(worst), 1))
    rows = [
        (
            context.label(one.name),
            *(float(f(one.recorded)) for f in (np.min, np.max, np.std)),
            one.error,
            one.naive_error,
        )
        for one in predictions
    ]
    yield table(
        ("signal", "least", "largest", "spread", "error of the model", "error of guessing no change"), rows
    )


def _responses(findings: Findings, context: Context) -> Iterator[str]:
    loops, spreads = findings.loops, findings.spreads()
    steps = max(loop.settling_steps for loop in loops)
    yield tag("h2", "Responses")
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
        draw = partial(_draw_bands, responses, (findings.outputs, findings.result.inputs), context)
        yield figure(f"{caption} The signals that move most are shown.", draw, WIDE, 3.4, (1, 2))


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
