"""The method that gives PID gains."""

import itertools
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import attrs
import numpy as np
from attrs.setters import NO_OP

from h2synth.controllers.controller import Controller
from h2synth.controllers.pid import Loop
from h2synth.core.arrays import as_names
from h2synth.core.errors import InputError
from h2synth.core.immutable import FrozenMapping
from h2synth.core.limits import require_at_most
from h2synth.design.expected.roll_off import RollOff
from h2synth.design.expected.route import best_certified
from h2synth.design.given import as_controller, find_certificate
from h2synth.design.method import SynthesisMethod, Traits
from h2synth.design.pairs import Pair, as_estimators, usual_pairs
from h2synth.design.pid.candidates import Tuning, allowed_outputs, cautious_loops, likeliest_loops
from h2synth.design.pid.plants import Plants, of_states, on_bank
from h2synth.design.pid.tuning import GRID
from h2synth.design.proposal import Proposal
from h2synth.design.selection import ARMAXEstimator
from h2synth.identification.armax_model import ARMAXModel
from h2synth.identification.estimator import Estimator
from h2synth.identification.multiscale.models import MultiscaleModel
from h2synth.model.network import Network
from h2synth.model.specifications import PLAIN
from h2synth.solvers.interface import Stop
from h2synth.validation.on_draws import draw_check

# The loops are tuned on the likeliest plant and so many draws, and so many more of those that they fail on.
TUNED_DRAWS, FAILED_DRAWS = 6, 3
# The tuning is central and dense, so its work grows with the cube of this.
MOST_OUTPUTS = 200
NO_LOOPS = (
    "No PID loops were found that stabilise the plant that fits best. Try another pairing, fewer signals "
    "under integral, or the method auto."
)


def _pairs(value: Any) -> Mapping[str, str]:
    if not isinstance(value, Mapping):
        raise InputError('pairs must map inputs to outputs, as {"heat1": "T1"}.')
    return FrozenMapping({u: as_names([value[u]], f"pairs[{u!r}]")[0] for u in as_names(value, "pairs")})


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class PID(SynthesisMethod):
    r"""One PI or PID loop for each input, tuned together on the fitted model and then certified.

    .. math::
       u = u_0 + k_p e + k_i \, dt \sum e + k_d (e - e_f) / (t_f + dt)

    Here e is the set point minus the output, the sum includes the present e, and e_f is the last e after a
    lag with the time constant t_f. ``result.pid`` has the gains in the log's units. One process finds them.

    Parameters
    ----------
    pairs : mapping from input to output, optional
        The other inputs are paired from the data, each with an output of its own or a neighbour's.
    derivative : bool, optional
        By default the loops get derivative terms if that lowers the expected cost by a twentieth.
    estimators : sequence of Estimator, optional
        In place of the built-in ones. The loops with the lowest expected cost win.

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
    estimators: tuple[Estimator, ...] = attrs.field(default=(), kw_only=True, converter=as_estimators)
    traits = Traits(name="pid", takes_link_delay=True, prepares=True)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.derivative, bool | None):
            raise InputError(f"derivative must be True, False or None, not {self.derivative!r:.40}.")

    def _allowed(self, network: Network) -> dict[str, list[str]]:
        if not network.inputs:
            raise InputError("pid needs at least one input.")
        require_at_most("For pid, the number of outputs", len(network.states), MOST_OUTPUTS, "Use auto.")
        return allowed_outputs(network, self.pairs)

    def usual_estimators(self, network: Network) -> list[Pair]:
        self._allowed(network)
        return usual_pairs(network, ARMAXEstimator(), "if none suits")

    def _design(self, network: Network) -> Proposal:
        model = network.model or ARMAXModel(network)
        if isinstance(model, ARMAXModel):
            stated, likeliest = Network([s.stated for s in network], network.dt), of_states(network)
        else:
            stated, likeliest = model.network, on_bank(model, [own.mean[None] for own in model.predictors])
        if (found := likeliest_loops(likeliest, stated, self._allowed(stated), self.derivative)) is None:
            return Proposal.none(NO_LOOPS, Stop.NO_GAIN)
        if isinstance(model, ARMAXModel):
            for tuned in cautious_loops(*found, itertools.repeat(likeliest), stated.dt or 1.0):
                loops = tuned(None)
                if (proposal := find_certificate(as_controller(loops, model), model, PLAIN)).certificate:
                    return attrs.evolve(proposal, pid=loops)
            return proposal
        offered, roll_off = dict[Controller, tuple[Loop, ...]](), RollOff(model, notches=False)

        def offer(tuned: Tuning) -> Controller:
            loops = tuned(roll_off.spectra(GRID))
            offered[controller := as_controller(loops, model)] = loops
            return controller

        tunings = cautious_loops(*found, _widening(model, offered), stated.dt or 1.0)
        proposal = best_certified(
            model, filter(None, (roll_off.applied(partial(offer, one)) for one in tunings)), PLAIN, 1
        )
        return attrs.evolve(
            proposal, pid=next((offered[one] for one in offered if one.gains is proposal.gains), ())
        )


def _widening(model: MultiscaleModel, offered: Mapping[Controller, Any]) -> Iterator[Plants]:
    """Yield the plants to tune on, each time with some on which the last controller has failed."""
    picked = list(range(TUNED_DRAWS if model.joint else 1))
    while True:
        if offered and model.joint:
            failed = np.flatnonzero(~draw_check(model).tried([*offered][-1])[0].stable).tolist()
            picked += [k for k in failed if k not in picked][:FAILED_DRAWS]
        yield on_bank(model, [np.vstack([own.mean[None], own.draws[picked]]) for own in model.predictors])
