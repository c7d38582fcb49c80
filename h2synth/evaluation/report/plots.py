"""Plots. Each takes ``ax``, returns the axes that it drew on, and never calls ``show``."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse.csgraph import shortest_path

from h2synth.agents.graph import Graph
from h2synth.controllers.gains import gain_matrix
from h2synth.core.arrays import Array, as_count
from h2synth.core.markup import as_axes, as_label
from h2synth.design.results.result import Result
from h2synth.design.selection import best_fit
from h2synth.evaluation.comparison.table import Comparison
from h2synth.evaluation.plants.plant import Plant
from h2synth.model.network import Network

PIVOTS = 50
# Up to this size, the layout is refined on all pairs of nodes.
REFINED_NODES = 400
MOST_LABELS = 60
MOST_CURVES = 8
COLORS, MARKERS, LEGEND_ROWS = 10, "os^DvPX*<>", 26
LINEAR_SPAN, WIDE_SPAN = 6.0, 300.0


def positions(graph: Graph) -> Array:
    """Return coordinates whose distances follow the number of hops (multidimensional scaling)."""
    count, rng = len(graph), np.random.default_rng(0)
    pivots = np.arange(count) if count <= REFINED_NODES else rng.choice(count, PIVOTS, replace=False)
    hops = shortest_path(graph.adjacency, unweighted=True, indices=pivots).T
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    centered = hops**2 - np.mean(hops**2, axis=0)
    left, values, _ = np.linalg.svd(centered - centered.mean(axis=1, keepdims=True), full_matrices=False)
    points = 1e-2 * rng.normal(size=(count, 2))
    points[:, : len(values)] += left[:, :2] * np.sqrt(values[:2] / 2)
    if 2 < count <= REFINED_NODES:
        weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)[..., None]
        for _ in range(150):
            offsets = points[:, None] - points
            wanted = points + offsets * (hops / np.maximum(np.linalg.norm(offsets, axis=2), 1e-9))[..., None]
            points = (points + np.sum(weights * wanted, axis=1) / weights.sum(axis=1)) / 2
    return points


def plot_comparison(comparison: Comparison, ax: Any = None, *, bounds: bool = True) -> Any:
    """Plot each method's squared true norm and bound against the noise, as medians over the seeds.

    A median is drawn where most seeds gave a stable loop. With one noise level, it is a dot chart. A
    comparison of lengths is plotted against those.
    """
    ax = as_axes(ax)
    relative = any(row.cost_ratio is not None for row in comparison)
    label = "squared H2 norm" + (" / optimum" if relative else "")
    summary, across = comparison.summary(), "noise_energy"
    if any(row.length for row in comparison):
        across, several = "length", len({repr(row["noise_energy"]) for row in summary}) > 1
        for row in summary if several else ():
            row["experiment"] = f"{row['experiment']} at noise {row['noise_energy']:g}".strip()
    methods = list(dict.fromkeys((row["method"], row["experiment"]) for row in summary))
    names = [", ".join(map(as_label, filter(None, method))) for method in methods]
    places = sorted({row[across] for row in summary if not np.isnan(row[across])}) or [1.0]

    # A recorded experiment has no energy, and is drawn at all of them.
    medians = np.full((2, len(methods), len(places)), np.nan)
    for row in summary:
        values = (
            [row["cost_ratio"], row["bound_ratio"]]
            if relative
            else np.square([row["h2_norm"], row["h2_bound"]])
        )
        columns = np.equal(places, row[across]) | np.isnan(row[across])
        medians[:, methods.index((row["method"], row["experiment"])), columns] = np.reshape(values, (2, 1))
    costs, limits = np.where(np.isfinite(medians), medians, np.nan)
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
        lines = [
            ax.plot(places, cost, markersize=5, **style)[0] for cost, style in zip(costs, _styles(methods))
        ]
        for line, limit in zip(lines, limits if bounds else ()):
            ax.plot(places, limit, "--", color=line.get_color(), linewidth=1)
        ax.set_xscale(
            "log" if places[0] > 0 else "symlog", **({} if places[0] > 0 else {"linthresh": places[1]})
        )
        if across == "length":
            ax.set_xticks(places, list(map(str, places)))
            ax.set_xticks([], minor=True)
        ax.set(
            xlabel="rows of the log" if across == "length" else "noise energy",
            ylabel=label + (" (dashed: bound)" if bounds else ""),
        )
        size = "small" if len(lines) <= COLORS else "xx-small"
        ax.legend(
            lines,
            names,
            fontsize=size,
            loc="upper left",
            bbox_to_anchor=(1, 1),
            ncols=-(-len(lines) // LEGEND_ROWS),
        )
    drawn = np.append(costs, limits if bounds else [])
    if (drawn > 0).any():
        _readable_scale(ax, "x" if len(places) == 1 else "y", drawn[drawn > 0])
    ax.grid(alpha=0.3)
    return ax


def _styles(curves: list[tuple[str, str]]) -> Iterator[dict[str, str]]:
    """No two curves look alike. If they can, colours tell the methods apart and markers the experiments."""
    methods, experiments = (list(dict.fromkeys(column)) for column in zip(*curves))
    for number, (method, experiment) in enumerate(curves):
        if len(curves) > COLORS >= len(methods) and len(experiments) <= len(MARKERS):
            number = experiments.index(experiment) * COLORS + methods.index(method)
        yield {"color": f"C{number % COLORS}", "marker": MARKERS[number // COLORS % len(MARKERS)]}


def plot_convergence(result: Result, ax: Any = None) -> Any:
    """Plot the solver's estimate and its best bound against the rounds."""
    ax, rounds, offset = as_axes(ax), [], 0
    for before, entry in zip((None, *result.history), result.history):
        offset += before.number if before is not None and before.stage != entry.stage else 0
        rounds.append(offset + entry.number)
    bounds = np.array([np.nan if entry.bound is None else entry.bound for entry in result.history])
    ax.plot(rounds, [entry.estimate or np.nan for entry in result.history], color="0.6", label="estimate")
    ax.step(rounds, np.fmin.accumulate(bounds), where="post", linewidth=2, label="best bound")
    ax.set(xlabel="round", ylabel="H2 norm")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def plot_network(network: Network, ax: Any = None) -> Any:
    """Draw the coupling graph, with an arrow where the coupling runs one way."""
    from matplotlib.collections import LineCollection

    ax, graph = as_axes(ax), network.graph
    place = dict(zip(graph.neighbors, positions(graph)))
    arcs = [(j, i) for i, neighbors in graph.neighbors.items() for j in neighbors]
    ax.add_collection(LineCollection([[place[j], place[i]] for j, i in arcs], colors="0.7", linewidths=1))
    ax.scatter(*np.array(list(place.values())).T, s=np.clip(1500 / len(place), 2, 80), zorder=2)
    if len(place) <= MOST_LABELS:
        for name, point in place.items():
            ax.annotate(
                as_label(name),
                point,
                xytext=(4, 4),
                textcoords="offset points",
                fontsize=9 if len(place) < 12 else 6,
            )
        for j, i in arcs:
            if i not in graph.neighbors[j]:
                ax.annotate(
                    "", place[i], place[j], arrowprops={"arrowstyle": "-|>", "color": "0.5", "shrinkB": 6}
                )
    ax.margins(0.12)
    ax.set_aspect("equal", "datalim")
    ax.set_axis_off()
    return ax


