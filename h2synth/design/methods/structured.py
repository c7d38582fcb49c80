"""Centralized synthesis of a gain with a given sparsity."""

import numbers
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import attrs
import numpy as np
from attrs.setters import NO_OP

from h2synth.certificates.kinds import DistributedCertificate
from h2synth.controllers.gains import as_gains
from h2synth.controllers.links import delay_lines, late_state
from h2synth.core.arrays import Array, as_count, as_matrix, as_names
from h2synth.core.errors import UnsuitedModelError, UnsupportedProgramError, require_among
from h2synth.design.expected.route import NOT_TAKEN, expected_design
from h2synth.design.method import SynthesisMethod, Traits, specifications_field
from h2synth.design.methods.distributed import DistributedGrayBox
from h2synth.design.pairs import Pair, as_estimators, usual_pairs, when_worst_case
from h2synth.design.proposal import Proposal
from h2synth.design.retries import DefaultRiccati, Remedies, solve_with_retries
from h2synth.design.selection import ARMAXEstimator
from h2synth.design.theorem import TheoremOne
from h2synth.design.whole_network import WholeNetwork, roughly
from h2synth.identification.estimator import Estimator
from h2synth.identification.fitting import Fit
from h2synth.identification.multiscale.models import MultiscaleModel
from h2synth.identification.multiscale.network import with_dynamics
from h2synth.lmi.variation import Variation
from h2synth.model.network import Network
from h2synth.model.specifications import Specifications
from h2synth.solvers.admm.solver import ADMMSolver
from h2synth.solvers.interface import Solution, Stop
from h2synth.solvers.riccati.descent import FIRST_GAP
from h2synth.solvers.riccati.hinf import least_hinf
from h2synth.solvers.riccati.nearby import solve_nearby
from h2synth.solvers.riccati.solver import Outcome, RiccatiSolver, search

NAMED_HOPS = {"own": 0, "neighbors": 1}
# If cutting the full gain raises its bound by less than this factor, its weights need no new search.
NEAR_FULL = 1.1


