"""Conformance of synthesis methods and solvers, on small plants with known answers."""

import math

import numpy as np

from h2synth._arrays import Array
from h2synth.certificates.gains import as_gains, gain_matrix
from h2synth.conformance.sets import as_conformance
from h2synth.errors import ConformanceError, InputError, UnsupportedProgramError
from h2synth.methods.centralized import CentralizedGrayBox, ModelBased
from h2synth.methods.distributed import DistributedGrayBox
from h2synth.methods.interface import SynthesisMethod
from h2synth.methods.proposal import Proposal
from h2synth.plants.plant import Plant
from h2synth.results.result import Result
from h2synth.solvers.interface import Solver
from h2synth.subsystems.kinds import KnownSubsystem
from h2synth.subsystems.network import Network

NOISE_ENERGY = 1e-4
EDGE_PLANTS = 20


def check_method(method: SynthesisMethod, *, seed: int = 0) -> None:
    """Design for two small unstable plants from good data, and test the gains and any bound on them."""
    if not isinstance(method, SynthesisMethod):
        raise InputError(f"An instance of SynthesisMethod is needed, not {method!r}.")
    if type(method).design is not SynthesisMethod.design:
        raise ConformanceError(f"{method.name} overrides design, which runs the check. Write _design.")
    for plant in (_lone_plant(), _directed_plant()):
        network = plant.model if method.needs_model else plant.experiment(NOISE_ENERGY, seed, samples=100)
        with as_conformance(method.name):
            proposal = method._design(network)
            if isinstance(proposal, Proposal) and proposal.gains is not None:
                K = gain_matrix(as_gains(network, proposal.gains), network.states, network.inputs).toarray()
                _require_stabilizing(method.name, plant, K)
            result = method.design(network)
        if result.status not in ("certified", "no_guarantee"):
            raise ConformanceError(
                f"{method.name} gave {result.status} on an easy problem. {result.message}".strip()
            )
        if result.certified:
            _require_sound(result, plant, network, np.random.default_rng(seed))


def check_solver(solver: Solver, *, tolerance: float = 0.01, seed: int = 0) -> None:
    """Solve small programs with known optima.

    Each bound must be certified and within the relative ``tolerance`` of the optimum. A solver may
    refuse some of the programs, with UnsupportedProgramError, but not all.
    """
    if not isinstance(solver, Solver):
        raise InputError(f"An instance of Solver is needed, not {solver!r}.")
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


def _require_stabilizing(name: str, plant: Plant, K: Array) -> None:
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
