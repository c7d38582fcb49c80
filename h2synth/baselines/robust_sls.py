"""Robust system-level synthesis about a least-squares model."""

from typing import Any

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

RESAMPLES, SEARCH_STEPS, GOLDEN = 500, 12, (np.sqrt(5) - 1) / 2


class RobustSLS(h2.SynthesisMethod):
    r"""The least worst-case cost over balls about the estimates of A and B, by the paper's static relaxation.

    .. math::
       \min_\gamma \frac{\|[C \; D] \Phi\|_2}{1 - \gamma}, \qquad \sqrt 2 \,
       \|[\epsilon_A \Phi_x; \epsilon_B \Phi_u]\|_\infty \le \gamma

    That least value, times the norm of B_d, is the ``claim``.

    Parameters
    ----------
    errors : (float, float), optional
        The radii for A and B. By default they come from a bootstrap, which keeps the log's regressors.
    probability : float
        The share of the bootstrap's errors that each radius covers.

    References
    ----------
    Dean, Mania, Matni, Recht and Tu, "On the sample complexity of the linear quadratic regulator".

    Examples
    --------
    >>> plant = h2.swing_plant([(1, 2)])
    >>> result = h2.RobustSLS().design(plant.experiment(0.01))
    >>> plant.h2_norm(result) < result.claim
    True
    """

    name = "robust-sls"
    needs_fit = False

    def __init__(self, errors: tuple[float, float] | None = None, probability: float = 0.95) -> None:
        if errors is not None and np.shape(errors) != (2,):
            raise h2.InputError(f"errors must be two radii, for A and for B, not {errors!r:.40}.")
        for radius in () if errors is None else errors:
            require_number(radius, "Each of errors", 0)
        require_number(probability, "probability", 0, 1)
        self.errors, self.probability = errors, probability

    def _design(self, network: h2.Network) -> h2.Proposal:
        import cvxpy as cp

        log = Recorded(network, self.name, needs_states=True)
        past, after = log.windows()
        if not is_exciting(past):
            return no_controller(NOT_EXCITING)
        model = np.linalg.lstsq(past.T, after.T)[0].T
        errors = self._bootstrap(past, after - model @ past) if self.errors is None else self.errors
        n, columns = model.shape
        radii = np.sqrt(2) * np.diag(np.repeat(errors, [n, columns - n]))

        X, Z, level = cp.Variable((n, n), symmetric=True), cp.Variable((columns - n, n)), cp.Parameter()
        W, G = cp.Variable((len(log.weight),) * 2, symmetric=True), cp.vstack([X, Z])
        side, gap = cp.vstack([model @ G, radii @ G]), np.zeros((n, columns))
        corner = cp.bmat([[X - np.eye(n), gap], [gap.T, level * np.eye(columns)]])
        blocks = [[corner, side], [side.T, X]], [[W, log.weight @ G], [(log.weight @ G).T, X]]
        problem = cp.Problem(cp.Minimize(cp.trace(W)), [cp.bmat(block) >> 0 for block in blocks])

        def solved(gamma: float) -> tuple[float, Any]:
            level.value = gamma**2
            if not solves(problem):
                return np.inf, None
            return np.sqrt(max(problem.value, 0)) / (1 - gamma), Z.value @ np.linalg.inv(X.value)

        # The bound is quasi-convex in gamma, and infinite below some level.
        low, high, found = 0.0, 1.0, {0.999: solved(0.999)}
        for _ in range(SEARCH_STEPS if found[0.999][1] is not None else 0):
            inner = [round(low + share * (high - low), 9) for share in (1 - GOLDEN, GOLDEN)]
            found |= {gamma: solved(gamma) for gamma in inner if gamma not in found}
            low, high = (low, inner[1]) if found[inner[0]][0] < found[inner[1]][0] else (inner[0], high)
        bound, K = min(found.values(), key=lambda one: one[0])
        if K is None:
            return no_controller(
                "The solver found no gain that bears errors of {:.3g} in A and {:.3g} in B.".format(*errors)
            )
        return h2.Proposal(log.feedback(K), claim=bound * np.linalg.norm(log.network.B_d, 2))

    def _bootstrap(self, past: Any, residuals: Any) -> Any:
        n, rng = len(residuals), np.random.default_rng(0)
        noise = compressed(residuals) / np.sqrt(max(past.shape[1] - len(past), 1))
        spread = np.linalg.inv(np.linalg.cholesky(past @ past.T))
        errors = noise @ rng.normal(size=(RESAMPLES, n, len(past))) @ spread
        norms = [np.linalg.norm(part, 2, axis=(1, 2)) for part in np.split(errors, [n], axis=2)]
        return np.quantile(norms, self.probability, axis=1)
