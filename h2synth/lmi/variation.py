"""Theorem 1 with specifications, and with a method's own constraints."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import attrs
import numpy as np

from h2synth.agents.messenger import Messenger, Poll
from h2synth.core.arrays import Array
from h2synth.core.errors import CertificateError
from h2synth.core.linalg import power_of_two
from h2synth.lmi.equalities import projections
from h2synth.lmi.expressions import Expression
from h2synth.lmi.hook import LMI, in_users_terms
from h2synth.lmi.program import Key, Part, Values
from h2synth.lmi.scaling import ScaledModel
from h2synth.lmi.synthesis import START_E, AgentProgram, Surroundings, parts_of
from h2synth.model.fingerprint import digest
from h2synth.model.specifications import PLAIN, Specifications, has_disturbance_terms, rms_limits
from h2synth.model.uncertain.local import UncertainModel

# The prefix of the variables of the second copy of the LMI, which bounds the state's covariance.
COVARIANCE = "covariance "
START_BETA = START_E / 4


@attrs.frozen(eq=False)
class Variation:
    """How a method departs from the plain theorem."""

    specifications: Specifications = PLAIN
    constrain: Callable[[LMI], None] | None = None

    @property
    def needs_lmi(self) -> bool:
        """Whether a Riccati equation cannot express it."""
        return self.constrain is not None or self.specifications.input_rms is not None

    @property
    def minimizes_hinf(self) -> bool:
        return self.specifications.objective == "hinf"

    @property
    def binds_gain(self) -> bool:
        return self.needs_lmi or self.minimizes_hinf

    @property
    def decay(self) -> float:
        return self.specifications.decay or 1.0

    def view(self, model: UncertainModel) -> UncertainModel:
        """Return the model to design for. A decay rate and an H-infinity level are changes to it."""
        level = self.specifications.hinf
        model = attrs.evolve(model, channels=tuple(channel.widened() for channel in model.channels))
        return attrs.evolve(model.times(1 / self.decay), beta=(level * self.decay) ** -2 if level else 0.0)


@attrs.frozen(eq=False)
class Agent:
    """What it takes to write one agent's program."""

    scaled: ScaledModel
    neighborhood: Sequence[str]
    inputs: Sequence[str]
    around: Surroundings
    fingerprint: Callable[[], str]