def _pattern(value: Any) -> Any:
    if isinstance(value, str):
        require_among(value, NAMED_HOPS, f"pattern {value!r} is unknown.")
        return NAMED_HOPS[value]
    if isinstance(value, Mapping):
        return {name: as_names(seen, f"pattern[{name!r}]") for name, seen in value.items()}
    return as_count(value, "pattern", 0) if isinstance(value, numbers.Number) else as_matrix(value, "pattern")


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class Structured(SynthesisMethod):
    r"""A sparse gain that minimises the certified bound, with a full Lyapunov matrix.

    .. math::
       \min_{K, \Pi} \operatorname{tr}(B_d^\top P B_d), \quad P = A_c^\top (P^{-1} - R)^{-1} A_c +
       C^\top C

    The problem is not convex: it descends from the best full gain, cut to the pattern, to a local
    optimum. It is computed centrally, with one data multiplier per subsystem. For outputs with
    ``lags="auto"``, it first minimises the expected cost on a model with many time scales, as in
    :class:`Auto`.

    Parameters
    ----------
    pattern : "neighbors", "own", int, mapping or matrix
        Which states each input may use: a number of hops; for each subsystem, the subsystems that
        it sees; or a boolean matrix (input, state).
    solver : RiccatiSolver
        Sets the tolerance and the limits.
    specifications : Specifications, optional
        Any but ``input_rms``.
    estimators : sequence of Estimator, optional

    References
    ----------
    Its Riccati equation is derived in docs/mathematics.md.

    Examples
    --------
    >>> plant = h2.swing_plant([(1, 2), (2, 3)])
    >>> result = h2.Structured("own").design(plant.experiment(0.01))
    >>> plant.h2_norm(result) <= result.h2_bound
    True
    """

    pattern: Any = attrs.field(default="neighbors", converter=_pattern)
    solver: RiccatiSolver = attrs.field(factory=DefaultRiccati)
    specifications: Specifications = specifications_field()
    estimators: tuple[Estimator, ...] = attrs.field(default=(), kw_only=True, converter=as_estimators)
    traits = Traits(name="structured", takes_link_delay=True)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.solver, RiccatiSolver):
            raise UnsupportedProgramError("structured is no LMI, so only the riccati solver can take it.")
        if self.specifications.input_rms is not None:
            raise UnsupportedProgramError(
                "structured is no LMI, and cannot take input_rms. Use distributed-gray-box."
            )

    def usual_estimators(self, network: Network) -> list[Pair]:
        return usual_pairs(network, ARMAXEstimator(), when_worst_case(self, network))

    def _design(self, network: Network) -> Proposal:
        if isinstance(model := network.model, MultiscaleModel):
            return self._for_expected_cost(model)
        return (
            self._with_late_links(network)
            if network.link_delay
            else self._for_worst_case(network, self.pattern)
        )

    def _for_expected_cost(self, model: MultiscaleModel) -> Proposal:
        if not isinstance(self.pattern, np.ndarray) and (model.joint or self.pattern == 1):
            seen = dict.fromkeys(model.network.by_name, ()) | _seen(model.network, self.pattern)
            if all(s.name in seen[s.name] for s in model.network if s.inputs):
                return expected_design(model, seen, self.specifications, self.solver)
        raise UnsuitedModelError(NOT_TAKEN.format(model.description))

    def _with_late_links(self, network: Network) -> Proposal:
        if isinstance(self.pattern, np.ndarray):
            raise UnsupportedProgramError(
                "With link_delay, the pattern must name subsystems, and be no matrix."
            )
        network.host.require_all("A worst-case design with link_delay")
        delay, seen, rows = network.link_delay, _seen(network, self.pattern), []
        closed = with_dynamics(network, lines := delay_lines(network, delay))
        for s in network:
            late = [
                late_state(x, delay) for j in seen.get(s.name, ()) if j != s.name for x in network[j].states
            ]
            rows += [np.isin(closed.states, [*s.states * (s.name in seen.get(s.name, ())), *late])] * len(
                s.inputs
            )
        proposal = self._for_worst_case(closed, np.reshape(rows, (-1, len(closed.states))))
        fit = network.model.fit if network.model else Fit(network)
        return attrs.evolve(proposal, fit=attrs.evolve(fit, network=closed, dynamics=lines))

    def _for_worst_case(self, network: Network, stated: Any) -> Proposal:
        whole = WholeNetwork(network, "separate", Variation(self.specifications))
        pattern = allowed_entries(network, stated)
        fallback = (
            "by distributed-gray-box, whose gain has this pattern",
            partial(_theorem_one, network, self.specifications),
        )
        remedies = Remedies(
            rescaled=lambda _: None if whole.rescaled is whole else self._descend(whole.rescaled, pattern),
            substitutes=[fallback] if (pattern >= allowed_entries(network, 1)).all() else [],
            worth_confirming=whole.is_small,
        )
        return solve_with_retries(network, self.solver, lambda _: self._descend(whole, pattern), remedies)

    def _descend(self, whole: WholeNetwork, pattern: Array) -> Proposal:
        full = search(roughly(self.solver, FIRST_GAP), whole.model, strict=False)
        if full.game is None:
            return whole.from_game(full)
        if full.solution.interrupted:
            return Proposal.none("Interrupted before any sparse gain was found.", Stop.INTERRUPT)
        solver = roughly(self.solver) if whole.variation.minimizes_hinf else self.solver
        K, weights, ceiling = full.game.K * pattern, full.game.weights, NEAR_FULL * full.game.bound
        with np.errstate(all="ignore"):
            cut = solve_nearby(full.game, weights, K, ceiling)
        outcome = search(
            solver, whole.model, K, pattern, weights, cut if cut and cut.bound < ceiling else None
        )
        if outcome.game is None and not outcome.solution.was_stopped:
            outcome = self._from_theorem_one(whole, pattern)
        if whole.variation.minimizes_hinf:
            outcome = least_hinf(self.solver, outcome, pattern)
        return whole.from_game(outcome, pattern)

    def _from_theorem_one(self, whole: WholeNetwork, pattern: Array) -> Outcome:
        network, theorem = whole.network, TheoremOne(whole.network, variation=whole.variation)
        start = theorem.proposal(ADMMSolver(tolerance=0.05, max_rounds=300).solve(theorem.program()))
        if isinstance(start.certificate, DistributedCertificate):
            K = whole.scaled_gain(as_gains(network, start.gains))
            raw = [w for subsystem in network for w in start.certificate.weights[subsystem.name]]
            weights = [w / unit for w, unit in zip(raw, whole.scaled.weight_units)]
            outcome = search(self.solver, whole.model, K * pattern, pattern, weights)
            if outcome.game is not None or outcome.solution.interrupted:
                return outcome
        # A local search cannot show that no such gain exists.
        message = "A full gain can be certified, but none with this pattern was found. Allow more entries."
        return Outcome(None, Solution("not_converged", None, message))


def _theorem_one(network: Network, specifications: Specifications) -> Proposal:
    proposal = DistributedGrayBox(specifications=specifications)._design(network)
    # Its infeasibility says nothing of this method, and its optimum is not this method's.
    proposal = proposal.with_solution(status="not_converged")
    return attrs.evolve(proposal, method="distributed-gray-box", solver=proposal.solver or "admm")


def allowed_entries(network: Network, pattern: Any) -> Array:
    """Return the boolean matrix (input, state) that a pattern stands for."""
    shape = len(network.inputs), len(network.states)
    if isinstance(pattern, np.ndarray):
        return as_matrix(pattern, "pattern (inputs x states)", *shape) != 0
    allowed = np.zeros(shape, bool)
    for name, seen in _seen(network, pattern).items():
        rows = network.locate(network[name].inputs) - shape[1]
        allowed[np.ix_(rows, network.locate([state for one in seen for state in network[one].states]))] = True
    return allowed


def _seen(network: Network, pattern: int | Mapping[str, Collection[str]]) -> dict[str, Collection[str]]:
    """Return the subsystems that each one may read."""
    if isinstance(pattern, int):
        return {subsystem.name: network.graph.within(subsystem.name, pattern) for subsystem in network}
    for one in (one for name, seen in pattern.items() for one in (name, *seen)):
        require_among(one, network.by_name, f"pattern names {one!r}, which is no subsystem.")
    return {name: set(seen) for name, seen in pattern.items()}
