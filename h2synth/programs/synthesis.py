"""The LMIs of the paper's Theorem 1, for one agent.

With no neighbours they are the centralized LMIs, and with no uncertainty the textbook ones.
Here, as in the paper, u = K x with K = Y E^-1. Two simplifications lose nothing: F equals S, and
the coupling constraint is an equality, so that an agent's own block of S is minus the sum of its
followers' blocks. That sum runs over the followers, where the paper has the neighbours.

Where the input u_j acts on subsystem i, it is one more signal on that arc, at the price T_ij^-1:
a column of i's LMI, and a row of j's as if it were a performance output.
"""

from collections.abc import Callable, Mapping, Sequence

import attrs
import numpy as np

from h2synth._arrays import Array
from h2synth._linalg import block_diagonal, inverse_factor, nonzero, psd_factor, spans, symmetrize
from h2synth.errors import CertificateError
from h2synth.programs.program import Inequality, Key, Part, Product, Values, Variable, Weighted, congruence
from h2synth.programs.scaling import one_step_gain
from h2synth.uncertain_models.channel import Channel
from h2synth.uncertain_models.local import UncertainModel

# The first guess, in units where the agent's uncoupled regulator has E near I.
START_E = 0.1
START_S = 0.03
START_T = 1.0
SMALLEST_Z = 0.01


def synthesis_part(
    name: str,
    model: UncertainModel,
    neighbors: Mapping[str, int],
    followers: Sequence[str],
    fingerprint: Callable[[], str] | None = None,
    acting: Mapping[str, int] | None = None,
    driven: Sequence[str] = (),
) -> Part:
    """Write one agent's LMIs, given the number of states of each of its neighbours.

    ``acting`` counts the inputs of the neighbours that act on it, and its own act on ``driven``.
    """
    starts = list(map(_first_weights, model.channels))
    acting, model = acting or {}, attrs.evolve(model, channels=tuple(map(_lifted, model.channels)))
    n, m = len(model.known), model.inputs
    sizes = {name: n, **neighbors}
    E = {j: ("E", j) for j in sizes}
    Y, Phi = ("Y", name), ("Phi", name)
    S_own = {j: ("S", name, j) for j in neighbors}
    S_followers = {j: ("S", j, name) for j in followers}

    T_own: dict[str, Key] = {j: ("T", name, j) for j in acting}
    T_followers = {j: ("T", j, name) for j in driven}

    # The stability LMI, negated so that it reads "> 0". Its block rows are (x+, z, x_N, u_j, y, u).
    *heads, x_rows, foreign_rows, y_rows, u_rows = spans(
        [
            n,
            *(len(c.output) for c in model.channels),
            model.states,
            model.foreign,
            len(model.output),
            m * len(driven),
        ]
    )
    pick = np.eye(u_rows.stop)
    block = dict(zip(sizes, (pick[x_rows][span] for span in spans(sizes.values()))))
    # [[A', B'], [C_z, D_z], [0, 0], [C_y, D_y], [0, I]], which multiplies [E_N; Y] and T.
    width = model.known.shape[1]
    idle, sent = np.zeros((model.states + model.foreign, width)), np.eye(width)[model.own_inputs]
    system = np.vstack(
        [model.nominal, *(c.output for c in model.channels), idle, model.output, *[sent] * len(driven)]
    )
    # Y is counted from a nominal gain, so that E_N and Y do not have to cancel in floating point.
    system[:, : model.states] -= system[:, model.own_inputs] @ _nominal_gain(model)
    terms: list[Product | Weighted] = [
        congruence(E[name], pick[:n]),
        congruence(E[name], block[name]),
        *(Product(E[j], -system[:, columns], block[j]) for j, columns in zip(sizes, spans(sizes.values()))),
        *([Product(Y, -system[:, model.own_inputs], pick[x_rows])] if m else []),
        *(congruence(key, block[j]) for j, key in S_own.items()),
        *(congruence(key, block[name], -1) for key in S_followers.values()),
    ]
    for key, span in zip(T_own.values(), spans(acting.values())):
        rows, effect = pick[foreign_rows][span], system[:, model.own_inputs.stop :][:, span]
        terms += [congruence(key, rows), Product(key, -effect, rows)]
    terms += [
        congruence(key, pick[u_rows][span])
        for key, span in zip(T_followers.values(), spans([m] * len(driven)))
    ]
    variables: dict[Key, Variable] = {
        E[j]: Variable("symmetric", START_E * np.eye(sizes[j]), owner=j) for j in sizes
    }
    cones = []
    for number, (channel, z_rows) in enumerate(zip(model.channels, heads[1:])):
        key = weight_key(name, number)
        variables[key] = Variable("vector", starts[number], channel.weights.nonnegative)
        rows = np.concatenate([channel.rows, np.arange(z_rows.start, z_rows.stop)])
        terms.append(Weighted(key, np.arange(len(channel.weights)), rows, -channel.basis))
        # Each cone's own inequality gets a unit diagonal at the start, or the slack would swamp a small one.
        cone = attrs.evolve(channel.weights, interior=variables[key].start)
        for entries, matrices in cone.in_units(np.ones(len(cone))).constraints:
            cones.append(
                Inequality(0 * matrices[0], (Weighted(key, entries, np.arange(len(matrices[0])), matrices),))
            )
    stability = Inequality(pick[y_rows].T @ pick[y_rows], tuple(terms))

    # [[Phi, B_d'], [B_d, E]] > 0, with the size of B_d moved into the cost.
    B_d, weight = disturbance_direction(model)
    d = B_d.shape[1]
    pick = np.eye(d + n)
    constant = np.block([[np.zeros((d, d)), B_d.T], [B_d, np.zeros((n, n))]])
    performance = Inequality(constant, (congruence(Phi, pick[:d]), congruence(E[name], pick[d:])))

    variables[Phi] = Variable("symmetric", 2 / START_E * np.eye(d))
    variables |= {Y: Variable("full", np.zeros((m, model.states)))} if m else {}
    variables |= {key: Variable("symmetric", START_S * np.eye(sizes[j])) for j, key in S_own.items()}
    variables |= {key: Variable("symmetric", START_S * np.eye(n)) for key in S_followers.values()}
    shared: dict[str, set[Key]] = {j: set() for j in (*neighbors, *followers)}
    for j, key in S_own.items():
        shared[j] |= {E[j], key}
    for j, key in S_followers.items():
        shared[j] |= {E[name], key}
    for j, key in (*T_own.items(), *T_followers.items()):
        variables[key] = Variable("symmetric", START_T * np.eye(acting[j] if key[1] == name else m))
        shared[j].add(key)
    agreed = {j: tuple(sorted(keys)) for j, keys in shared.items()}
    return Part(
        name, variables, {Phi: weight * np.eye(d)}, (stability, performance, *cones), agreed, fingerprint
    )


