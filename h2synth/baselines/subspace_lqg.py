"""Subspace identification, and then LQG."""

from typing import Any

import numpy as np
from scipy import linalg

import h2synth as h2
from h2synth.baselines.recorded import Recorded, no_controller, require_number

# By default, the horizon is the longest up to this that leaves so many windows for each regressor.
LONGEST, WINDOWS = 10, 5
# Below this share of the largest, a direction of the data is rounding.
ROUNDING = 1e-9


class SubspaceLQG(h2.SynthesisMethod):
    r"""A state-space model from canonical correlations of the past and the future, with its LQG controller.

    .. math::
       x^+ = A x + B u + K e, \qquad y = C x + e

    A long ARX model first takes the future inputs' effect out, so that logs under feedback give no bias.

    Parameters
    ----------
    order : int, optional
        By default the one that Schwarz's criterion picks from the correlations.
    horizon : int, optional
        The steps of the past, and of the future. By default as many as the log bears, up to ten.

    References
    ----------
    Jansson, "Subspace identification and ARX modeling", 2003.

    Examples
    --------
    >>> plant = h2.swing_plant([(1, 2)])
    >>> result = h2.SubspaceLQG().design(plant.experiment(0.01))
    >>> plant.h2_norm(result) < 1.05 * plant.optimal_h2_norm
    True
    """

    name = "subspace-lqg"
    needs_fit = False

    def __init__(self, order: int | None = None, horizon: int | None = None) -> None:
        for name, value in {"order": order, "horizon": horizon}.items():
            require_number(1 if value is None else value, name, 1, kind=int)
        self.order, self.horizon = order, horizon

    def _design(self, network: h2.Network) -> h2.Proposal:
        log = Recorded(network, self.name)
        p, width = len(log.outputs), len(log.outputs) + len(log.inputs)
        borne = (k for k in range(LONGEST, 1, -1) if log.windows(2 * k)[1].shape[1] >= WINDOWS * k * width)
        horizon = self.horizon or next(borne, 1)
        if log.windows(2 * horizon)[1].shape[1] <= 2 * horizon * width:
            return no_controller(f"The log's episodes are too short or too few for a horizon of {horizon}.")
        to_state = self._states(log, horizon)
        window = log.windows(horizon + 1)[0]
        x, following, y, u = (
            to_state @ window[width:],
            to_state @ window[:-width],
            window[:p],
            window[p:width],
        )
        C, AB = _fit(y, x), _fit(following, np.vstack([x, u]))
        errors = np.vstack([following - AB @ np.vstack([x, u]), y - C @ x])
        try:
            return h2.Proposal(log.system(*_lqg(AB, C, errors @ errors.T / errors.shape[1], log.weight)))
        except (np.linalg.LinAlgError, ValueError):
            return no_controller("The Riccati equations of the identified model have no solution.")

    def _states(self, log: Recorded, horizon: int) -> Any:
        """Return the matrix that turns the latest steps of the log into the next state."""
        p, width = len(log.outputs), len(log.outputs) + len(log.inputs)
        arx, window = _fit(*log.windows(horizon)[::-1]), log.windows(2 * horizon)[0]
        later, past = np.split(window, 2)
        starts = range(0, len(later), width)
        future = [later[k : k + p] - arx[:, : len(later) - k - width] @ later[k + width :] for k in starts]
        (white_past, to_white), (white_future, _) = _whitened(past), _whitened(np.vstack(future))
        _, correlations, directions = np.linalg.svd(white_future @ white_past.T, full_matrices=False)
        steps, gained = window.shape[1], -np.log(np.maximum(1 - correlations**2, ROUNDING**2))
        order = self.order or max(np.count_nonzero(steps * gained > (width + p) * np.log(steps)), 1)
        return np.sqrt(steps) * directions[:order] @ to_white


def _fit(targets: Any, regressors: Any) -> Any:
    white, to_white = _whitened(regressors)
    return targets @ white.T @ to_white


def _whitened(rows: Any) -> tuple[Any, Any]:
    """Return orthonormal rows with the same span, and the matrix that gives them."""
    sizes = np.linalg.norm(rows, axis=1) + np.finfo(float).tiny
    left, values, right = np.linalg.svd(rows / sizes[:, None], full_matrices=False)
    kept = values > ROUNDING * values[0]
    return right[kept], (left[:, kept] / values[kept]).T / sizes


def _lqg(AB: Any, C: Any, noise: Any, weight: Any) -> tuple[Any, ...]:
    """Return the optimal controller, which also uses the present innovation."""
    (p, n), (A, B) = C.shape, np.hsplit(AB, [len(AB)])
    noise = noise + ROUNDING * np.diag(np.diag(noise))
    X = linalg.solve_discrete_are(A.T, C.T, noise[:n, :n], noise[n:, n:], s=noise[:n, n:])
    K = np.linalg.solve(C @ X @ C.T + noise[n:, n:], (A @ X @ C.T + noise[:n, n:]).T).T
    on_y, on_u = np.hsplit(weight, [p])
    on_x = on_y @ C
    P = linalg.solve_discrete_are(A, B, on_x.T @ on_x, on_u.T @ on_u, s=on_x.T @ on_u)
    slopes = B.T @ P @ np.hstack([A, K]) + on_u.T @ np.hstack([on_x, on_y])
    F, F_e = np.hsplit(-np.linalg.solve(on_u.T @ on_u + B.T @ P @ B, slopes), [n])
    return A - K @ C + B @ (F - F_e @ C), K + B @ F_e, F - F_e @ C, F_e
