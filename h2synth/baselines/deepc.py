"""Data-enabled predictive control."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import optimize

import h2synth as h2
from h2synth.baselines.recorded import Recorded, compressed, no_controller, require_number

# By default, the horizon is the longest up to this that leaves twice as many columns as rows.
LONGEST = 30
# A relative weight that stands for an equality.
BINDING = 1e4


class DeePC(h2.SynthesisMethod):
    r"""Predictive control in which combinations of the log's own windows stand for the model.

    .. math::
       \min_g \; \text{cost}(Y_f g - r, U_f g) + \lambda \|(I - \Pi) g\|^2, \qquad
       [U_p; Y_p] g = \text{the recent past}

    Pi projects on the rows of the past and the future inputs. This quadratic regulariser takes the place of
    the first paper's 1-norm. While no limit acts the law is then linear, and that law is scored by its norm
    and checked. A simulation runs the whole program, with the inputs' ``limits`` and any set points.

    Parameters
    ----------
    past : int, optional
        The steps that fix the state: by default one for measured states, and else four.
    horizon : int, optional
        By default as many steps as the log bears, up to thirty. There is no terminal cost.
    regularization : float
        Lambda, over the cost of a horizon of the log, and for columns of unit mean square.

    References
    ----------
    Coulson, Lygeros and Dörfler, "Data-enabled predictive control: in the shallows of the DeePC". Dörfler,
    Coulson and Markovsky, "Bridging direct and indirect data-driven control formulations".

    Examples
    --------
    >>> plant = h2.swing_plant([(1, 2)])
    >>> plant.h2_norm(h2.DeePC().design(plant.experiment(0.01, episodes=1))) < 1.1 * plant.optimal_h2_norm
    True
    """

    name = "deepc"
    needs_fit = False

    def __init__(
        self, past: int | None = None, horizon: int | None = None, regularization: float = 10.0
    ) -> None:
        for name, value in {"past": past, "horizon": horizon}.items():
            require_number(1 if value is None else value, name, 1, kind=int)
        require_number(regularization, "regularization", 0)
        self.past, self.horizon, self.regularization = past, horizon, regularization

    def _design(self, network: h2.Network) -> h2.Proposal:
        log = Recorded(network, self.name)
        p, width = len(log.outputs), len(log.outputs) + len(log.inputs)
        past = self.past or (4 if any(isinstance(s, h2.OutputSubsystem) for s in log.network) else 1)
        borne = (
            k for k in range(LONGEST, 2, -1) if log.windows(past + k)[1].shape[1] >= 2 * (past + k) * width
        )
        horizon = self.horizon or next(borne, 2)
        hankel = log.windows(past + horizon - 1)[0]
        # Oldest first. The present outputs are known, and are the last rows of the past.
        hankel = np.vstack(np.split(hankel, past + horizon - 1)[::-1])
        rows, known = np.arange(len(hankel)), (past - 1) * width + p
        given = (rows < known) | (rows % width >= p)
        if hankel.shape[1] <= given.sum():
            return no_controller(f"The log's episodes are too short or too few for a horizon of {horizon}.")

        hankel = compressed(hankel) / np.sqrt(hankel.shape[1])
        weight, sizes = np.kron(np.eye(horizon), log.weight), np.linalg.norm(hankel[given], axis=1) + 1e-100
        cost, fixed = weight @ hankel[known - p :], hankel[given] / sizes[:, None]
        unit, free = np.linalg.norm(cost), np.eye(hankel.shape[1]) - np.linalg.pinv(fixed, 1e-9) @ fixed
        on_g = np.vstack([cost, BINDING * unit * fixed, np.sqrt(self.regularization) * unit * free])
        # What is left once g is the best, in terms of the past, the planned inputs and the set points.
        targets = np.zeros((len(on_g), len(fixed) + p))
        targets[: len(cost), -p:] = np.tile(log.weight[:, :p], (horizon, 1))
        targets[len(cost) : len(cost) + len(fixed), :-p] = np.diag(BINDING * unit / sizes)
        policy = Predictive(log, targets - on_g @ np.linalg.lstsq(on_g, targets)[0], known)

        law = np.linalg.lstsq(policy.on_plan, -policy.on_past)[0][: width - p]
        shift = np.vstack([np.eye(known), law])[width:]
        (A, B), (C, D) = np.hsplit(shift, [known - p]), np.hsplit(law, [known - p])
        return h2.Proposal(log.system(A, B, C, D), policy=policy)


class Predictive:
    """Solves the program at each step, within the inputs' limits and in the log's own units."""

    def __init__(self, log: Recorded, residual: Any, known: int) -> None:
        self.outputs, self.inputs = log.outputs, log.inputs
        self.on_past, self.on_plan, self.on_setpoints = np.hsplit(residual, [known, -len(log.outputs)])
        self.levels = dict.fromkeys(log.outputs + log.inputs, 0.0)
        for s in log.network:
            means = zip(s.data.names, np.nanmean(s.data.signals, axis=1)) if s.data else ()
            self.levels |= dict(means if s.operating_point == "fit" else s.operating_point)
        limits = {u: ends for s in log.network for u, ends in s.limits.items()}
        ends = [np.subtract(limits.get(u, (-np.inf, np.inf)), self.levels[u]) for u in log.inputs]
        self.bounds = tuple(np.tile(np.transpose(ends), self.on_plan.shape[1] // len(ends)))
        self.reset()

    def reset(self) -> None:
        self.history = np.zeros(self.on_past.shape[1] - len(self.outputs))

    def step(self, measurements: Mapping[str, float], setpoints: Mapping[str, float]) -> dict[str, float]:
        past = np.append(self.history, [measurements[y] - self.levels[y] for y in self.outputs])
        wanted = [setpoints.get(y, self.levels[y]) - self.levels[y] for y in self.outputs]
        target = -self.on_past @ past - self.on_setpoints @ wanted
        first = optimize.lsq_linear(self.on_plan, target, self.bounds, "bvls").x[: len(self.inputs)]
        self.history = np.append(past, first)[len(self.outputs) + len(self.inputs) :]
        return {u: float(value) + self.levels[u] for u, value in zip(self.inputs, first)}
