"""The plants on which a controller is tried: draws from a posterior that keep to what the log shows."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from h2synth.core.arrays import Array
from h2synth.identification.multiscale.frequency import FrequencyLoop
from h2synth.identification.multiscale.low_frequencies import least_shares
from h2synth.identification.multiscale.posterior import Posterior

if TYPE_CHECKING:
    from h2synth.identification.multiscale.models import ModelPart

# A design must hold on all of its draws, so those leave out the most extreme plants: this share by their gain
# at rest, and as many by their sharpest resonance. The test draws leave out none.
EXTREME_SHARE = 0.01
# If this share of the draws is stable with no control, the log is taken to show a stable plant.
STABLE_SHARE = 0.2


class Drawn(NamedTuple):
    """The plant to design for is the posterior's ``mean``, or if only that is unstable, the draws'."""

    mean: Array
    draws: Array
    roots: Array
    is_stable: bool = False


def joint_draws(
    part: "ModelPart", posterior: Posterior, count: int, rng: np.random.Generator, trimmed: bool
) -> Drawn:
    bank, mean, extreme = posterior.bank, posterior.mean, math.ceil(EXTREME_SHARE * count)
    open_loop, wanted = FrequencyLoop(part, bank, mean, None), count + 2 * extreme
    plants, roots = posterior.draw(wanted, rng)
    kept = open_loop.stable(plants)
    if (is_stable := bool(kept.mean() >= STABLE_SHARE)) and not kept.all():
        while kept.sum() < wanted:
            more = posterior.draw(math.ceil((wanted - kept.sum()) / kept.mean()), rng)
            kept = np.append(kept, open_loop.stable(more[0]))
            plants, roots = map(np.vstack, zip((plants, roots), more))
        plants, roots = plants[kept], roots[kept]
    if trimmed:
        shares = least_shares(plants, mean, bank, np.isin(part.signals, part.inputs))
        dropped = np.concatenate([np.argsort(own)[:extreme] for own in (shares, -open_loop.dips(plants))])
        plants, roots = (np.delete(own, dropped, axis=0) for own in (plants, roots))
    plants, roots = plants[:count], roots[:count]
    moved = is_stable and not open_loop.stable(mean[None])[0]
    return Drawn(plants.mean(axis=0) if moved else mean, plants, roots, is_stable)


def local_draws(part: "ModelPart", posterior: Posterior, count: int, rng: np.random.Generator) -> Drawn:
    """If the log shows that the subsystem is stable by itself, keep to such plants."""
    drawn, roots = posterior.draw(math.ceil(count / STABLE_SHARE), rng)
    n, bank = len(part.outputs), posterior.bank
    depth = bank.depth(False)
    filters = np.kron(bank.rows(depth), np.eye(n))

    def is_stable(coefficients: Array) -> bool:
        own = coefficients.reshape(n, bank.size, -1)[:, :depth, :n].reshape(n, -1)
        return bool(np.abs(np.linalg.eigvals(np.vstack([filters, own @ filters]))).max() < 1)

    stable: Iterator[Array] = filter(is_stable, drawn)
    kept = [one for one, _ in zip(stable, range(count))]
    return Drawn(posterior.mean, np.array(kept) if len(kept) == count else drawn[:count], roots[:count])
