"""One self-contained HTML page for a design or a comparison."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from functools import partial
from typing import Any

from h2synth.core.errors import InputError
from h2synth.core.markup import figure, tag
from h2synth.core.storage import PathLike, write_atomically
from h2synth.core.threads import single_threaded_blas
from h2synth.design.results.baseline import Baseline
from h2synth.design.results.result import Result
from h2synth.evaluation.baseline import compare_with_baseline
from h2synth.evaluation.comparison.table import Comparison
from h2synth.evaluation.report.comparison_plots import plot_comparison
from h2synth.evaluation.report.context import Context
from h2synth.evaluation.report.design import design_sections
from h2synth.evaluation.report.model_plots import plot_bode, plot_residuals, plot_step
from h2synth.identification.plant_model import PlantModel
from h2synth.model.network import Network
from h2synth.version import __version__

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 66rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
.verdict { padding: .8rem 1rem; font-size: 1.15rem; border-left: 6px solid #b3261e; background: #fcefee }
.verdict.good { border-color: #1b7f3b; background: #ecf7ef }
h2 { margin: 2rem 0 .5rem; font-size: 1.25rem }
pre { white-space: pre-wrap; font-size: .8rem }
.scroll, pre { overflow: auto; max-height: 26rem }
@media print { html, body { font-size: 10pt; margin: 0 } .scroll, pre { max-height: none; overflow: visible }
               th { position: static } h2 { margin-top: 1.2rem } }
h2, h2 + p { break-after: avoid } figure, tr, .verdict, .approval { break-inside: avoid }
th { position: sticky; top: 0; background: #fff }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums;
        overflow-wrap: normal }
th, td { padding: .25rem .7rem; border-bottom: 1px solid #d9dee5; text-align: right }
th:first-child, td:first-child { text-align: left; overflow-wrap: anywhere; min-width: 6rem }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)); gap: 1rem }
figure { margin: 1rem 0 0 } img { width: 100%; max-width: 60rem }
.signatures { display: flex; flex-wrap: wrap; gap: 0 2rem }
.signatures p { flex: 1 18rem; margin-top: 3rem; border-top: 1px solid #1c2430; font-size: .9rem }
figcaption, .note { color: #556070; font-size: .9rem }
"""


def write_report(
    path: PathLike,
    outcome: Result | Comparison | PlantModel,
    network: Network | None = None,
    *,
    files: Sequence[PathLike] = (),
    units: Mapping[str, str] | None = None,
    baseline: Any = None,
) -> None:
    """Write the verdict, tables and plots of a comparison, a model, or a result and its network.

    A certified result is checked again first. ``files`` lists where the problem came from, and the page has
    their digests. ``units`` has that of each signal and of ``dt``. ``baseline`` is a table of PID gains to
    compare with, as for :func:`analyze`.
    """
    if isinstance(outcome, Comparison):
        title, body = "Comparison of methods", _comparison(outcome)
    elif isinstance(outcome, PlantModel):
        title, body = "Model of the plant", _model(outcome)
    elif isinstance(outcome, Result) and isinstance(network, Network):
        if baseline is not None and not isinstance(baseline, Baseline):
            baseline = compare_with_baseline(outcome, network, baseline)
        context = Context(outcome.preparation.of(network), files, units or {}, baseline)
        with single_threaded_blas():
            title, body = "Controller design", list(design_sections(outcome, context))
    else:
        raise InputError("write_report needs a Comparison, a PlantModel, or a Result and its Network.")
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; img-src data:; '
        f"style-src 'unsafe-inline'\"><title>h2synth: {title}</title><style>{STYLE}</style>"
    )
    written = f"Written on {datetime.now().astimezone():%Y-%m-%d at %H:%M (UTC%z)} by h2synth {__version__}."
    body = [tag("h1", title), tag("p", written, "note"), *body]
    write_atomically(
        path,
        f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n'
        + "\n".join(body)
        + "\n</body></html>\n",
    )


def _model(model: PlantModel) -> list[str]:
    band = "Line: the nominal plant. Band: nine in ten of the plants drawn."
    figures = [
        figure(f"Frequency responses. {band}", partial(plot_bode, model), 9.0, 5.5, (2,)),
        figure(f"Step responses. {band}", partial(plot_step, model), 9.0),
    ]
    if model.network is not None and model.residuals():
        caption = "One-step prediction errors. If the model is good, their correlations lie in the grey band."
        figures.append(figure(caption, partial(plot_residuals, model), 9.0, 5.0, (2,)))
    return [model.as_html(), *figures]


def _comparison(comparison: Comparison) -> list[str]:
    certified = [row for row in comparison if row.status == "certified"]
    broken = [row for row in certified if not row.estimated and not (row.h2_norm or 0) <= (row.h2_bound or 0)]
    held = f"{len(broken)} of their bounds fail" if broken else "No certified bound is exceeded"
    summary = f"{len(certified)} of {len(comparison)} attempts are certified."
    summary += f" {held} on the true plant." if any(row.h2_norm is not None for row in comparison) else ""
    return [
        tag("p", summary, "verdict good" if certified and not broken else "verdict"),
        figure("True cost and certified bound.", partial(plot_comparison, comparison), width=8.5),
        comparison.as_html(),
    ]
