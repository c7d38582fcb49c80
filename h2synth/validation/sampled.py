"""The sampled guarantee: a controller on new, independent plants, each in its own state-space form."""

from collections.abc import Iterator, Sequence

import numpy as np

from h2synth.controllers.closed_loop import hinf_norm
from h2synth.controllers.controller import Controller, sum_state
from h2synth.core.arrays import Array
from h2synth.core.linalg import block_diagonal, gramian, selection, spans, spectral_radius
from h2synth.identification.armax.realization import integral_weights
from h2synth.identification.linear_plant import LinearPlant
from h2synth.identification.multiscale.models import ModelPart
from h2synth.model.frequency_weights import weights_of
from h2synth.validation.draws import Trial


class PlantDraws:
    """The plants have the loads, the measured disturbances and the weights of one joint part."""

    def __init__(self, part: ModelPart, plants: Sequence[LinearPlant], horizon: int) -> None:
        self.part, self.plants, self.horizon = part, plants, horizon
        self.loads = np.diag([s.load.get(u, 0.0) for s in part.members for u in s.inputs])
        self.weights = np.vstack(
            [s.performance_map @ selection(s.signal_names, part.signals) for s in part.members]
        )

    def trial(self, controller: Controller | None, peaks: bool = False) -> Trial:
        signals = (*self.part.outputs, *self.part.inputs)
        figures = np.full((len(self.plants), len(signals) + 3), np.inf)
        for row, (A, B, cost, measured) in zip(figures, self._loops(controller)):
            if (X := gramian(A, B @ B.T)) is None:
                continue
            # From rest, the covariance after k steps is X less A^k X A'^k.
            lacking, late = gramian(A, X), np.linalg.matrix_power(A, self.horizon)
            early = X if lacking is None else X - (lacking - late @ lacking @ late.T) / self.horizon
            steady, early = (block_diagonal([one, np.eye(B.shape[1])]) for one in (X, early))
            row[0], row[1:-2] = np.sum(cost @ steady * cost), np.sum(measured @ steady * measured, axis=1)
            row[-2:] = np.sum(cost @ early * cost), peaks and hinf_norm(A, B, *np.hsplit(cost, [len(A)])) ** 2
        return Trial(signals, figures[:, :-2], *figures.T[-2:])

    def within(self, controller: Controller, radius: float) -> Array:
        return np.array([spectral_radius(A) < radius for A, *_ in self._loops(controller)])

    def _loops(self, controller: Controller | None) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Yield each loop's A and B, and then [C D] of its weighted signals and of its outputs and inputs."""
        controller = controller or Controller({}, (), self.part.inputs)
        part, (A_c, B_c, C_c, D_c) = self.part, controller.dense
        read = selection(controller.measured, (*part.outputs, *part.disturbances))
        sums = {sum_state(y): w for s in part.members for y, w in integral_weights(s).items()}
        summed = np.diag(np.sqrt(list(sums.values()))) @ selection(list(sums), controller.remembered_states)
        poles, pushes = np.reshape(list(part.disturbances.values()), (-1, 2)).T[..., None]
        shaped = weights_of(part.members)
        systems = [one.system for one in shaped.values()]
        # All filters at once, from their states and then their signals.
        A_f, B_f, C_f, D_f = (
            block_diagonal([own[rows, columns] for own in systems])
            for rows in (np.s_[:-1], np.s_[-1:])
            for columns in (np.s_[:-1], np.s_[-1:])
        )
        filtered = selection(list(shaped), part.signals)
        for plant in self.plants:
            (B, _), (F, H) = plant.columns(part.signals[len(plant.C) :]), plant.noise(part.signals)
            sizes = [len(plant.A), len(A_c), len(poles), len(A_f), F.shape[1], len(self.loads), len(poles)]
            x, x_c, w, f, e, load, d = (np.eye(sum(sizes))[rows] for rows in spans(sizes))
            measured = read @ np.vstack([y := plant.C @ x + H @ e, w])
            u = C_c @ x_c + D_c @ measured
            felt, fed = np.vstack([u + self.loads @ load, w]), filtered @ np.vstack([y, u, w])
            after = np.vstack(
                [
                    plant.A @ x + B @ felt + F @ e,
                    A_c @ x_c + B_c @ measured,
                    poles * w + pushes * d,
                    A_f @ f + B_f @ fed,
                ]
            )
            cost = np.vstack([self.weights @ np.vstack([y, u, w]), summed @ x_c, C_f @ f + D_f @ fed])
            yield after[:, : len(after)], after[:, len(after) :], cost, np.vstack([y, u])
