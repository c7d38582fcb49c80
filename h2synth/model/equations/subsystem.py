"""The subsystem that has equations."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import attrs
from attrs.setters import NO_OP

from h2synth.core.errors import InputError, input_error, located
from h2synth.core.immutable import FrozenMapping
from h2synth.data.episodes import PERIOD_TOLERANCE
from h2synth.model.equations.laws import KEYS, Laws, Parameter, as_parameters, key_among
from h2synth.model.equations.reading_systems import equations_of
from h2synth.model.kinds import AUTO, OutputSubsystem
from h2synth.model.options import FIT
from h2synth.model.subsystem import Subsystem
from h2synth.sets.confidence import ConfidenceSet


@attrs.define(eq=False, kw_only=True, repr=False, slots=False, on_setattr=NO_OP)
class EquationSubsystem(OutputSubsystem):
    r"""Equations with unknown parameters. Some states are measured, with noise.

    .. math::
       \dot x = A(\theta) x_N + B(\theta) u + B_m(\theta) w + c(\theta) + \text{noise}

    :class:`Auto` and :class:`Structured` fit the parameters by likelihood, test the equations against the
    log, and design on them. Other methods take it as an :class:`OutputSubsystem`.

    Parameters
    ----------
    outputs : sequence of str
        The states that are measured. Any other state is hidden.
    derivatives : mapping from state to str, or a continuous-time python-control system
        Each state's derivative, in the log's units and in the unit of ``dt``. It is linear in its own and its
        neighbours' states, the inputs and the disturbances. A system's labels name those signals.
        Its output function may scale and add states; each output then takes the place of one of them.
    updates : mapping from state to str, or a discrete-time python-control system
        In place of ``derivatives``: each state's value one period of the controller later.
    parameters : mapping from name to float or (lowest, highest)
        Subsystems share a parameter by its name. These come before a system's own ``params``.
    noise : ConfidenceSet
        By default at 0.99. It is always the approximate one.
    **others
        As for :class:`OutputSubsystem`, except ``lags``. With a constant term, ``operating_point`` is "fit"
        by default.

    References
    ----------
    docs/mathematics.md derives the fit and its set of plants.

    Examples
    --------
    >>> u, e = np.random.default_rng(0).normal(size=(2, 200))
    >>> y = np.convolve(u, np.append(0, 0.2 * 0.8 ** np.arange(60)))[:200] + 0.02 * e
    >>> tank = h2.EquationSubsystem(name="tank", outputs=["y"], inputs=["u"], load={"u": 0.2},
    ...                             derivatives={"y": "(u - y) / tau"}, parameters={"tau": (1, 30)},
    ...                             data=h2.Dataset(y, u, ["y"], ["u"]))
    >>> tau = h2.Auto().design(h2.Network([tank], dt=1.0)).parameters["tau"]
    >>> bool(tau["low"] < -1 / np.log(0.8) < tau["high"])
    True
    """

    derivatives: Any = None
    updates: Any = None
    parameters: Any = attrs.field(factory=dict)
    # The period of any discrete-time system that the updates were read from.
    period = None

    @property
    def key(self) -> str:
        return key_among([key for key in KEYS if getattr(self, key) is not None]) or "derivatives"

    @cached_property
    def laws(self) -> Laws:
        return Laws.of(getattr(self, self.key), self.parameters, self.key)

    def _settle_knowledge(self) -> None:
        if not isinstance(self.noise, ConfidenceSet | None) or self.lags != AUTO:
            raise InputError(
                "Equations take noise.confidence, and neither lags nor a noise bound. Remove it."
            )
        self._set("noise", attrs.evolve(self.noise or ConfidenceSet(), asymptotic=True))
        written, parameters = getattr(self, self.key), as_parameters(self.parameters)
        if hasattr(written, "input_labels"):
            self._set("period", None if written.dt is True else written.dt)
            written, known = equations_of(written, self.outputs, parameters, self.key)
            parameters = as_parameters(known) | parameters
        laws = Laws.of(written, parameters, self.key)
        self._set(self.key, FrozenMapping(laws.texts))
        self._set("parameters", laws.parameters)
        self._set("laws", laws)
        laws.require_own_states(self.outputs, self.signal_names)
        # Only the network knows the neighbours' hidden states.
        foreign = laws.foreign(self.signal_names) if self.neighbors else []
        try:
            laws.require_linear(self.signal_names, {"": foreign})
        except InputError:
            if not foreign:
                raise
        else:
            if not self.operating_point and laws.has_constant(self.signal_names):
                self._set("operating_point", FIT)
        super()._settle_knowledge()


def without_equations(subsystem: Subsystem) -> Subsystem:
    if not isinstance(subsystem, EquationSubsystem):
        return subsystem
    fields = [field.name for field in attrs.fields(OutputSubsystem) if field.init]
    return OutputSubsystem(**{name: getattr(subsystem, name) for name in fields})


def require_matching_equations(subsystems: Iterable[Subsystem], dt: float | None) -> None:
    """Refuse a name that no neighbour has, and a parameter with two ranges."""
    by_name, ranges = {s.name: s for s in subsystems}, dict[str, Parameter]()
    written = {name: s for name, s in by_name.items() if isinstance(s, EquationSubsystem)}
    if len({s.key for s in written.values()}) > 1:
        raise InputError(
            "Some subsystems have derivatives and others updates. Write all in one kind of time."
        )
    for s in written.values():
        period = dt or (s.data and s.data.period and s.data.period * s.downsample)
        if not period and s.key == "derivatives":
            raise input_error(s.mention, "equations in continuous time need the period. State dt.")
        if period and s.period and abs(s.period / period - 1) > PERIOD_TOLERANCE:
            raise input_error(
                s.mention, f"its system's period is {s.period:g}, and the controller's {period:g}."
            )
        for name, value in s.parameters.items():
            if ranges.setdefault(name, value) != value:
                raise input_error(
                    s.mention,
                    f"its parameter {name!r} is {value}, and another subsystem's is {ranges[name]}. One name "
                    "is one parameter, so make them agree or rename one.",
                )
        if by_name.keys() >= s.neighbors.keys():
            nearby = {j: written[j].laws.hidden(written[j].outputs) for j in s.neighbors if j in written}
            with located(s.mention):
                s.laws.require_linear(s.signal_names, nearby)
