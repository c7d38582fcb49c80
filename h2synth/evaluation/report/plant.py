"""The report's sections on the model: how it predicts new data, and the plant's step responses."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from h2synth.core.markup import as_label, figure, table, tag
from h2synth.design.results.result import Result
from h2synth.design.results.wording import PARAMETER_HEADER, parameter_rows
from h2synth.evaluation.report.context import SHOWN_SIGNALS, WIDE, Context
from h2synth.evaluation.report.findings import Findings
from h2synth.evaluation.report.holdout import FITTED, held_out
from h2synth.evaluation.report.model_plots import plot_step

SHOWN_SAMPLES = 600
# A plant that does not settle is followed for so many steps.
FEW_STEPS = 30
FIT_HEADER = (
    "signal",
    "spread",
    "fit of the simulation, %",
    "error one step ahead",
    "error of guessing no change",
)


def model_sections(result: Result, findings: Findings | None, context: Context) -> Iterator[str]:
    if not (result.interrupted or (holdout := held_out(context.network)) is None):
        worst = sorted(holdout.predictions, key=lambda one: one.fit)[:SHOWN_SIGNALS]

        def draw(axes: Any) -> None:
            for ax, one in zip(np.atleast_1d(axes), worst):
                recorded, simulated = one.recorded[:SHOWN_SAMPLES], one.simulated[:SHOWN_SAMPLES]
                time = (holdout.first + np.arange(len(recorded))) * (context.network.dt or 1)
                ax.plot(time, recorded, ".", color="0.5", markersize=3, label="recorded")
                ax.plot(time, simulated, linewidth=1, label="simulated")
                ax.set_ylabel(as_label(context.label(one.name)))
            ax.set_xlabel(f"time ({as_label(context.time_unit)})")
            ax.legend(fontsize="small", ncols=2)

        yield tag("h2", "The model on data that it was not fitted to")
        how = f"starts again every {holdout.restart} steps" if holdout.restart else "gets only the inputs"
        caption = (
            f"A model of the log's first {FITTED:.0%} is run on the rest, and {how}. The signals that fit "
            "worst are shown. A fit of 100% is perfect, and loads that nobody measured lower it."
        )
        yield figure(caption, draw, WIDE, 0.7 + 1.3 * len(worst), (len(worst), 1))
        rows = [
            (context.label(one.name), float(np.nanstd(one.recorded)), *one[3:]) for one in holdout.predictions
        ]
        yield table(FIT_HEADER, rows)
    if result.parameters:
        yield from (tag("h2", "Parameters"), table(PARAMETER_HEADER, parameter_rows(result.parameters)))
    if findings and findings.is_small and result.inputs:
        model = result.models[-1].stored() if result.models else findings.model
        settles = all(part.is_stable for part in model.predictors)
        steps = result.sampling.steps if result.sampling and settles else FEW_STEPS
        yield tag("h2", "The plant's step responses")
        caption = "The strongest responses to a step of one unit. Band: nine in ten of the plants that fit."
        yield figure(caption, partial(plot_step, model, steps=min(steps, SHOWN_SAMPLES)), WIDE, 3.2)
