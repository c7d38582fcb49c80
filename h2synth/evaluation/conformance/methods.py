"""Conformance of synthesis methods and solvers, on small plants with known answers."""

import math
from typing import Any

import numpy as np

from h2synth.controllers.gains import as_gains, dense_gain
from h2synth.controllers.systems import is_system
from h2synth.core.errors import ConformanceError, UnsupportedProgramError, require_type, sentences
from h2synth.design.method import SynthesisMethod
from h2synth.design.methods.centralized import CentralizedGrayBox, ModelBased
from h2synth.design.methods.distributed import DistributedGrayBox
from h2synth.design.proposal import Proposal
from h2synth.design.results.result import Result
from h2synth.evaluation.conformance.models import as_conformance
from h2synth.evaluation.plants.plant import Plant
from h2synth.model.kinds import KnownSubsystem
from h2synth.model.network import Network
from h2synth.solvers.interface import Solver

NOISE_ENERGY = 1e-4
EDGE_PLANTS = 20
OUTPUT_SAMPLES, OUTPUT_NOISE = 1000, 0.1


def check_method(method: SynthesisMethod, *, seed: int = 0) -> None:
    """Design for small plants from good data, and test the controllers and any bounds on them.

    Two plants are unstable and have their states measured. The third has noisy outputs and a confidence set.
    A method may refuse either kind with UnsupportedProgramError, but not both.

    Examples
    --------
    >>> h2.check_method(h2.LeastSquaresLQR())
    """
    require_type(method, SynthesisMethod, "method")
    if type(method).design is not SynthesisMethod.design:
        raise ConformanceError(f"{method.name} overrides design, which runs the check. Write _design.")
    refusals, checks = [], [_check_on_states] if method.needs_model else [_check_on_states, _check_on_outputs]
    for check in checks:
        with as_conformance(method.name):
            try:
                check(method, seed)
            except UnsupportedProgramError as error:
                refusals.append(str(error))
    if len(refusals) == len(checks):
        raise ConformanceError(f"{method.name} refused every problem. {refusals[0]}")


def _check_on_states(method: SynthesisMethod, seed: int) -> None:
    for plant in (_lone_plant(), _directed_plant()):
        network = plant.model if method.needs_model else plant.experiment(NOISE_ENERGY, seed, samples=100)
        proposal = method._design(network)
        if isinstance(proposal, Proposal) and proposal.gains is not None and proposal.fit is None:
            gains = proposal.gains
            _require_stabilizing(
                method.name,
                plant,
                gains if is_system(gains) else dense_gain(network, as_gains(network, gains)),
            )
        if (result := _designed(method, network)).certified:
            _require_sound(result, plant, network, np.random.default_rng(seed))


def _check_on_outputs(method: SynthesisMethod, seed: int) -> None:
    import control

    system = control.ss([[0.9, 0.4], [0, 0.5]], [[0], [1]], [[1, 0]], 0, dt=1, outputs="y", inputs="u")
    plant = Plant(
        system, {"lone": {"states": [0, 1], "inputs": [0], "measurements": [0], "sensor_noise": 0.3}}
    )
    samples, level = OUTPUT_SAMPLES, OUTPUT_NOISE
    result = _designed(method, plant.experiment(samples * level**2, seed, samples=samples, lags=2))
    if (norm := level * plant.h2_norm(result)) == math.inf or norm > (result.h2_bound or math.inf):
        fault = "does not stabilise" if norm == math.inf else "exceeds its bound on"
        raise ConformanceError(
            f"The controller of {method.name} {fault} an easy plant with outputs.", {"plant": plant}
        )


def _designed(method: SynthesisMethod, network: Network) -> Result:
    result = method.design(network)
    if result.status not in ("certified", "no_guarantee"):
        raise ConformanceError(
            sentences(f"{method.name} gave {result.status} on an easy problem.", result.message)
        )
    return result


def check_solver(solver: Solver, *, tolerance: float = 0.01, seed: int = 0) -> None:
    """Solve small programs with known optima.

    Each bound must be certified and within the relative ``tolerance`` of the optimum. A solver may
    refuse some of the programs, with UnsupportedProgramError, but not all.
    """
    require_type(solver, Solver, "solver")
    plant, accepted = _directed_plant(), 0
    uncertain = plant.experiment(NOISE_ENERGY, seed, samples=100)
    cases = [(ModelBased, plant.model), (CentralizedGrayBox, uncertain), (DistributedGrayBox, uncertain)]
    for kind, network in cases:
        with as_conformance(solver.name):
            try:
                result = kind(solver).design(network)
            except UnsupportedProgramError:
                continue
        accepted += 1
        optimum = kind().design(network).h2_bound
        assert optimum is not None
        if result.h2_bound is None:
            raise ConformanceError(
                f"{solver.name} gave {result.status} on an easy program. {result.message}".strip()
            )
        if result.h2_bound > optimum * (1 + tolerance):
            raise ConformanceError(
                f"{solver.name} reached the bound {result.h2_bound:.6g}, where {optimum:.6g} is optimal."
            )
    if not accepted:
        raise ConformanceError(f"{solver.name} refused every program.")


def _require_stabilizing(name: str, plant: Plant, K: Any) -> None:
    if math.isinf(plant.h2_norm(K)):
        if math.isfinite(plant.h2_norm(-K)):
            raise ConformanceError(
                f"{name} gives a gain with the wrong sign: h2synth has u = -K x.", {"K": K}
            )
        raise ConformanceError(f"{name} gives a gain that does not stabilise an easy plant.", {"K": K})


def _require_sound(result: Result, plant: Plant, network: Network, rng: np.random.Generator) -> None:
    for one in [plant, *(Plant.sample(network, rng, edge=True) for _ in range(EDGE_PLANTS))]:
        if not one.h2_norm(result) <= (result.h2_bound or 0.0):
            raise ConformanceError(
                f"The bound of {result.method} fails on a plant that fits.", {"plant": one}
            )


def _lone_plant() -> Plant:
    lone = KnownSubsystem(
        name="lone", states=["x1", "x2"], inputs=["u"], A=[[1.1, 0.5], [0, 0.6]], B=[[0.2], [1]]
    )
    return Plant.from_network(Network([lone], 1.0))


def _directed_plant() -> Plant:
    """Unequal sizes, one-way coupling, and an unstable leader."""
    leader = KnownSubsystem(name="leader", states=["a"], inputs=["ua"], A=[[1.2]], B=[[1.0]])
    follower = KnownSubsystem(
        name="follower",
        states=["b1", "b2"],
        inputs=["ub"],
        neighbors={"leader": ["a"]},
        A=[[0.5, 0.3], [0.0, 1.05]],
        B=[[0.0], [1.0]],
        coupling={"leader": [[0.2], [0.3]]},
    )
    return Plant.from_network(Network([leader, follower], 1.0))