def weight_key(name: str, channel: int) -> Key:
    return "weights", name, str(channel)


def disturbance_direction(model: UncertainModel) -> tuple[Array, float]:
    """Split B_d into a matrix with entries up to 1 and a squared size."""
    B_d = model.B_d if model.B_d.shape[1] <= len(model.B_d) else psd_factor(model.B_d @ model.B_d.T)
    size = float(np.abs(B_d).max())
    return B_d / (size or 1.0), size**2


def _lifted(channel: Channel) -> Channel:
    """Scale z up where its block would start out so small that any margin or slack would swamp it."""
    n = len(channel.rows)
    values, vectors = np.linalg.eigh(-np.tensordot(_first_weights(channel), channel.basis, 1)[n:, n:])
    if not 0 < values[0] < SMALLEST_Z * SMALLEST_Z:
        return channel
    W = np.sqrt(np.maximum(SMALLEST_Z / values, 1))[:, None] * vectors.T
    T = block_diagonal([np.eye(n), W])
    return attrs.evolve(channel, output=W @ channel.output, basis=symmetrize(T @ channel.basis @ T.T))


def _first_weights(channel: Channel) -> Array:
    """Give each summand a fair share, however little it knows, but leave room below E."""
    weights, n = channel.weights.interior.copy(), len(channel.rows)
    labels = np.unique(channel.summand)
    for label in labels:
        own = channel.summand == label
        Pi = np.abs(np.tensordot(weights[own], channel.basis[own], 1))
        weights[own] /= nonzero(np.maximum(Pi[:n, :n].max() * 4 * len(labels) / START_E, Pi.max()))
    return weights


def lyapunov_matrix(E: Array) -> Array:
    """Return P = E^-1."""
    W = inverse_factor(symmetrize(E))
    if W is None:
        raise CertificateError("a Lyapunov matrix is not positive definite")
    return W.T @ W


def channel_weights(name: str, model: UncertainModel, values: Values) -> list[Array]:
    return [values[weight_key(name, number)] for number in range(len(model.channels))]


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
        # The neighbours' inputs do their worst, at their price.
        stacked, foreign = np.hsplit(stacked, [model.own_inputs.stop])
        room = inverse_factor(np.eye(len(stacked)) - foreign @ block_diagonal(T_own) @ foreign.T)
        if room is None:
            raise CertificateError("a neighbour's input costs more than its price")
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
    values |= {("Y", name): (_nominal_gain(model) - K) @ E} if model.inputs else {}
    return values | {weight_key(name, number): w for number, w in enumerate(weights)}


def _nominal_gain(model: UncertainModel) -> Array:
    stacked = [model.nominal, *(channel.output for channel in model.channels), model.output]
    return one_step_gain(np.vstack(stacked)[:, : model.own_inputs.stop], model.states)
