"""The sampled guarantee: a controller on new, independent plants, each in its own state-space form."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from h2synth.controllers.closed_loop import hinf_norm
from h2synth.controllers.controller import Controller, sum_state
from h2synth.core.arrays import Array
from h2synth.core.linalg import block_diagonal, gramian, selection, spans, spectral_radius
from h2synth.identification.armax.realization import integral_weights
from h2synth.identification.linear_plant import LinearPlant
from h2synth.identification.multiscale.models import ModelPart
from h2synth.validation.draws import Trial


class PlantDraws:
    """The plants have the loads, the measured disturbances and the weights of one joint part."""

    open_loop_cost = math.inf

    def __init__(self, part: ModelPart, plants: Sequence[LinearPlant]) -> None:
        self.part, self.plants = part, plants
        self.loads = np.diag([s.load.get(u, 0.0) for s in part.members for u in s.inputs])
        self.weights = np.vstack(
            [s.performance_map @ selection(s.signal_names, part.signals) for s in part.members]
        )

    def trial(self, controller: Controller, peaks: bool = False) -> Trial:
        costs, norms, squares = [], [], []
        for A, B, cost, inputs in self._loops(controller):
            if (X := gramian(A, B @ B.T)) is not None:
                costs.append(np.sum(cost @ block_diagonal([X, np.eye(B.shape[1])]) * cost))
                squares.append(np.sum(inputs @ block_diagonal([X, np.eye(B.shape[1])]) * inputs, axis=1))
                norms += [hinf_norm(A, B, *np.hsplit(cost, [len(A)]))] if peaks else []
        if unstable := len(self.plants) - len(costs):
            return Trial(len(self.plants), unstable)
        sizes = dict(zip(self.part.inputs, np.sqrt(np.max(squares, axis=0)).tolist()))
        return Trial(len(costs), 0, np.array(costs), np.array(norms), sizes)

    def decays(self, controller: Controller, rate: float) -> bool:
        return all(spectral_radius(A) < rate for A, *_ in self._loops(controller))

    def _loops(self, controller: Controller) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Yield each loop's A and B, and then [C D] of its weighted signals and of its inputs."""
        part, (A_c, B_c, C_c, D_c) = self.part, (matrix.toarray() for matrix in controller.matrices)
        read = selection(controller.measured, (*part.outputs, *part.disturbances))
        sums = {sum_state(y): w for s in part.members for y, w in integral_weights(s).items()}
        summed = np.diag(np.sqrt(list(sums.values()))) @ selection(list(sums), controller.remembered_states)
        poles, pushes = np.reshape(list(part.disturbances.values()), (-1, 2)).T[..., None]
        for plant in self.plants:
            (B, _), (F, H) = plant.columns(part.signals[len(plant.C) :]), plant.noise(part.signals)
            sizes = [len(plant.A), len(A_c), len(poles), F.shape[1], len(self.loads), len(poles)]
            x, x_c, w, e, load, d = (np.eye(sum(sizes))[rows] for rows in spans(sizes))
            measured = read @ np.vstack([y := plant.C @ x + H @ e, w])
            u = C_c @ x_c + D_c @ measured
            felt = np.vstack([u + self.loads @ load, w])
            after = np.vstack(
                [plant.A @ x + B @ felt + F @ e, A_c @ x_c + B_c @ measured, poles * w + pushes * d]
            )
            cost = np.vstack([self.weights @ np.vstack([y, u, w]), summed @ x_c])
            yield after[:, : len(after)], after[:, len(after) :], cost, u
