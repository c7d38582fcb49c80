"""From the variables of Theorem 1 to a gain and a Lyapunov matrix, and back."""

from collections.abc import Sequence

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.errors import CertificateError
from h2synth.core.linalg import block_diagonal, inverse_factor, nonzero, psd_factor, symmetrize
from h2synth.lmi.program import Key, Values
from h2synth.lmi.scaling import one_step_gain
from h2synth.lmi.synthesis import AgentProgram, disturbance_direction, nominal_gain, weight_key
from h2synth.model.uncertain.local import UncertainModel


def lyapunov_matrix(E: Array) -> Array:
    """Return P = E^-1."""
    W = inverse_factor(symmetrize(E))
    if W is None:
        raise CertificateError("a Lyapunov matrix is not positive definite")
    return W.T @ W


def channel_weights(name: str, model: UncertainModel, values: Values, prefix: str = "") -> list[Array]:
    return [values[weight_key(name, number, prefix)] for number in range(len(model.channels))]


def best_gain(
    model: UncertainModel,
    E: Array,
    weights: Sequence[Array],
    T_own: Sequence[Array] = (),
    T_followers: Sequence[Array] = (),
) -> Array:
    """Return the gain (u = -K x) that is best in the matrix order for this E and multiplier.

    Many gains reach the optimal bound. Taking this one makes all solvers agree.
    """
    enclosed = model.enclosed(weights)
    if enclosed is None:
        raise CertificateError("a multiplier does not bound the uncertainty")
    W = inverse_factor(symmetrize(E) - enclosed.R)
    if W is None:
        raise CertificateError("E does not exceed the multiplier")
    sent = [
        psd_factor(lyapunov_matrix(T)).T @ np.eye(model.known.shape[1])[model.own_inputs] for T in T_followers
    ]
    stacked = np.vstack([W @ enclosed.center, enclosed.output, model.output, *sent])
    if T_own:
        # The neighbours' inputs do their worst, within their supply.
        stacked, foreign = np.hsplit(stacked, [model.own_inputs.stop])
        room = inverse_factor(np.eye(len(stacked)) - foreign @ block_diagonal(T_own) @ foreign.T)
        if room is None:
            raise CertificateError("a neighbour's input outweighs its supply")
        stacked = room @ stacked
    return one_step_gain(stacked, model.states)


def centralized_values(
    name: str, model: UncertainModel, P: Array, K: Array, weights: Sequence[Array]
) -> dict[Key, Array]:
    """Return the variables of a part with no neighbours that stand for P, u = -K x and the weights."""
    E, B_d = lyapunov_matrix(P), disturbance_direction(model)[0]
    Phi = B_d.T @ P @ B_d
    Phi = Phi + 1e-9 * np.diag(nonzero(np.diag(Phi)))
    values = {("E", name): E, ("Phi", name): symmetrize(Phi)}
    values |= {("Y", name): (nominal_gain(model) - K) @ E} if model.inputs else {}
    return values | {weight_key(name, number): w for number, w in enumerate(weights)}


def own_gain(program: AgentProgram, values: Values) -> Array:
    """Return the gain (u = -K x) of Y itself, which obeys whatever was asked of Y."""
    return -program.Y.at(values) @ lyapunov_matrix(program.E_N.at(values))
