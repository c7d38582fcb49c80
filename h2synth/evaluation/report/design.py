"""The sections of a design's report, in the order in which an engineer asks before signing."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import attrs
import numpy as np

from h2synth.controllers.truncation import orders_of
from h2synth.core.errors import CertificateError, InputError, UnboundedUncertaintyError, listing, sentences
from h2synth.core.markup import MOST_ROWS, figure, table, tag
from h2synth.core.text import round_up
from h2synth.design.installed import lacks_model
from h2synth.design.results.result import Result
from h2synth.design.results.verification import verified
from h2synth.design.results.wording import (
    PID_HEADER,
    PID_LAW,
    control_laws,
    effort,
    expectation,
    pid_rows,
    scope,
    verdict,
)
from h2synth.evaluation.diagnosis import data
from h2synth.evaluation.diagnosis.advice import advice_on, wants_advice
from h2synth.evaluation.report.closed_loop import loop_sections
from h2synth.evaluation.report.context import WIDE, Context
from h2synth.evaluation.report.findings import MOST_STATES, Findings
from h2synth.evaluation.report.plant import model_sections
from h2synth.evaluation.report.plots import plot_convergence, plot_gain, plot_network
from h2synth.identification.operating_point import stated_levels
from h2synth.model.subsystem import Subsystem
from h2synth.validation.model_check import is_doubted

OTHER_MODELS = (
    "Figures on different models do not compare. The central model and the richer one are separate fits, "
    "each with its own noise, so a cost on one may lie below the optimum for the other."
)


def design_sections(result: Result, context: Context) -> Iterator[str]:
    network, findings = context.network, None
    if result.certified:
        try:
            verified(result, network, always_check_model=False, reuses=True)
        except CertificateError as error:
            raise InputError(f"This result is not certified for this network: {error}.") from None
    # The diagnosis is of a fit on lags, which a result with draws does not rest on.
    diagnosis = None if result.sampling else data.diagnose(network)
    has_gains = bool(result.gains or result.uncertified_gains)
    yield from _headline(result, context)
    try:
        can_be_tried = (
            has_gains and (not diagnosis or diagnosis.consistent) and not lacks_model(result, network)
        )
        findings = Findings(result, network) if can_be_tried else None
        yield from [*_to_install(result, findings, context)] if has_gains else ()
        yield from [*model_sections(result, findings, context)]
        if findings and findings.is_small and result.inputs:
            yield from [*loop_sections(findings, context)]
        elif findings:
            yield tag("p", f"Responses and margins need inputs, and at most {MOST_STATES} states.", "note")
        if findings:
            tests = [tag("p", str(test), "verdict" * is_bad) for test, is_bad in findings.tests()]
            yield from (tag("h2", "Faults and limits"), *tests)
    except UnboundedUncertaintyError as error:
        findings = None
        yield tag("p", f"No plants can be drawn for the responses and margins: {error}", "note")
    yield from _guarantee(result, findings, context)
    yield from _setup(result, context)
    if not diagnosis:
        logs = [(s.name, s.noise, len(log.steps(1))) for s in network if (log := s.design_data)]
        yield from (tag("h2", "Data"), table(("subsystem", "noise", "samples"), logs))
    elif any(s.data is not None for s in network):
        yield from (tag("h2", "Data"), table(data.HEADER, diagnosis.cells()), tag("p", data.LEGEND, "note"))
    if len(network) > 2:
        figures = [figure("The coupling between subsystems.", partial(plot_network, network))]
        if has_gains and not (result.pid or result.dynamics):
            figures.append(figure("The gain's pattern.", partial(plot_gain, result)))
        yield from ('<div class="figures">', *figures, "</div>")
    if len(result.history) > 1:
        yield figure("The solver's progress.", partial(plot_convergence, result), WIDE, 3.0)
    yield from (tag("p", f"Computed with {effort(result)}.", "note"), '<div class="approval">')
    yield from (tag("h2", "Approval"), '<div class="signatures">')
    yield from (tag("p", f"{role}: name, date and signature") for role in ("Designed by", "Approved by"))
    yield "</div></div>"


def _headline(result: Result, context: Context) -> Iterator[str]:
    if not result.certified:
        yield from (
            tag("p", line, "verdict" * (k == 0)) for k, line in enumerate(filter(None, verdict(result)))
        )
    else:
        told = f"Certified{scope(result)}. The guarantee and its assumptions follow the figures."
        yield tag("p", told, "verdict" if is_doubted(result.model_check) else "verdict good")
        yield from [tag("p", result.message, "verdict" * ("Warning:" in result.message))] * bool(
            result.message
        )
    if wants_advice(result):
        yield tag("p", advice_on(result, context.network))


def _to_install(result: Result, findings: Findings | None, context: Context) -> Iterator[str]:
    feedback, baseline, dt = result.feedback, context.baseline, context.network.dt
    order = sum(orders_of(feedback).values())
    kind = f"A linear controller of order {order}" if order else "A static gain"
    period = f"once every {dt:.6g} {context.time_unit}" if dt else "once a sample"
    yield tag("h2", "What to install")
    yield tag(
        "p",
        f"{'A PID loop for each input, run' if result.pid else kind + ', run'} {period}. It reads "
        f"{listing(feedback.measured, 12)}, and sets {listing(result.inputs, 12) or 'nothing'}. "
        "h2synth export writes it.",
    )
    if result.pid:
        yield from (table(PID_HEADER, pid_rows(result)), tag("p", PID_LAW, "note"))
    elif not order and (laws := control_laws(result, MOST_ROWS)):
        yield from (tag("pre", "\n".join(laws)), tag("p", "Rounded, and about the operating point.", "note"))
    if result.signals:
        today = (baseline and baseline.signals) or (findings.idle_signals() if findings else {})
        other = "with today's loops" if baseline and baseline.signals else "with no control"
        header = ["signal", "expected root mean square", "at most", *[other, "change"] * bool(today)]
        rows = [
            (
                context.label(x),
                f"{own['rms']:.3g}",
                round_up(own["rms_bound"], 3),
                *_beside(own["rms"], today.get(x)),
            )
            for x, own in result.signals.items()
        ]
        yield table(header, [row[: len(header)] for row in rows])
        sums = "The H2 norm also weighs the running sums of the errors." * context.network.integrates
        hint = "To compare with the loops that run today, give them as --baseline." * (not baseline)
        yield tag(
            "p", sentences("About constant set points, under the log's disturbances.", sums, hint), "note"
        )
    yield from (tag("p", str(line)) for line in (expectation(result, baseline), baseline) if line)


def _beside(rms: float, before: float | None) -> tuple[str, str]:
    return ("-", "-") if not before else (f"{before:.3g}", f"{rms / before - 1:+.0%}")


def _guarantee(result: Result, findings: Findings | None, context: Context) -> Iterator[str]:
    if result.certified:
        yield tag("h2", "The guarantee")
        yield from (
            tag("p", line) for line in verdict(attrs.evolve(result, message=""), context.baseline)[:-1]
        )
    elif findings:
        yield tag("h2", "Cost")
    if findings:
        yield from _costs(findings, context)
    if result.certified:
        assumed = (tag("li", text) for text in result.assumptions)
        yield from (tag("h2", "It assumes"), "<ul>", *assumed, "</ul>")
    if check := result.model_check:
        yield tag("h2", "Check of the model class")
        yield tag("p", f"{check.status.capitalize()}. {check.message}", "verdict" * is_doubted(check))


def _costs(findings: Findings, context: Context) -> Iterator[str]:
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
