"""The linear-quadratic-Gaussian controller for a joint model on a filter bank."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from h2synth.controllers.controller import Controller, Dynamics, sum_state
from h2synth.controllers.filter_bank import Bank, bank_states
from h2synth.controllers.gains import split_gain
from h2synth.core.arrays import Array
from h2synth.core.linalg import doubling, symmetrize
from h2synth.identification.armax.realization import integral_weights
from h2synth.identification.multiscale.models import MultiscaleModel
from h2synth.identification.multiscale.network import CONTROLLER, keepers, layouts
from h2synth.model.frequency_weights import weights_of

# Relative to the largest weight, every state and input has at least this one, so that a solution exists.
LEAST_WEIGHT = 1e-10


class Regulator:
    """The state is (outputs, disturbances, integrators, banks), each in units of its signal's spread.

    The bank of an input holds what the plant felt, load and all. A Kalman filter estimates that. Last come
    the banks of any ``notches`` and the frequency weights' filters, which hold an input as it was commanded.
    """

    def __init__(
        self,
        model: MultiscaleModel,
        bank: Bank,
        coefficients: Array,
        root: Array,
        notches: Mapping[str, Bank],
    ) -> None:
        (part,) = model.parts
        self.model, self.part, self.root = model, part, root / part.log.sizes[: len(root), None]
        self.bank = bank
        self.keeper = keepers(layouts(model, bank)[part.first_member.name])
        weights = {y: w for s in part.members for y, w in integral_weights(s).items()}
        self.banks = {x: self.keeper[x].levels(x, CONTROLLER) for x in part.signals}
        measured = [self.keeper[x].present(x) for x in (*part.outputs, *part.disturbances)]
        self.first = len(measured) + len(weights)
        # Each filter's signal, its bank and its states.
        self.chains: list[tuple[str, Any, list[str]]] = [(x, bank, own) for x, own in self.banks.items()]
        self.chains += [(u, own, bank_states(u, own.size, "notch")) for u, own in notches.items()]
        shaped = [(x, own, bank_states(x, own.size, "filter")) for x, own in weights_of(part.members).items()]
        self.chains += shaped
        self.states = [*measured, *map(sum_state, weights), *(x for *_, own in self.chains for x in own)]
        spread = dict(zip(part.signals, part.log.sizes))
        banked = [x for x, _, own in self.chains for _ in own]
        # The signal that each state belongs to.
        self.sources = [*part.outputs, *part.disturbances, *weights, *banked]
        self.units = np.array([spread[x] for x in (*self.sources, *part.inputs)])
        pick = dict(zip([*self.states, *part.inputs], np.eye(len(self.units))))
        present = {x: pick[self.keeper[x].present(x)] for x in part.signals}
        self.filters = np.vstack(
            [one.rows(len(own)) @ [*map(pick.__getitem__, own), present[x]] for x, one, own in self.chains]
        )
        # Where each of the banks' states stands among the regressors.
        self.order = [
            level * len(spread) + k for k, own in enumerate(self.banks.values()) for level in range(len(own))
        ]
        predictor = self.on_banks(coefficients) / part.log.sizes[: len(root), None]
        self.predictor = np.pad(predictor, ((0, 0), (0, len(banked) - len(self.order))))
        self.system = np.vstack(
            [
                self.predictor @ self.filters,
                *(pole * present[w] for w, (pole, _) in part.disturbances.items()),
                *(pick[sum_state(y)] + pick[y] for y in weights),
                self.filters,
            ]
        )
        stated = [s.performance_map @ np.array([present[x] for x in s.signal_names]) for s in part.members]
        stated += [one.system[-1] @ [*map(pick.__getitem__, own), present[x]] for x, one, own in shaped]
        self.output = (
            np.vstack([*stated, *(w**0.5 * pick[sum_state(y)] for y, w in weights.items())]) * self.units
        )

    def on_banks(self, rows: Array) -> Array:
        """Carry rows over the regressors to the banks' states, in their units."""
        return rows[..., self.order] * self.units[self.first :][: len(self.order)]

    def uncertainty_penalty(self, spread: Array, P: Array, persistent: bool) -> Array:
        """Return the weight on the banks' next state by which the coefficients' errors add to the cost.

        That is exact if their errors were new in each step. Being constant, they add up along a slow mode,
        which a ``persistent`` weight allows for.
        """
        lasting = np.concatenate([(1 - self.bank.poles[: len(own)]) ** -0.5 for own in self.banks.values()])
        factors = self.on_banks(spread.swapaxes(1, 2)) / self.part.log.sizes[: len(spread), None, None]
        stacked = np.vstack(factors * np.sqrt(np.diag(P)[: len(spread), None, None])) * lasting**persistent
        return stacked.T @ stacked

    def weight(self, effort: Array | float = 1.0, penalty: Array | None = None) -> Array:
        """Return the cost's matrix, with the inputs weighed ``effort`` times and ``penalty`` on the banks."""
        output = self.output.copy()
        output[:, len(self.states) :] *= np.sqrt(effort)
        weight = output.T @ output
        if penalty is not None:
            weight += self.filters[: len(penalty)].T @ penalty @ self.filters[: len(penalty)]
        return weight + LEAST_WEIGHT * (weight.max() or 1.0) * np.eye(len(weight))

    def solve(self, weight: Array, discount: float = 1.0) -> tuple[Array, Array] | None:
        """Return K and P, or None if no gain stabilises the plant."""
        n = len(self.states)
        A, B = np.hsplit(discount * self.system, [n])
        cross = np.linalg.solve(weight[n:, n:], weight[n:, :n])
        G, H = B @ np.linalg.solve(weight[n:, n:], B.T), weight[:n, :n] - weight[:n, n:] @ cross
        P, converged = doubling(A - B @ cross, symmetrize(G), symmetrize(H))
        if not converged:
            return None
        return np.linalg.solve(weight[n:, n:] + B.T @ P @ B, weight[n:, :n] + B.T @ P @ A), P

    @cached_property
    def hidden(self) -> Array:
        """The places, among the banks' states, of those that a load reaches."""
        loaded = {u for s in self.part.members for u in s.load}
        return np.flatnonzero([x in loaded for x in self.sources[self.first :][: len(self.order)]])

    @cached_property
    def load_model(self) -> tuple[Array, Array, Array]:
        """(A, C, B): the loads add  h+ = A h + B l  to those states, and C h+ to the next outputs."""
        n = len(self.states)
        hidden = self.hidden
        loads = {u: x for s in self.part.members for u, x in s.load.items()}
        B = self.filters[hidden, n:] * [loads.get(u, 0.0) for u in self.part.inputs] / self.units[n:]
        return self.filters[hidden][:, self.first + hidden], self.predictor[:, hidden], B

    @cached_property
    def correction(self) -> Array:
        """The map from the state as predicted to the state as corrected by the present outputs."""
        (A, C, B), p, correction = self.load_model, len(self.root), np.eye(len(self.states))
        if len(A):
            noise = self.root @ self.root.T + LEAST_WEIGHT * np.eye(p)
            X = doubling(A.T, symmetrize(C.T @ np.linalg.solve(noise, C)), B @ B.T)[0]
            surprise = np.hstack([np.eye(p, self.first), -self.predictor])
            correction[self.first + self.hidden] += np.linalg.solve(C @ X @ C.T + noise, C @ X).T @ surprise
        return correction

    def controller(self, K: Array, filtered: bool = True) -> Controller:
        """Name the states, in the log's units. Unless ``filtered``, the banks hold the plain commands."""
        n, inputs = len(self.states), self.part.inputs
        correction = self.correction if filtered else np.eye(n)
        K = self.units[n:, None] * K @ correction / self.units[:n]
        rows = np.hstack([self.filters[:, :n] @ correction, self.filters[:, n:]])
        everything = Dynamics(
            self.states[self.first :],
            (*self.states, *inputs),
            self.units[self.first : n, None] * rows / self.units,
        )
        dynamics, network = {}, self.model.network
        for s in network:
            kept = (own for x, _, own in self.chains if self.keeper[x].memory.name == s.name)
            dynamics[s.name] = everything.only({state for own in kept for state in own})
        return Controller.of(split_gain(network.subsystems, K, self.states), self.model.memories, dynamics)
