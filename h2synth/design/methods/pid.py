"""The method that gives PID gains."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np
from attrs.setters import NO_OP

from h2synth.controllers.controller import Controller
from h2synth.controllers.pid import Loop, pid_law
from h2synth.core.arrays import as_names
from h2synth.core.errors import InputError
from h2synth.core.immutable import FrozenMapping
from h2synth.core.limits import require_at_most
from h2synth.design.expected.route import best_certified
from h2synth.design.fixed_gain import certify_gain
from h2synth.design.method import SynthesisMethod, Traits
from h2synth.design.pid.candidates import allowed_outputs, cautious_loops, likeliest_loops
from h2synth.design.pid.plants import Plants, of_states, on_bank
from h2synth.design.proposal import Proposal
from h2synth.identification.fitting import Fit, Fitting
from h2synth.identification.multiscale.network import with_dynamics
from h2synth.model.network import Network
from h2synth.model.specifications import PLAIN
from h2synth.solvers.interface import Stop
from h2synth.validation.draws import JointDraws
from h2synth.validation.on_draws import DrawCheck, draw_check

# The loops are tuned on the likeliest plant and so many draws, and so many more of those that they fail on.
TUNED_DRAWS, FAILED_DRAWS = 6, 3
# The tuning is central and dense, so its work grows with the cube of this.
MOST_OUTPUTS = 200
NO_LOOPS = (
    "No PID loops were found that stabilise the plant that fits best. Try another pairing, fewer signals "
    "under "
    "integral, or the method auto."
)


def _pairs(value: Any) -> Mapping[str, str]:
    if not isinstance(value, Mapping):
        raise InputError('pairs must map inputs to outputs, as {"heat1": "T1"}.')
    return FrozenMapping({u: as_names([value[u]], f"pairs[{u!r}]")[0] for u in as_names(value, "pairs")})


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class PID(SynthesisMethod):
    r"""One PI or PID loop for each input, tuned together on the fitted model and then certified.

    .. math::
       u = u_0 + k_p e + k_i \, dt \sum e + k_d (e - e_\text{previous}) / dt

    Here e is the set point minus the output, and the sum includes the present e. ``result.pid`` has the gains
    in the log's units. One process computes them.

    Parameters
    ----------
    pairs : mapping from input to output, optional
        The other inputs are paired from the data, each with an output of its own or a neighbour's.
    derivative : bool, optional
        By default the loops get derivative terms if that lowers the expected cost by a twentieth.

    References
    ----------
    docs/mathematics.md describes the tuning.

    Examples
    --------
    >>> u, e = np.random.default_rng(0).normal(size=(2, 400))
    >>> y = np.convolve(u, np.append(0, 0.8 ** np.arange(40)))[:400] + 0.1 * e
    >>> one = h2.OutputSubsystem(name="s", outputs=["y"], inputs=["u"], load={"u": 0.2}, integral=["y"],
    ...                          data=h2.Dataset(y, u, ["y"], ["u"]), noise=h2.ConfidenceSet())
    >>> (loop,) = h2.PID(derivative=False).design(h2.Network([one])).pid
    >>> loop["input"], loop["output"], loop["kp"] > loop["ki"] > loop["kd"] == 0
    ('u', 'y', True)
    """

    pairs: Any = attrs.field(factory=dict, converter=_pairs)
    derivative: bool | None = attrs.field(default=None, kw_only=True)
    traits = Traits(name="pid", takes_constraints=False, takes_equations=True, takes_link_delay=True)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.derivative, bool | None):
            raise InputError(f"derivative must be True, False or None, not {self.derivative!r:.40}.")

    def _allowed(self, network: Network) -> dict[str, list[str]]:
        if not network.inputs:
            raise InputError("pid needs at least one input.")
        require_at_most("For pid, the number of outputs", len(network.states), MOST_OUTPUTS, "Use auto.")
        return allowed_outputs(network, self.pairs)

    def _on_models(self, fitting: Fitting) -> Proposal | None:
        network, allowed = fitting.network, self._allowed(fitting.network)
        if (check := draw_check(fitting, central=True)) is None or self.overridden_hooks:
            return None
        draws, tables = check.draws, dict[Any, tuple[Loop, ...]]()
        likeliest = on_bank(check.models, draws.bank, [own[None] for own in draws.likeliest])
        if (found := likeliest_loops(likeliest, network, allowed, self.derivative)) is None:
            return Proposal.none(NO_LOOPS, Stop.NO_GAIN)
        offered: list[Controller] = []

        def candidates() -> Iterator[Controller]:
            for loops in cautious_loops(*found, _widening(check, offered), network.dt or 1.0):
                gains, dynamics = pid_law(loops, network)
                offered.append(Controller.of(gains, check.models.memories, dynamics))
                tables[id(gains)] = loops
                yield offered[-1]

        proposal = best_certified(check, candidates(), PLAIN, 1)
        return attrs.evolve(proposal, pid=tables.get(id(proposal.gains), ()))

    def _tries_worst_case(self, network: Network, succeeded: bool) -> bool:
        return False

    def _propose(self, fit: Fit, fitting: Fitting | None) -> Proposal:
        return super()._propose(fit, fitting) if self.overridden_hooks else self._on_fit(fit)

    def _design(self, network: Network) -> Proposal:
        return self._on_fit(Fit(network))

    def _on_fit(self, fit: Fit) -> Proposal:
        stated, plants = Network([s.stated for s in fit.network], fit.network.dt), of_states(fit.network)
        proposal = Proposal.none(NO_LOOPS, Stop.NO_GAIN)
        found = likeliest_loops(plants, stated, self._allowed(stated), self.derivative)
        for loops in cautious_loops(*found, itertools.repeat(plants), stated.dt or 1.0) if found else ():
            gains, dynamics = pid_law(loops, stated)
            closed = attrs.evolve(fit, network=with_dynamics(fit.network, dynamics), dynamics=dynamics)
            if (proposal := certify_gain(closed.network, gains)).certificate is not None:
                return attrs.evolve(proposal, fit=closed, pid=loops)
        return proposal


def _widening(check: DrawCheck, offered: list[Controller]) -> Iterator[Plants]:
    """Yield the plants to tune on, each time with some on which the last controller has failed."""
    draws, picked = check.draws, list(range(TUNED_DRAWS if check.models.joint else 1))
    while True:
        if offered and isinstance(draws, JointDraws):
            failed = np.flatnonzero(~draws.loop(offered[-1]).stable(draws.coefficients)).tolist()
            picked += [k for k in failed if k not in picked][:FAILED_DRAWS]
        stacks = [np.vstack([first[None], own[picked]]) for first, own in zip(draws.likeliest, draws.drawn)]
        yield on_bank(check.models, draws.bank, stacks)
