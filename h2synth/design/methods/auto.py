"""The method that chooses: the lowest expected cost that can be certified."""

from collections.abc import Callable, Iterable
from typing import Any

import attrs
from attrs.setters import NO_OP

from h2synth.core.errors import InputError, UnsuitedModelError, require_type
from h2synth.design.method import SynthesisMethod, Traits
from h2synth.design.methods.auto_designs import ExpectedCost, WorstCase, computed_by_agents
from h2synth.design.methods.distributed import AgentMethod
from h2synth.design.methods.pid import MOST_OUTPUTS, PID
from h2synth.design.methods.today import Today, load_baseline
from h2synth.design.pairs import Pair, as_estimators, usual_pairs, when_worst_case
from h2synth.design.pipeline import expected_norm
from h2synth.design.proposal import Proposal
from h2synth.design.results.result import Result
from h2synth.design.selection import ARMAXEstimator
from h2synth.identification.multiscale.models import MultiscaleModel
from h2synth.model.network import Network
from h2synth.model.specifications import PLAIN


def _as_pairs(value: Any) -> tuple[Pair, ...]:
    listed = [
        one if isinstance(one, tuple) else (one,)
        for one in (value if isinstance(value, Iterable) else as_estimators(value))
    ]
    if not all(
        isinstance(one, Pair) or len(one) == 1 or (len(one) == 2 and isinstance(one[1], SynthesisMethod))
        for one in listed
    ):
        raise InputError("Each of estimators must be an Estimator, or a pair (Estimator, SynthesisMethod).")
    return tuple(Pair(as_estimators(one[:1])[0], *one[1:]) for one in listed)


def _may_pay(model: Any, proposal: Proposal) -> bool:
    """Tuning is central and dense, so beside the agents' controller it is only a last resort."""
    if (
        not (isinstance(model, MultiscaleModel) and model.network.inputs)
        or len(model.network.states) > MOST_OUTPUTS
    ):
        return False
    return not proposal.is_optimal if model.joint else proposal.gains is None


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class Auto(AgentMethod):
    r"""The neighbour-only controller with the lowest expected cost that can be certified.

    .. math::
       \min_K \; \mathbb{E}\, \|T_{d \to y}\|_2^2 \quad \text{subject to a certificate for } K

    It is a list of (estimator, method) pairs and a rule to choose among their certified controllers. By
    default, a cautious LQG is designed on any equations, and failing that on a model with many time scales;
    a worst-case design on ARMAX models comes last. PID loops are tuned on the same models, unless the LQG is
    the optimum. One process computes for a small network, and the agents
    for a large one and under MPI. It returns no controller that it expects to be worse than none. Set points
    act through shaped feedforward as well as through their integrators.

    Parameters
    ----------
    solver : Solver
        Its limits hold for all candidates. If you name one, it solves a worst-case candidate in any case.
    listener : function, optional
    specifications : Specifications, optional
        As for :class:`DistributedGrayBox`.
    estimators : sequence of Estimator or of (Estimator, SynthesisMethod), optional
        In place of the default pairs. All of them are tried.
    choose_by : function, optional
        From a certified Result to a number, the least of which wins. By default the expected H2 norm.
    baseline : table of PID gains, Result or path, optional
        Today's controller, as one more candidate. The result says so if it is the best.

    References
    ----------
    The model, the candidates and the certificates are derived in docs/mathematics.md.

    Examples
    --------
    >>> u, e = np.random.default_rng(0).normal(size=(2, 400))
    >>> y = np.convolve(u, np.append(0, 0.8 ** np.arange(40)))[:400] + 0.1 * e
    >>> data = h2.Dataset(y, u, ["y"], ["u"])
    >>> one = h2.OutputSubsystem(name="s", outputs=["y"], inputs=["u"], load={"u": 0.2}, data=data,
    ...                          noise=h2.ConfidenceSet())
    >>> check = h2.Auto().design(h2.Network([one])).model_check
    >>> check.h2_norm < check.uncontrolled_h2_norm
    True
    """

    estimators: tuple[Pair, ...] = attrs.field(default=(), kw_only=True, converter=_as_pairs)
    choose_by: Callable[[Result], float] = attrs.field(
        default=expected_norm, kw_only=True, validator=attrs.validators.is_callable()
    )
    baseline: Any = attrs.field(
        default=None, kw_only=True, converter=attrs.converters.optional(load_baseline)
    )
    traits = Traits(name="auto", distributed=True, serves_plant=True, takes_link_delay=True, prepares=True)

    def usual_estimators(self, network: Network) -> list[Pair]:
        armax = ARMAXEstimator(local=computed_by_agents(network))
        if "_constrain" in self.overridden_hooks:
            return [Pair(armax)]
        # With late links the worst-case design is central.
        apart = network.link_delay and not network.host.holds_all
        pairs = usual_pairs(network, armax, "if none suits" if apart else when_worst_case(self, network))
        return [pair._replace(method=self._method_for(pair.estimator is armax)) for pair in pairs]

    def estimators_for(self, network: Network) -> list[Pair]:
        """PID loops and the baseline are tried on each model that has no method of the user's beside it."""
        if self.overridden_hooks or network.host.keeps_data_apart:
            return super().estimators_for(network)
        rivals: list[Any] = [(PID(), _may_pay)] * (self.specifications == PLAIN)
        if self.baseline is not None:
            rivals.append((Today(self.baseline, specifications=self.specifications), lambda *_: True))
        pairs = super().estimators_for(network)
        return [
            pair if self.estimators and pair.method else pair._replace(rivals=tuple(rivals)) for pair in pairs
        ]

    def _design(self, network: Network) -> Proposal:
        if "_constrain" in self.overridden_hooks:
            if isinstance(network.model, MultiscaleModel):
                raise UnsuitedModelError("_constrain needs an LMI, and so the sets of an ARMAXEstimator.")
            return attrs.evolve(self.solve_theorem_one(network)[0], method="distributed-gray-box")
        method = network.paired or self._method_for(not isinstance(network.model, MultiscaleModel))
        proposal = method._design(network.attached(paired=None))
        require_type(proposal, Proposal, f"What {method.name}._design returns")
        return attrs.evolve(proposal, method=proposal.method or method.name)

    def _method_for(self, has_sets: bool) -> SynthesisMethod:
        kind = WorstCase if has_sets else ExpectedCost
        return kind(self.solver, listener=self.listener, specifications=self.specifications)
