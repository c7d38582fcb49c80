"""Direct data-driven LQR, with regularisers."""

import numpy as np

import h2synth as h2
from h2synth.baselines.recorded import (
    NOT_EXCITING,
    Recorded,
    compressed,
    is_exciting,
    no_controller,
    require_number,
    solves,
)


class RegularizedLQR(h2.SynthesisMethod):
    r"""LQR on the closed loop X+ G, where [X; U] G = [I; K], with no model between the log and the gain.

    .. math::
       \min \; \text{cost} + \lambda \|\Pi G P\|_F + \rho \operatorname{tr}(G P G^\top)

    P is the state's covariance under unit noise, and Pi projects on the null space of [X; U].

    Parameters
    ----------
    projection : float, optional
        Lambda. By default Pi G is zero, as under any lambda that is large enough for the log's noise. With no
        ``robustness``, that is least squares with LQR.
    robustness : float
        Rho, which favours gains that the noise of the log moves little. Both depend on the log's units.

    References
    ----------
    Dörfler, Tesi and De Persis, "On the certainty-equivalence approach to direct data-driven LQR design".

    Examples
    --------
    >>> plant = h2.swing_plant([(1, 2)])
    >>> result = h2.RegularizedLQR().design(plant.experiment(0.01))
    >>> plant.h2_norm(result) < 1.01 * plant.optimal_h2_norm
    True
    """

    name = "regularized-lqr"
    needs_fit = False

    def __init__(self, projection: float | None = None, robustness: float = 0.1) -> None:
        require_number(0 if projection is None else projection, "projection", 0)
        require_number(robustness, "robustness", 0)
        self.projection, self.robustness = projection, robustness

    def _design(self, network: h2.Network) -> h2.Proposal:
        import cvxpy as cp

        log = Recorded(network, self.name, needs_states=True)
        past, after = log.windows()
        if not is_exciting(past):
            return no_controller(NOT_EXCITING)
        # An orthogonal change of G's rows keeps both norms, and frees the program from the log's length.
        n, rank = len(after), len(past)
        past, after = np.split(compressed(np.vstack([past, after])), [rank])
        size = np.linalg.norm(past, 2)
        Y, P = cp.Variable((past.shape[1], n)) / size, cp.Variable((n, n), symmetric=True)

        cost, constraints = (
            0,
            [past[:n] @ Y == P, cp.bmat([[P - np.eye(n), after @ Y], [(after @ Y).T, P]]) >> 0],
        )
        for rows in (log.weight @ past @ Y, np.sqrt(self.robustness) * Y):
            square = cp.Variable((rows.shape[0],) * 2, symmetric=True)
            cost += cp.trace(square)
            constraints.append(cp.bmat([[square, rows], [rows.T, P]]) >> 0)
        if past.shape[1] > rank and self.projection is None:
            constraints.append(Y[rank:] == 0)
        elif past.shape[1] > rank:
            cost += self.projection * cp.norm(Y[rank:], "fro")
        if not solves(cp.Problem(cp.Minimize(cost), constraints)):
            return no_controller("The solver found no gain that makes the log's closed loop stable.")
        return h2.Proposal(log.feedback(past[n:] @ Y.value @ np.linalg.inv(P.value)))