class VariedPrograms:
    """The agents' programs under a variation, and what their solution proves of it.

    All agents of a component have one beta.
    """

    def __init__(self, variation: Variation, agents: Mapping[str, Agent], messenger: Messenger) -> None:
        self.variation, self.agents, self.messenger = variation, agents, messenger
        self.programs = {
            name: AgentProgram(name, one.scaled.model, one.around) for name, one in agents.items()
        }
        self.hinf_beta: dict[str, Expression] = {}
        self.covariance_beta: dict[str, Expression] = {}
        units = (
            self._beta_units() if has_disturbance_terms(variation.specifications) else np.ones(len(agents))
        )
        for (name, agent), unit in zip(agents.items(), units) if variation.binds_gain else ():
            lmi = in_users_terms(
                self.programs[name], agent.scaled, agent.neighborhood, agent.inputs, variation.decay
            )
            if variation.minimizes_hinf:
                self._minimize_hinf(lmi, unit)
            if variation.specifications.input_rms is not None:
                self._limit_inputs(lmi, unit)
            if variation.constrain is not None:
                variation.constrain(lmi)
        self.parts = tuple(map(self._for_checkpoints, parts_of(list(self.programs.values()))))
        self.projections = projections(self.programs, messenger) if variation.constrain else {}
        self.parts = tuple(
            self.projections[one.name].substituted(one) if one.name in self.projections else one
            for one in self.parts
        )
        # Only a gain that is read off Y needs the expressions again.
        if not variation.binds_gain:
            self.programs.clear()

    def meeting_equalities(self, values: Values) -> Values:
        """Return the variables that a solver's values stand for."""
        return {
            **values,
            **{key: X for one in self.projections.values() for key, X in one.applied(values).items()},
        }

    def proven(self, values: Values) -> Specifications:
        """Return the specifications, with the H-infinity level that was reached if it was the objective."""
        if self.variation.constrain is not None and not all(part.holds(values) for part in self.parts):
            raise CertificateError("it breaks the method's own constraints")
        if not self.hinf_beta:
            return self.variation.specifications
        least = min(beta.at(values).item() for beta in self.hinf_beta.values())
        return attrs.evolve(
            self.variation.specifications, hinf=_positive(least) ** -0.5 / self.variation.decay
        )

    def covariance_values(self, values: Values, name: str, beta: float) -> Values:
        """Return an agent's copy of the variables for which beta is 1, under the first copy's names."""
        own = {key: values[key] / beta for key in self.programs[name].variables}
        return own | {
            (key[0].removeprefix(COVARIANCE), *key[1:]): own[key] for key in own if COVARIANCE in key[0]
        }

    def least_covariance_betas(self, values: Values) -> dict[str, float]:
        at_roots = [
            beta.at(values).item() * self._is_root(name) for name, beta in self.covariance_beta.items()
        ]
        (least,) = Poll(self.messenger, list(self.agents)).totals(np.array(at_roots))
        return dict(zip(self.agents, map(_positive, least)))

    def _minimize_hinf(self, lmi: LMI, unit: float) -> None:
        beta = self.programs[lmi.name].beta = self.hinf_beta[lmi.name] = self._common(lmi.name, "beta", unit)
        if not self._is_root(lmi.name):
            return lmi.minimize(0 * lmi.squared_h2_bound)
        squared_level = lmi.variable("squared H-infinity level", size=2 / (START_BETA * unit))
        lmi.require([[squared_level, 1], [..., beta]])
        lmi.minimize(squared_level / self.variation.decay**2)
        if self.variation.specifications.hinf:
            lmi.require(beta - lmi.program.model.beta)

    def _limit_inputs(self, lmi: LMI, unit: float) -> None:
        """E >= A E A' + beta B_d B_d' puts the state's covariance below E / beta."""
        program = self.programs[lmi.name]
        beta = self.covariance_beta[lmi.name] = self._common(lmi.name, f"{COVARIANCE}beta", unit)
        program.add_stability(program.model.times(self.variation.decay).silent(), beta, COVARIANCE)
        lmi.require(beta)
        for name, limit in rms_limits(self.variation.specifications, lmi.inputs).items():
            lmi.require([[limit**2 * beta, lmi.Y[lmi.inputs.index(name)]], [..., lmi.E_N]])

    def _common(self, name: str, kind: str, unit: float) -> Expression:
        """Return a number on which the agent's whole component agrees."""
        forest, program = self.messenger.graph.forest, self.programs[name]
        on_tree = [
            j for j in self.messenger.graph.peers[name] if name == forest[j][0] or j == forest[name][0]
        ]
        key = kind, self.messenger.graph.roots[name]
        number = program.declare(key, np.full((1, 1), START_BETA), on_tree)
        program.variables[key] = attrs.evolve(program.variables[key], common=True)
        return unit * number

    def _is_root(self, name: str) -> bool:
        return self.messenger.graph.roots[name] == name

    def _beta_units(self) -> Array:
        sizes = np.array([np.sum(agent.scaled.model.B_d**2) for agent in self.agents.values()])
        squares, total = Poll(self.messenger, list(self.agents)).totals(sizes**2, sizes)
        return power_of_two((total + 1e-150) / (squares + 1e-150))

    def _for_checkpoints(self, part: Part) -> Part:
        if self.variation.specifications == PLAIN and self.variation.constrain is None:
            return attrs.evolve(part, fingerprint=self.agents[part.name].fingerprint)
        fingerprint = partial(self._fingerprint, part.name, len(self.programs[part.name].further))
        return attrs.evolve(part, fingerprint=fingerprint, retired=self._retired(part.name))

    def _retired(self, name: str) -> dict[Key, int]:
        """Each agent once held its parent's beta too, and for the inputs a second pair of them."""
        variables, parents = self.programs[name].variables, int(not self._is_root(name))
        retired = {key: parents for key, variable in variables.items() if variable.common}
        second = [key for key in variables if key[0].startswith(COVARIANCE)]
        if second:
            retired[second[-1]] = retired.get(second[-1], 0) + 1 + parents
        return retired

    def _fingerprint(self, name: str, further: int) -> str:
        """A checkpoint of another variation is of another problem."""
        hook = self.variation.constrain
        stated = attrs.astuple(self.variation.specifications, recurse=False)
        # Released checkpoints also count the inequalities that ordered the retired entries.
        parents = int(not self._is_root(name))
        count = further + parents * bool(self.hinf_beta) + (1 + parents) * bool(self.covariance_beta)
        return digest([self.agents[name].fingerprint(), stated, hook and hook.__qualname__, count])


def _positive(beta: float) -> float:
    if not beta > 0:
        raise CertificateError("it leaves no room for the disturbance")
    return float(beta)