def plot_gain(result: Result, ax: Any = None) -> Any:
    """Draw the entries of K that are in use, coloured by value."""
    ax, K = as_axes(ax), gain_matrix(result.offered_gains, result.states, result.inputs).tocoo()
    limit, size = np.abs(K.data).max(initial=1e-12), np.clip((230 / max(K.shape)) ** 2, 0.3, 900)
    style = {"marker": "s", "cmap": "coolwarm", "vmin": -limit, "vmax": limit, "linewidths": 0}
    ax.figure.colorbar(ax.scatter(K.col, K.row, s=size, c=K.data, **style), ax=ax, label="K in u = -K x")
    ax.set(
        xlabel="state", ylabel="input", xlim=(-0.5, K.shape[1] - 0.5), ylim=(max(K.shape[0], 1) - 0.5, -0.5)
    )
    if max(K.shape) <= 2 * MOST_CURVES:
        ax.set_xticks(range(K.shape[1]), map(as_label, result.states), rotation=30, ha="right")
        ax.set_yticks(range(K.shape[0]), map(as_label, result.inputs))
    return ax


def plot_response(plant: Plant | Network, gain: Any, ax: Any = None, *, steps: int = 60) -> Any:
    """Plot the closed loop's states after a unit impulse in the first disturbance.

    For a network, the plant is one near the centre of those that fit.
    """
    hidden = set()
    if isinstance(plant, Network):
        if isinstance(gain, Result):
            plant, gain = gain.fitted(plant), gain.offered_gains
        plant = best_fit(plant)
        hidden = {x for s in plant for x in s.states[len(s.stated.states) :]}
        plant = Plant.from_network(plant.with_models(s.central_model for s in plant))
    ax, loop = as_axes(ax), plant.loop_with(gain)
    A, B_d = loop.A, loop.B
    states = [B_d @ np.eye(B_d.shape[1], 1, -int(np.argmax(abs(B_d).sum(axis=0) > 0)))[:, 0]]
    for _ in range(as_count(steps, "steps")):
        states.append(np.clip(A @ states[-1], -1e100, 1e100))
    response, dt = np.array(states)[:, : len(plant.model.states)], plant.model.dt
    largest = np.argsort(-np.abs(response).max(axis=0), kind="stable")
    largest = largest[[plant.model.states[k] not in hidden for k in largest]][:MOST_CURVES]
    lines = ax.plot(np.arange(steps + 1) * (dt or 1), response[:, largest])
    ax.legend(lines, [as_label(plant.model.states[k]) for k in largest], fontsize="small", ncols=2)
    ax.set(xlabel="time" if dt else "step", ylabel="state")
    ax.grid(alpha=0.3)
    return ax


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
