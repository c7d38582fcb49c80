"""Units for a model's own states and inputs, from its regulator with no coupling."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.batches import in_batches
from h2synth.core.linalg import doubling, gramian, identity, nonzero, power_of_two, spectral_radius
from h2synth.model.uncertain.local import UncertainModel

# The local cost is summed over 2^10 steps, or to the end if that is finite and so many times as large.
DOUBLINGS, SLOW = 10, 16.0


def natural_units(model: UncertainModel) -> tuple[Array, ...]:
    """Return those of the states and of the inputs. They are powers of two, so scaling loses no digit."""
    return priced_units([(model, np.zeros(len(model.known) + model.inputs))])[0]


def priced_units(priced: Iterable[tuple[UncertainModel, Array]]) -> list[tuple[Array, ...]]:
    """Do so for several models, each with further weights for what its states and inputs cost others."""
    calls = []
    for model, prices in priced:
        n, nominal, inputs = len(model.known), model.nominal, model.own_inputs
        A, B = nominal[:, :n], nominal[:, inputs]
        size = _typical_size(A, B, model) if model.state_size is None else model.state_size
        calls.append((A, B, model.output[:, :n], model.output[:, inputs], size, prices[:n], prices[n:]))
    return in_batches(_units, calls)


def _units(
    A: Array, B: Array, C: Array, D: Array, size: Array, price: Array, input_price: Array
) -> Iterable[tuple[Array, ...]]:
    one = identity(A.shape[1])
    A, B, C = A * size[:, None] / size[..., None], B / size[..., None], C * size[:, None]
    Q = C.mT @ C + one * (price * size**2)[:, None]
    effort, reach = np.sum(D**2, axis=1) + input_price, np.sum(B**2, axis=1)
    # With no weight on the states, steering them by their usual size is what costs.
    steering = nonzero(np.max(effort / nonzero(reach) * (reach > 0), axis=1, initial=0.0))
    Q += one * (steering * ~Q.any(axis=(1, 2)))[:, None, None]
    largest = Q.max(axis=(1, 2))[:, None]
    G = B / nonzero(np.maximum(effort, 1e-6 * largest * reach))[:, None] @ B.mT
    weight, settled = _settled_costs(A, G, Q)
    for k in np.flatnonzero(~settled):
        weight[k] = _slow_cost(A[k], G[k], Q[k]).diagonal()
    heaviest = weight.max(axis=1, keepdims=True)
    counts = (weight > 1e-10 * heaviest) | (Q.diagonal(0, 1, 2) > 1e-10 * largest)
    weight = np.where(counts, weight, heaviest)
    input_weight = nonzero(effort + np.sum(B**2 * weight[..., None], axis=1))
    return zip(power_of_two(size / np.sqrt(weight)), power_of_two(input_weight**-0.5))


def _settled_costs(A: Array, G: Array, H: Array) -> tuple[Array, Array]:
    """Take ``doubling``'s steps on stacks. Return the costs' diagonals, and which of them have settled."""
    n, settled = A.shape[1], np.zeros(len(A), bool)
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        for _ in range(DOUBLINGS):
            solved = np.linalg.solve(identity(n) + G @ H, np.concatenate([A, G], 2))
            increase = A.mT @ (H @ solved[..., :n])
            A, G, H = A @ solved[..., :n], G + A @ solved[..., n:] @ A.mT, H + increase
            left = 1e-12 * H.diagonal(0, 1, 2) - np.abs(increase.diagonal(0, 1, 2))
            if (settled := ((left >= 0) & (left < np.inf)).all(axis=1)).all():
                break
    return H.diagonal(0, 1, 2).copy(), settled


def _slow_cost(A: Array, G: Array, Q: Array) -> Array:
    P, (whole, finite) = doubling(A, G, Q, DOUBLINGS)[0], doubling(A, G, Q, 40)
    if finite and whole.max() > SLOW * P.max():
        return whole
    if P.max() < 1e12 * Q.max():
        return P
    # The subsystem cannot hold itself; discount its growth.
    return doubling(A / max(1.05 * spectral_radius(A), 1.0), G, Q, DOUBLINGS)[0]


def _typical_size(A: Array, B: Array, model: UncertainModel) -> Array:
    damped = A / max(1.1 * spectral_radius(A), 1.0)
    size = np.zeros(len(A))
    for source in (model.B_d, B):
        covariance = gramian(damped, source @ source.T)
        size = size if covariance is None else np.where(size > 0, size, np.sqrt(np.abs(np.diag(covariance))))
    return nonzero(size)
