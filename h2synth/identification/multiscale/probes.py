"""The noises with which the agents simulate their models. Each agent makes its own, with no message.

Noises that are shared are simulated by sums of stretches of the log's own residuals. All agents take the same
stretches with the same signs, so the sums keep the correlation between subsystems, at every lag in a stretch.
"""

import functools
import zlib
from typing import NamedTuple

import numpy as np
from scipy import linalg

from h2synth.core.arrays import Array
from h2synth.core.immutable import remembered
from h2synth.identification.disturbances import innovations
from h2synth.identification.multiscale.models import ModelPart, MultiscaleModel
from h2synth.identification.multiscale.posterior import Posterior

PROBES, SHARED_PROBES = 32, 64
# Longer stretches changed the expected cost of sunny rooms by 1%. The sums are also at most half as many as
# the samples, so that no neighbour can solve its messages for those.
LONGEST_STRETCH = 32


class Probes(NamedTuple):
    """For each agent, (step, channel, probe): its outputs' noises, its disturbances', and its loads."""

    independent: list[Array]
    # None unless the logs show shared noise. They are then made of so many stretches.
    shared: list[Array] | None = None
    stretches: int = 0


@remembered
def probes_of(model: MultiscaleModel) -> Probes:
    impulses = [_impulses(model, part, SHARED_PROBES) for part in model.parts]
    independent = [_impulses(model, part, PROBES)[None] for part in model.parts]
    if model.fitting.correlation.factor == 1:
        return Probes(independent)
    samples = int(model.total(np.array([[len(steps)] for steps, _ in model.innovations]))[0] / model.count)
    length = min(max(samples // (2 * SHARED_PROBES), 1), LONGEST_STRETCH)
    shared = []
    for part, own, (steps, errors), loads in zip(
        model.parts, model.posteriors(), model.innovations, impulses
    ):
        sums = _sums(_noises(part, own, steps, errors), steps, length, min(samples // 2, SHARED_PROBES))
        shared.append(
            np.hstack([sums, np.pad(loads[None, sums.shape[1] :], ((0, length - 1), (0, 0), (0, 0)))])
        )
    return Probes(independent, shared, samples // length)


def _impulses(model: MultiscaleModel, part: ModelPart, count: int) -> Array:
    """Each channel takes a row of a Hadamard matrix, so that nearby ones are orthogonal."""
    s, p = part.first_member, len(part.outputs)
    own = model.network.graph.position[s.name] * (p + len(s.load)) + 1 + np.arange(p + len(s.load))
    weather = [zlib.crc32(w.encode("utf-8", "replace")) for w in s.disturbances]
    return _hadamard(count)[np.array([*own[:p], *weather, *own[p:]]) % count]


def _noises(part: ModelPart, own: Posterior, steps: Array, errors: Array) -> Array:
    """The draws cover the coefficients' errors, which must not count again as noise."""
    weather = (
        innovations(part.log.log, part.signals.index(w), one)[steps] for w, one in part.disturbances.items()
    )
    return np.vstack([np.linalg.solve(own.root, errors) / own.inflation**0.5, *weather])


def _sums(noises: Array, steps: Array, length: int, distinct: int) -> Array:
    count = steps[-1] // length + 1
    series = np.zeros((len(noises), count * length))
    series[:, steps] = noises / len(steps) ** 0.5
    signs = _hadamard(SHARED_PROBES)[np.arange(count) % SHARED_PROBES][:, np.arange(SHARED_PROBES) % distinct]
    signs = signs * np.sign(np.random.default_rng(0).normal(size=(count, 1)))
    return series.reshape(len(noises), count, length).transpose(2, 0, 1) @ signs


_hadamard = functools.cache(lambda count: linalg.hadamard(count, float))
