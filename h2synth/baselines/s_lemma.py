"""H2 design by the matrix S-lemma."""

from typing import Any

import numpy as np

import h2synth as h2
from h2synth.baselines.recorded import NOT_EXCITING, Recorded, is_exciting, no_controller, solves


class SLemma(h2.SynthesisMethod):
    r"""One gain and one Lyapunov matrix for all (A, B) whose noise on the log is within a bound.

    .. math::
       (X^+ - A X - B U)(X^+ - A X - B U)^\top \preceq \Phi

    The bound adds up the subsystems' noise sets. For a confidence set, it is the energy that Gaussian noise
    like the residuals stays below with that probability. The paper's bound on the norm is the ``claim``.

    References
    ----------
    van Waarde, Camlibel and Mesbahi, "From noisy data to feedback controllers: non-conservative design via a
    matrix S-lemma", arXiv:2006.00870.

    Examples
    --------
    >>> plant = h2.swing_plant([(1, 2)])
    >>> result = h2.SLemma().design(plant.experiment(0.01))
    >>> plant.h2_norm(result) < result.claim
    True
    """

    name = "s-lemma"
    needs_fit = False

    def _design(self, network: h2.Network) -> h2.Proposal:
        import cvxpy as cp

        log = Recorded(network, self.name, needs_states=True)
        (past, after), B_d = log.windows(), log.network.B_d
        if not is_exciting(past):
            return no_controller(NOT_EXCITING)
        # Completing the square about least squares gives the paper's LMI, in a form that is well scaled.
        model = np.linalg.lstsq(past.T, after.T)[0].T
        errors = after - model @ past
        slack = _noise_bound(log.network, errors, len(past)) - errors @ errors.T
        spread = np.linalg.inv(np.linalg.cholesky(past @ past.T))
        size = np.linalg.norm(slack, 2) or 1.0

        (n, columns), costs = model.shape, len(log.weight)
        Y, L, alpha = cp.Variable((n, n), symmetric=True), cp.Variable((columns - n, n)), cp.Variable()
        Z, G = cp.Variable((B_d.shape[1],) * 2, symmetric=True), cp.vstack([Y, L])
        side = cp.vstack([model @ G, np.sqrt(size) * spread @ G, log.weight @ G])
        ends = np.split(np.eye(n + columns + costs), [n, n + columns])
        blocks = Y - alpha * slack / size, alpha * np.eye(columns), np.eye(costs)
        corner = sum(end.T @ block @ end for end, block in zip(ends, blocks))
        # The margin keeps the inequality strict, so that the claim outlives the solver's tolerance.
        strict = cp.bmat([[corner, side], [side.T, (1 - 1e-6) * Y]]) >> 0
        problem = cp.Problem(cp.Minimize(cp.trace(Z)), [strict, cp.bmat([[Z, B_d.T], [B_d, Y]]) >> 0])
        if not solves(problem):
            return no_controller("The solver found no gain that suits all plants within the noise bound.")
        return h2.Proposal(log.feedback(L.value @ np.linalg.inv(Y.value)), claim=np.sqrt(problem.value))


def _noise_bound(network: h2.Network, errors: Any, regressors: int) -> Any:
    (n, steps), sets = errors.shape, [s.noise for s in network]
    if not all(isinstance(one, h2.UncertaintySet) for one in sets):
        risk = 1 - max(getattr(one, "probability", 0.99) for one in sets)
        largest = np.sqrt(steps) + np.sqrt(n) + np.sqrt(-2 * np.log(risk))
        return largest**2 * errors @ errors.T / max(steps - regressors, 1)
    energy = sum(s.recorded_noise.largest_norm((s.B_d.shape[1], steps)) ** 2 for s in network)
    return energy * network.B_d @ network.B_d.T
