"""Plots of a plant model. Each takes ``ax``, returns the axes that it drew on, and never calls ``show``."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from h2synth.core.arrays import Array, as_count
from h2synth.core.errors import InputError, require_among, require_type
from h2synth.core.markup import as_axes, as_label
from h2synth.identification.linear_plant import LinearPlant
from h2synth.identification.plant_model import BAND, FREQUENCIES, PlantModel

MOST_CURVES, LAGS = 6, 40
# White noise's autocorrelation stays within so many standard errors at 99% of the lags.
WHITE = 2.58


def plot_bode(
    model: PlantModel, ax: Any = None, *, input: str | None = None, output: str | None = None
) -> Any:
    """Plot the frequency responses on a pair of axes, with bands that hold nine plants in ten.

    Unless an ``input`` or an ``output`` is named, the six strongest are shown.
    """
    ax, frequencies = as_axes(ax, 2), FREQUENCIES / (model.setting.dt or 1)
    for label, own in _channels(model, input, output, lambda plant: plant.response(np.exp(1j * FREQUENCIES))):
        _band(ax[0], frequencies, np.abs(own), label)
        _band(
            ax[1], frequencies, np.degrees(np.unwrap(np.angle(own[0])) + np.angle(own * own[0].conj())), label
        )
    ax[0].set(xscale="log", yscale="log", ylabel="magnitude")
    ax[1].set(
        xscale="log",
        xlabel=f"radians per {'unit of time' if model.setting.dt else 'step'}",
        ylabel="phase, degrees",
    )
    ax[0].legend(fontsize="small", ncols=2)
    return ax


def plot_step(
    model: PlantModel,
    ax: Any = None,
    *,
    input: str | None = None,
    output: str | None = None,
    steps: int = 100,
) -> Any:
    """Plot the responses to a unit step, chosen and banded as in :func:`plot_bode`."""

    def response(plant: LinearPlant) -> Array:
        x, outputs = 0 * plant.B, []
        for _ in range(as_count(steps, "steps") + 1):
            outputs.append(plant.C @ x + plant.D)
            x = np.clip(plant.A @ x + plant.B, -1e100, 1e100)
        return np.array(outputs)

    ax = as_axes(ax)
    for label, own in _channels(model, input, output, response):
        _band(ax, np.arange(steps + 1) * (model.setting.dt or 1), own, label)
    ax.set(xlabel="time" if model.setting.dt else "step", ylabel="change of the output")
    ax.legend(fontsize="small", ncols=2)
    return ax


def plot_residuals(model: PlantModel, ax: Any = None, *, data: Any = None) -> Any:
    """Plot the one-step prediction errors and their autocorrelation on a pair of axes, for the least white.

    The errors of a good model are white, so that nearly all correlations lie within the grey band.
    """
    require_type(model, PlantModel, "model")
    ax, residuals, correlations = as_axes(ax, 2), model.residuals(data), {}
    for name, errors in residuals.items():
        e = np.nan_to_num(errors - np.nanmean(errors))
        correlations[name] = np.array([e[lag:] @ e[:-lag] for lag in range(1, LAGS + 1)]) / (e @ e or 1.0)
    for name in sorted(residuals, key=lambda name: -np.sum(correlations[name] ** 2))[:MOST_CURVES]:
        ax[0].plot(residuals[name], linewidth=0.5, alpha=0.7, label=as_label(name))
        ax[1].plot(range(1, LAGS + 1), correlations[name], ".-", linewidth=0.7)
    ax[1].axhspan(*np.array([-WHITE, WHITE]) / np.sqrt(np.isfinite(errors).sum()), color="0.9", zorder=0)
    ax[0].set(xlabel="step", ylabel="prediction error")
    ax[1].set(xlabel="lag, steps", ylabel="autocorrelation")
    ax[0].legend(fontsize="small", ncols=3)
    return ax


def _channels(
    model: PlantModel, u: str | None, y: str | None, response: Callable[[LinearPlant], Array]
) -> Iterator[tuple[str, Array]]:
    """Yield the strongest pairs' labels and responses, (plant, point), with the nominal plant first."""
    require_type(model, PlantModel, "model")
    found, sizes = list[Any](), model.setting.sizes
    for own in list(model.local_models.values() or [model]):
        plant, inputs = own.plant, [x for x in own.logged_inputs if u in (None, x)]
        if inputs and y in (None, *plant.outputs) and len(found) < MOST_CURVES**2:
            stack = np.array(list(map(response, (plant, *own.band_plants))))
            pairs = ((x, z, k) for x in inputs for k, z in enumerate(plant.outputs) if y in (None, z))
            found += [(x, z, stack[:, :, k, plant.inputs.index(x)]) for x, z, k in pairs]
    if not found:
        require_among(u or y or "", [*sizes] or model.plant.inputs, f"The model has no signal {u or y!r}.")
        raise InputError(f"The model has no response from {u or 'any input'!r} to {y or 'any output'!r}.")
    found.sort(key=lambda one: -np.abs(one[2][0]).mean() * sizes.get(one[0], 1.0) / sizes.get(one[1], 1.0))
    return ((f"{as_label(x)} to {as_label(z)}", stack) for x, z, stack in found[:MOST_CURVES])


def _band(ax: Any, points: Array, stack: Array, label: str) -> None:
    (line,) = ax.plot(points, stack[0], label=label)
    ax.fill_between(
        points, *np.quantile(stack[1:], BAND, axis=0), color=line.get_color(), alpha=0.25, linewidth=0
    )
    ax.grid(alpha=0.3)
