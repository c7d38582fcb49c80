"""Plots. Each takes ``ax``, returns the axes that it drew on, and never calls ``show``."""

from typing import Any

import numpy as np
import scipy

from h2synth.agents.graph import Graph
from h2synth.controllers.gains import gain_matrix
from h2synth.core.arrays import Array, as_count
from h2synth.core.markup import as_axes, as_label
from h2synth.design.results.result import Result
from h2synth.design.selection import best_fit
from h2synth.evaluation.plants.plant import Plant
from h2synth.model.network import Network

PIVOTS = 50
# Up to this size, the layout is refined on all pairs of nodes.
REFINED_NODES = 400
MOST_LABELS = 60
MOST_CURVES = 8


def positions(graph: Graph) -> Array:
    """Return coordinates whose distances follow the number of hops (multidimensional scaling)."""
    count, rng = len(graph), np.random.default_rng(0)
    pivots = np.arange(count) if count <= REFINED_NODES else rng.choice(count, PIVOTS, replace=False)
    hops = scipy.sparse.csgraph.shortest_path(graph.adjacency, unweighted=True, indices=pivots).T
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
