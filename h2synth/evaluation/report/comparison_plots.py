"""Plots of a comparison. Each takes ``ax``, returns the axes that it drew on, and never calls ``show``."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.errors import require_among
from h2synth.core.markup import as_axes, as_label
from h2synth.evaluation.comparison.table import Comparison

COLORS, MARKERS, LEGEND_ROWS = 10, "os^DvPX*<>", 26
LINEAR_SPAN, WIDE_SPAN = 6.0, 300.0


def plot_comparison(comparison: Comparison, ax: Any = None, *, bounds: bool = True) -> Any:
    """Plot each method's squared true norm and bound against the noise, as medians over the seeds.

    A median is drawn where most seeds gave a stable loop. With one noise level, it is a dot chart. A
    comparison of lengths is plotted against those.
    """
    ax = as_axes(ax)
    relative = any(row.cost_ratio is not None for row in comparison)
    label = "squared H2 norm" + (" / optimum" if relative else "")
    keys = ("cost_ratio", "bound_ratio") if relative else ("h2_norm", "h2_bound")
    curves = _Curves(comparison)
    methods, names, places = curves.methods, curves.names, curves.places
    costs, limits = (curves.of(key) ** (1 if relative else 2) for key in keys)
    if len(places) == 1:
        ax.plot(costs, range(len(methods)), "o", label="true")
        if bounds:
            ax.plot(
                limits, range(len(methods)), "|", markersize=16, markeredgewidth=2, label="certified bound"
            )
        ax.set_yticks(range(len(methods)), names)
        ax.set(xlabel=label, ylim=(len(methods) - 0.5, -0.5))
        ax.legend()
    else:
        for line, limit in zip(curves.draw(ax, costs), limits):
            if bounds:
                ax.plot(places, limit, "--", color=line.get_color(), linewidth=1)
        ax.set(ylabel=label + (" (dashed: bound)" if bounds else ""))
    drawn = np.append(costs, limits if bounds else [])
    if (drawn > 0).any():
        _readable_scale(ax, "x" if len(places) == 1 else "y", drawn[drawn > 0])
    ax.grid(alpha=0.3)
    return ax


def plot_success(comparison: Comparison, ax: Any = None, *, of: str = "stable") -> Any:
    """Plot the share of the seeds that gave a ``stable`` or a ``certified`` loop, by length or noise.

    Examples
    --------
    >>> comparison = h2.compare(h2.swing_plant([(1, 2)]), ["s-lemma"], lengths=[40, 400])
    >>> h2.plot_success(comparison, of="certified").get_ylabel()
    'share of the seeds that are certified'
    """
    require_among(of, ("stable", "certified"), f"of is stable or certified, not {of!r}.")
    ax, curves = as_axes(ax), _Curves(comparison)
    curves.draw(ax, curves.of(of) / curves.of("seeds"))
    ax.set(ylabel=f"share of the seeds that are {of}", ylim=(-0.05, 1.05))
    ax.grid(alpha=0.3)
    return ax


class _Curves:
    """One for each method and experiment, against the lengths if they vary, and else against the noise."""

    def __init__(self, comparison: Comparison) -> None:
        self.summary = summary = comparison.summary()
        self.across = "noise_energy"
        if any(row.length for row in comparison):
            self.across, several = "length", len({repr(row["noise_energy"]) for row in summary}) > 1
            for row in summary if several else ():
                row["experiment"] = f"{row['experiment']} at noise {row['noise_energy']:g}".strip()
        self.methods = list(dict.fromkeys((row["method"], row["experiment"]) for row in summary))
        self.names = [", ".join(map(as_label, filter(None, method))) for method in self.methods]
        self.places = sorted({row[self.across] for row in summary if not np.isnan(row[self.across])}) or [1.0]

    def of(self, key: str) -> Array:
        """A recorded experiment has no energy, and is drawn at all of them."""
        values = np.full((len(self.methods), len(self.places)), np.nan)
        for row in self.summary:
            columns = np.equal(self.places, row[self.across]) | np.isnan(row[self.across])
            values[self.methods.index((row["method"], row["experiment"])), columns] = row[key]
        return np.where(np.isfinite(values), values, np.nan)

    def draw(self, ax: Any, values: Array) -> list[Any]:
        places = self.places
        lines = [
            ax.plot(places, own, markersize=5, **style)[0]
            for own, style in zip(values, _styles(self.methods))
        ]
        if places[0] > 0:
            ax.set_xscale("log")
        elif len(places) > 1:
            ax.set_xscale("symlog", linthresh=places[1])
        if self.across == "length":
            ax.set_xticks(places, list(map(str, places)))
            ax.set_xticks([], minor=True)
        ax.set(xlabel="rows of the log" if self.across == "length" else "noise energy")
        size, columns = "small" if len(lines) <= COLORS else "xx-small", -(-len(lines) // LEGEND_ROWS)
        ax.legend(lines, self.names, fontsize=size, loc="upper left", bbox_to_anchor=(1, 1), ncols=columns)
        return lines


def _styles(curves: list[tuple[str, str]]) -> Iterator[dict[str, str]]:
    """No two curves look alike. If they can, colours tell the methods apart and markers the experiments."""
    methods, experiments = (list(dict.fromkeys(column)) for column in zip(*curves))
    for number, (method, experiment) in enumerate(curves):
        if len(curves) > COLORS >= len(methods) and len(experiments) <= len(MARKERS):
            number = experiments.index(experiment) * COLORS + methods.index(method)
        yield {"color": f"C{number % COLORS}", "marker": MARKERS[number // COLORS % len(MARKERS)]}


def _readable_scale(ax: Any, axis: str, values: Array) -> None:
    """Over a narrow range, a logarithmic axis would have one label or none. Over a wide one, too many."""
    from matplotlib import ticker

    scale, span = getattr(ax, f"{axis}axis"), values.max() / values.min()
    if span > LINEAR_SPAN:
        ax.set(**{f"{axis}scale": "log"})
        scale.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if span < WIDE_SPAN else (1,)))
        scale.set_minor_formatter(ticker.NullFormatter())
    else:
        scale.set_major_locator(ticker.MaxNLocator(6))
    scale.set_major_formatter(ticker.FormatStrFormatter("%g"))
