"""The LMIs that certify a given gain with a Lyapunov matrix coupled along the edges.

With v for the next state, V(x) = sum of x_i' P_i x_i + sum over edges of 2 x_i' C_ij x_j. Agent i
requires

    v_i' P_i v_i - x_i' P_i x_i + |y_i|^2 + sigma (|z_i|^2 - |p_i|^2) + its edges' terms < 0,

with its own dynamics for v_i and each neighbour's v_j left free. On the edge (i, j), agent i takes
the change of the cross term and subtracts a free form W_ij in (x_i, x_j, v_i, v_j), which j adds.
An input that acts across the edge is one more signal of W_ij, and is free for the agent that it acts on.
V is positive because [[D_ij, C_ij], [C_ij', D_ji]] > 0 and P_i exceeds the sum of its D_ij.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.linalg import psd_factor, spans
from h2synth.lmi.program import Inequality, Key, Part, Product, Variable, Weighted, congruence
from h2synth.model.uncertain.local import Enclosure, UncertainModel

# The first guess keeps this share of P_i for the edges, and charges this much for a free signal.
START_D = 0.1
START_W = 0.1
# W can grow for free along any row of the dynamics that is known and uncoupled.
SPREAD = 1.5


def edge_of(name: str, peer: str) -> tuple[str, str]:
    """Order an edge's ends. The first holds its cross term."""
    return (name, peer) if name < peer else (peer, name)


def variable_count(size: int, peer_sizes: Sequence[int]) -> int:
    """Return about how many variables an agent's part has."""
    return sum((size + other) * (2 * (size + other) + 1) + (size + other) ** 2 // 2 for other in peer_sizes)


def edge_certificate_part(
    name: str,
    model: UncertainModel,
    enclosed: Enclosure,
    K: Array,
    neighborhood: Sequence[str],
    P_start: Mapping[str, Array],
    ceiling: float,
    fingerprint: Callable[[], str],
    acting: Mapping[str, int],
    driven: Sequence[str],
) -> Part:
    """Write one agent's LMIs. ``P_start`` guesses the block of the agent, and then of each peer.

    ``acting`` counts the inputs of the neighbours that act on it, and its own act on ``driven``.
    """
    sizes = {member: len(P) for member, P in P_start.items()}
    n, total = sizes[name], sum(sizes.values())
    # Each agent orders (x, v) by member; its own v gives way to p, the output of the uncertainty.
    size = 2 * total + model.foreign
    *halves, foreign = np.split(np.eye(size), [total, 2 * total])
    x, v = ({j: half[span] for j, span in zip(sizes, spans(sizes.values()))} for half in halves)
    x_N = np.vstack([x[j] for j in neighborhood])
    signals, p = np.vstack([x_N, -K @ x_N, foreign]), v[name]
    received = {j: foreign[span] for j, span in zip(acting, spans(acting.values()))}
    v[name] = enclosed.center @ signals + psd_factor(enclosed.R) @ p
    y, z = model.output @ signals, enclosed.output @ signals

    P, sigma = ("P", name), ("sigma", name)
    variables: dict[Key, Variable] = {P: Variable("symmetric", P_start[name])}
    terms: list[Product | Weighted] = [congruence(P, x[name]), congruence(P, v[name], -1)]
    constant = -y.T @ y
    if model.channels:
        variables[sigma] = Variable("vector", np.ones(1), np.ones(1, bool))
        terms.append(Weighted(sigma, np.zeros(1, int), np.arange(size), (p.T @ p - z.T @ z)[None]))
    else:
        constant = constant + p.T @ p
    positive, edges, shared = [congruence(P, np.eye(n))], [], {}
    for peer in list(sizes)[1:]:
        i, j = edge_of(name, peer)
        W, C, D_i, D_j = ("W", i, j), ("C", i, j), ("D", i, j), ("D", j, i)
        u = {name: -K @ x_N if peer in driven else foreign[:0], peer: received.get(peer, foreign[:0])}
        crossing = [x[i], x[j], v[i], v[j], u[i], u[j]]
        # Each end is paid for the other's signals, which it can neither predict nor bound.
        paid = np.repeat([-START_W, START_W] * 3, list(map(len, crossing)))
        variables[W] = Variable("symmetric", np.diag(paid))
        variables[D_j] = Variable("symmetric", START_D * P_start[j], owner=j)
        terms.append(congruence(W, np.vstack(crossing), 1 if name == i else -1))
        positive.append(congruence(D_i if name == i else D_j, np.eye(n), -1))
        shared[peer] = (W, D_j)
        if name == i:
            variables[D_i] = Variable("symmetric", START_D * P_start[i])
            variables[C] = Variable("full", np.zeros((sizes[i], sizes[j])))
            terms += [Product(C, x[i].T, x[j]), Product(C, -v[i].T, v[j])]
            first, second = np.split(np.eye(sizes[i] + sizes[j]), [sizes[i]])
            block = congruence(D_i, first), congruence(D_j, second), Product(C, first.T, second)
            edges.append(Inequality(np.zeros((first.shape[1],) * 2), block))
        else:
            # Implied once the ends agree. Until then it keeps P positive.
            edges.append(Inequality(np.zeros((n, n)), (congruence(D_j, np.eye(n)),)))
    inequalities = Inequality(constant, tuple(terms)), Inequality(np.zeros((n, n)), tuple(positive)), *edges
    return Part(
        name, variables, {P: model.B_d @ model.B_d.T}, inequalities, shared, fingerprint, ceiling, SPREAD
    )
