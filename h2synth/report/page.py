"""One self-contained HTML page for a design or a comparison."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from html import escape
from typing import Any

from h2synth._storage import PathLike, write_atomically
from h2synth._tables import cell
from h2synth._threads import caught_warnings
from h2synth._version import __version__
from h2synth.comparison import table
from h2synth.diagnosis import data
from h2synth.diagnosis.advice import explain_infeasible
from h2synth.errors import CertificateError, InputError
from h2synth.report.plots import plot_comparison, plot_convergence, plot_gain, plot_network, plot_response
from h2synth.results.result import Result
from h2synth.results.wording import control_laws, effort, grounds, verdict
from h2synth.subsystems.network import Network

MOST_ROWS = 500
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 66rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
.verdict { padding: .8rem 1rem; font-size: 1.15rem; border-left: 6px solid #b3261e; background: #fcefee }
.verdict.good { border-color: #1b7f3b; background: #ecf7ef }
.scroll, pre { overflow-x: auto }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .25rem .7rem; border-bottom: 1px solid #d9dee5; text-align: right }
th:nth-child(-n+2), td:nth-child(-n+2) { text-align: left }
.figures { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr)); gap: 1rem }
figure { margin: 1rem 0 0 } img { width: 100%; max-width: 52rem }
figcaption, .note { color: #556070; font-size: .9rem }
"""


def write_report(path: PathLike, outcome: Result | table.Comparison, network: Network | None = None) -> None:
    """Write the verdict, tables and plots of a comparison, or of a result and its network.

    A certified result is checked again first.
    """
    if isinstance(outcome, table.Comparison):
        title, body = "Comparison of methods", _comparison(outcome)
    elif isinstance(outcome, Result) and isinstance(network, Network):
        title, body = "Controller design", _design(outcome, network)
    else:
        raise InputError("write_report needs a Comparison, or a Result and its Network.")
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; img-src data:; '
        f"style-src 'unsafe-inline'\"><title>h2synth: {title}</title><style>{STYLE}</style>"
    )
    body = [_tag("h1", title), *body, _tag("p", f"Written by h2synth {__version__}.", "note")]
    write_atomically(
        path,
        f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n'
        + "\n".join(body)
        + "\n</body></html>\n",
    )


def _design(result: Result, network: Network) -> list[str]:
    if result.certified:
        try:
            result.verify(network)
        except CertificateError as error:
            raise InputError(f"This result is not certified for this network: {error}.") from None
    diagnosis = data.diagnose(network)
    advice = explain_infeasible(network) if result.status == "infeasible" else ""
    body = [_tag("p", verdict(result), "verdict good" if result.certified else "verdict")]
    doubted = result.model_check is not None and result.model_check.status in ("doubtful", "failed")
    body += [_tag("p", result.message, "verdict" if doubted else "")] * bool(result.message)
    body += [_tag("p", text) for text in (*grounds(result), advice, effort(result)) if text]
    figures = [_figure("The coupling between subsystems.", partial(plot_network, network))]
    if result.history:
        figures.append(_figure("The solver's progress.", partial(plot_convergence, result)))
    if result.gains or result.uncertified_gains:
        figures.append(_figure("The gain's pattern.", partial(plot_gain, result)))
        if diagnosis.consistent:
            caption = "The closed loop after a disturbance impulse, for one plant that fits."
            figures.append(_figure(caption, partial(plot_response, network, result)))
    body += ['<div class="figures">', *figures, "</div>"]
    body += [_tag("h2", "Data"), _table(data.HEADER, diagnosis._cells()), _tag("p", data.LEGEND, "note")]
    if laws := control_laws(result, MOST_ROWS):
        note = "Rounded, and about the operating point. The result file has the exact gains."
        body += [_tag("h2", "Controller"), _tag("pre", "\n".join(laws)), _tag("p", note, "note")]
    return body


def _comparison(comparison: table.Comparison) -> list[str]:
    certified = [row for row in comparison if row.status == "certified"]
    broken = [row for row in certified if not row.estimated and not (row.h2_norm or 0) <= (row.h2_bound or 0)]
    held = f"{len(broken)} of their bounds fail" if broken else "No certified bound is exceeded"
    summary = f"{len(certified)} of {len(comparison)} attempts are certified."
    summary += f" {held} on the true plant." * any(row.h2_norm is not None for row in comparison)
    return [
        _tag("p", summary, "verdict good" if certified and not broken else "verdict"),
        _figure("True cost and certified bound.", partial(plot_comparison, comparison), width=8.5),
        _table(*comparison._table()),
        *(_tag("p", note, "note") for note in (*comparison._notes(), f"Measured on {comparison.machine}.")),
    ]


def _tag(name: str, text: str, style: str = "") -> str:
    return f"<{name}{f' class={style!r}' * bool(style)}>{escape(text)}</{name}>"


def _table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    lines = ["".join(_tag("th", title) for title in header)]
    lines += ["".join(_tag("td", cell(value)) for value in row) for row in rows[:MOST_ROWS]]
    more = _tag("p", f"... and {len(rows) - MOST_ROWS} more rows.", "note") if len(rows) > MOST_ROWS else ""
    return (
        '<div class="scroll"><table>'
        + "\n".join(f"<tr>{line}</tr>" for line in lines)
        + f"</table></div>{more}"
    )


def _figure(caption: str, draw: Callable[[Any], Any], width: float = 5.6) -> str:
    from matplotlib.figure import Figure

    figure, image = Figure((width, 4.0), layout="constrained"), io.BytesIO()
    with caught_warnings():
        # A glyph that the font lacks is no reason to alarm anyone; the tables have the name.
        warnings.filterwarnings("ignore", "Glyph")
        draw(figure.subplots())
        figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return f'<figure><img alt="{escape(caption)}" src="{source}">{_tag("figcaption", caption)}</figure>'
