"""The plants on which a controller is tried: draws from a posterior that keep to what the log shows."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from h2synth.controllers.filter_bank import Bank
from h2synth.core.arrays import Array
from h2synth.core.errors import InputError
from h2synth.identification.multiscale.frequency import GRID, FrequencyLoop
from h2synth.identification.multiscale.knowledge import (
    REFUTED,
    agreeing_signs,
    refutation,
    refuted_signs,
    stated_signs,
)
from h2synth.identification.multiscale.low_frequencies import least_shares
from h2synth.identification.multiscale.posterior import Posterior

if TYPE_CHECKING:
    from h2synth.identification.multiscale.models import ModelPart

# A design must hold on all of its draws, so those leave out the most extreme plants: this share by their gain
# at rest, and as many by their sharpest resonance. The test draws leave out none.
EXTREME_SHARE = 0.01
# If this share of the draws is stable with no control, the log is taken to show a stable plant.
STABLE_SHARE, MOST_AT_ONCE = 0.2, 5000
# So many draws tell that share to within 0.03.
FEWEST_JUDGED = 160
# If the ratio of two characteristic functions keeps a positive real part, they wind alike (Rouché). It may
# fall by this much on the grid, which leaves room for what lies between its points.
NEAR = 0.9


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
    is_stable = part.first_member.stable or bool(open_loop.stable(plants).mean() >= STABLE_SHARE)
    plants, roots = _kept(
        part, posterior, (plants, roots), wanted, open_loop.stable if is_stable else None, rng
    )
    if trimmed:
        shares = least_shares(plants, mean, bank, np.isin(part.signals, part.inputs))
        dropped = np.concatenate([np.argsort(own)[:extreme] for own in (shares, -open_loop.dips(plants))])
        plants, roots = (np.delete(own, dropped, axis=0) for own in (plants, roots))
    plants, roots = plants[:count], roots[:count]
    moved = is_stable and not open_loop.stable(mean[None])[0]
    return Drawn(plants.mean(axis=0) if moved else mean, plants, roots, is_stable)


def local_draws(part: "ModelPart", posterior: Posterior, count: int, rng: np.random.Generator) -> Drawn:
    """If the log shows that the subsystem is stable by itself, keep to such plants."""
    drawn, is_stable = (
        posterior.draw(max(count, FEWEST_JUDGED), rng),
        partial(stable_alone, part, posterior.bank),
    )
    settles = part.first_member.stable or is_stable(drawn[0][:FEWEST_JUDGED]).mean() >= STABLE_SHARE
    plants, roots = _kept(part, posterior, drawn, count, is_stable if settles else None, rng)
    return Drawn(posterior.mean, plants[:count], roots[:count])


def stable_alone(part: "ModelPart", bank: Bank, plants: Array) -> Array:
    """With one output, most plants are so near to their mean that they have as many unstable poles."""
    n, depth = len(part.outputs), bank.depth(False)
    filters = np.kron(bank.rows(depth), np.eye(n))
    own = plants.reshape(len(plants), n, bank.size, -1)[:, :, :depth, :n].reshape(len(plants), n, -1)

    def poles(rows: Array) -> Array:
        shared = np.broadcast_to(filters, (len(rows), *filters.shape))
        return np.linalg.eigvals(np.concatenate([shared, rows @ filters], axis=1))

    (typical,), near = poles(mean := own.mean(axis=0, keepdims=True)), np.zeros(len(own), bool)
    if n == 1:
        z = np.exp(
            1j * np.concatenate([GRID, np.angle(typical), np.angle(np.linalg.eigvals(filters[:, :-1]))])
        )
        levels = bank.response(z)[:, :depth].T / z
        near = ((own - mean)[:, 0] @ (levels / (1 - mean[0] @ levels)).real).max(axis=1) < NEAR
    stable = np.full(len(own), np.abs(typical).max() < 1)
    stable[~near] = np.abs(poles(own[~near])).max(axis=1) < 1
    return stable


def _kept(
    part: "ModelPart",
    posterior: Posterior,
    drawn: tuple[Array, Array],
    wanted: int,
    is_stable: Callable[[Array], Array] | None,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Draw on until so many plants have the stated signs, and are stable if that is asked."""

    def suit(plants: Array) -> Array:
        signed = np.asarray(agreeing_signs(part, posterior.bank, plants).all(axis=1))
        return signed & is_stable(plants) if is_stable else signed

    (plants, roots), kept = drawn, suit(drawn[0])
    while kept.sum() < wanted:
        if len(kept) * REFUTED > 2 * (kept.sum() + 2):
            raise InputError(
                "Hardly any plant that fits the log agrees with stable and the signs. Check them."
            )
        more = posterior.draw(
            min(math.ceil((wanted - kept.sum()) / (kept.mean() or 1e-9)), MOST_AT_ONCE), rng
        )
        kept = np.append(kept, suit(more[0]))
        plants, roots = map(np.vstack, zip((plants, roots), more))
    return plants[kept], roots[kept]


def contradiction(part: "ModelPart", posterior: Posterior, joint: bool) -> str:
    """Name the stated knowledge that one part's log refutes; empty if there is none."""
    signs, bank = stated_signs(part), posterior.bank
    if not (signs or part.first_member.stable):
        return ""
    plants, _ = posterior.draw(math.ceil(2 / REFUTED), np.random.default_rng(0))
    is_stable = (
        FrequencyLoop(part, bank, posterior.mean, None).stable if joint else partial(stable_alone, part, bank)
    )
    refuted = refuted_signs(part, bank, plants) if signs else []
    return refutation(refuted, part.first_member.stable and is_stable(plants).mean() < REFUTED)
