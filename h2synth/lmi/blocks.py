"""The LMIs of the paper's Theorem 1, block by block as in docs/mathematics.md.

They are written once for all agents of equal shape. Each matrix here is a stack with one for each agent,
and a block-diagonal variable counts as one, until an agent puts its own variables in its place.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from h2synth.core.arrays import Array
from h2synth.lmi.expressions import Expression, positive_definite
from h2synth.lmi.program import Inequality, Key, Product

# For each variable here, an agent's own ones with their places on its diagonal. Those at one place add up.
Places = Mapping[str, Sequence[tuple[Key, slice]]]
# A stack of inequalities, and one agent's place in it.
Written = tuple[Inequality, int]


def stability_lmi(
    dynamics: Array, uncertain: Array, output: Array, K: Array, noise: Array, sent: Array
) -> list[Written]:
    """Write the main LMI, less the multiplier Pi.

    The first three give x+, z and y from (x_N, u, u_j). Y is counted from the gain u = -K x_N, ``noise`` is
    beta B_d B_d', and ``sent`` repeats u for each follower on which it acts.
    """
    (agents, m, states), n = K.shape, dynamics.shape[1]
    (A, B, B_j), (C_z, D_z, D_zj), (C_y, D_y, D_yj) = (
        np.split(rows, [states, states + m], axis=2) for rows in (dynamics, uncertain, output)
    )
    sizes = {
        "E": n,
        "E_N": states,
        "S_in": states,
        "S_out": states,
        "T_in": B_j.shape[2],
        "T_out": len(sent[0]),
    }
    E, E_N, S_in, S_out, T_in, T_out = (Expression.of_variable((k,), agents, s, s) for k, s in sizes.items())
    Y = Expression.of_variable(("Y",), agents, m, states) - K @ E_N
    own = np.diag(1.0 * (np.arange(states) < n))
    E_x, E_S = E - Expression(noise), own @ E_N - S_out + S_in
    zero, one = np.zeros((C_z.shape[1],) * 2), np.eye(C_y.shape[1])
    # fmt: off
    lmi = positive_definite([
        # x+  z     x_N                      u_j           y                          u
        [E_x, 0,    -(A @ E_N + B @ Y),      -B_j @ T_in,  0,                         0],
        [..., zero, -(C_z @ E_N + D_z @ Y),  -D_zj @ T_in, 0,                         0],
        [..., ...,  E_S,                     0,            -(C_y @ E_N + D_y @ Y).T,  -(sent @ Y).T],
        [..., ...,  ...,                     T_in,         -(D_yj @ T_in).T,          0],
        [..., ...,  ...,                     ...,          one,                       0],
        [..., ...,  ...,                     ...,          ...,                       T_out],
    ])
    # fmt: on
    return [(lmi, place) for place in range(agents)]


def performance_lmi(B_d: Array) -> list[Written]:
    agents, n, channels = B_d.shape
    Phi, E = (
        Expression.of_variable(("Phi",), agents, channels, channels),
        Expression.of_variable(("E",), agents, n, n),
    )
    lmi = positive_definite([[Phi, Expression(B_d).T], [..., E]])
    return [(lmi, place) for place in range(agents)]


def in_own_variables(written: Written, places: Places) -> Inequality:
    (lmi, agent), terms = written, []
    for term in lmi.terms:
        assert isinstance(term, Product)
        left = term.left[agent]
        terms += [Product(key, left[:, k], term.right[k]) for key, k in places[term.key[0]]]
    return Inequality(lmi.constant[agent], tuple(terms))
