"""Why a design is infeasible, and how much noise it could bear."""

import math

import attrs
import numpy as np

from h2synth.core.errors import InputError, listing, sentences
from h2synth.core.extensible import replace
from h2synth.core.threads import single_threaded_blas
from h2synth.design.method import SynthesisMethod
from h2synth.design.methods.auto import Auto
from h2synth.design.methods.catalog import METHODS
from h2synth.design.methods.distributed import DistributedGrayBox
from h2synth.design.results.result import Result
from h2synth.design.results.wording import parameter_lines
from h2synth.design.selection import asymptotic, best_fit
from h2synth.evaluation.diagnosis.data import diagnose
from h2synth.evaluation.diagnosis.shortfall import describe_shortfall, needed_factor
from h2synth.evaluation.diagnosis.swings import is_closed_loop
from h2synth.identification.equations.band import merged_intervals
from h2synth.identification.equations.models import EquationModel
from h2synth.identification.fitting import Fitting
from h2synth.identification.multiscale.models import MultiscaleModel
from h2synth.identification.reference import reference_model
from h2synth.identification.richer import describe_causes
from h2synth.lmi.scaling import scaled_alone
from h2synth.model.forgetting import forgetting
from h2synth.model.network import Network, require_network
from h2synth.model.subsystem import Subsystem
from h2synth.model.uncertain.local import UncertainModel, local_model
from h2synth.solvers.admm.solver import ADMMSolver
from h2synth.solvers.interface import USERS_LIMITS, Stop
from h2synth.solvers.riccati.solver import RiccatiSolver, search
from h2synth.validation.holding import on_idle_inputs, unheld_outputs
from h2synth.validation.model_check import finding

# Beyond this factor on the amplitude, the data no longer count and the priors carry the design.
LARGEST_FACTOR = 1e8
# Below this radius, the uncertainty is not what makes a design infeasible.
SMALL_UNCERTAINTY = 0.01
MORE_KNOWLEDGE = (
    "Record more strongly excited data, tighten the noise bound (try per_sample), "
    "or add known entries or a prior."
)


AUTO_SUCCEEDS = "The log is enough: --method auto certifies a controller."
WORST_CASE = (
    "This method minimises the worst case over a few lags, which fails sooner, above all where a plant has "
    "slow modes or its inputs mainly drive other subsystems."
)
MORE_EXCITATION = (
    "Larger inputs that move at all speeds, slow ones too, tell the plant from its disturbances. "
    "`h2synth experiment` writes such inputs."
)
MOVE_SET_POINTS = (
    "More of the same routine cannot tell the plant from its loads. Record with the set points moved apart "
    "from any schedule: `h2synth experiment --setpoints` plans that."
)
UNHELD = (
    "The log leaves open whether the inputs raise or lower {} in the end, which integral action must know. "
    "State their signs if you know them, or record a long step of each."
)
ASK_FOR_MORE = "To ask for more control effort, state a larger load or a smaller R."
MORE_DATA = (
    "Record more strongly excited data (`h2synth experiment` writes inputs), or downsample a slow plant."
)


def model_class_causes(network: Network) -> str:
    return describe_causes({s.name: finding(s, len(network)).cause for s in network})


def log_refusal_reason(network: Network) -> str:
    """Say why no design can rest on a network's logs of outputs; empty if one can."""
    with single_threaded_blas():
        model = reference_model(Fitting(network), central=True)
        return model.refusal_reason if model else ""


def describe_equations(network: Network) -> list[str]:
    """Fit a network's equations. Say why they cannot be used, or what the log tells of their parameters."""
    with single_threaded_blas():
        if not isinstance(model := reference_model(Fitting(network), central=True), EquationModel):
            return []
        if model.misfit_reason:
            return [model.misfit_reason]
        return [model.remarks, *parameter_lines(merged_intervals(model.intervals().values()))]


def wants_advice(result: Result) -> bool:
    """Tell whether a design has failed for a reason that lies in the problem, and not in a limit."""
    return not (
        result.gains or result.uncertified_gains or result.interrupted or result.stopped_by in USERS_LIMITS
    )


def advice_on(result: Result, network: Network) -> str:
    """Return what the message of a failed design leaves unsaid."""
    if result.stopped_by in (Stop.UNINFORMATIVE_DATA, Stop.SATURATION):
        return ""
    with single_threaded_blas():
        if (model := reference_model(Fitting(network), central=True)) and model.refusal_reason:
            return model.refusal_reason
    if result.stopped_by in (Stop.NO_CANDIDATE, Stop.HAZARD):
        return "\n".join(_what_to_record(network, model))
    if result.stopped_by is Stop.NO_GAIN:
        return "\n".join(describe_shortfall(network, None) or [ASK_FOR_MORE])
    if model and model.joint and result.method != "auto" and Auto().design(network).certified:
        return sentences(AUTO_SUCCEEDS, WORST_CASE * (result.method in METHODS))
    if result.method in METHODS and result.method.endswith("black-box"):
        network = forgetting(network, "model")
    # A failed check on one richer model has named the causes already.
    named = result.stopped_by is Stop.MODEL_CHECK and result.model_check and not result.model_check.draws
    return "" if named and model_class_causes(network) else explain_infeasible(network)


def _what_to_record(network: Network, model: MultiscaleModel | None) -> list[str]:
    with single_threaded_blas():
        idle, unheld = (on_idle_inputs(model), unheld_outputs(model)) if model else ([], [])
        remedy = MOVE_SET_POINTS if is_closed_loop(network) else MORE_EXCITATION
    return [
        *idle,
        *[UNHELD.format(listing(unheld))] * bool(unheld),
        *describe_shortfall(network, None),
        remedy,
    ]


def explain_infeasible(network: Network) -> str:
    """Say which subsystems are the likely cause of an infeasible design, and what would help."""
    require_network(network)
    if refusal_reason := log_refusal_reason(network):
        return refusal_reason
    if causes := model_class_causes(network):
        return f"The data contradict the model class. {causes}"
    if not network.needs_fitting:
        return "\n".join([_explain(network), *describe_shortfall(network, None)])
    confidence = network.confidence
    factor = needed_factor(network, least=2) if confidence else None
    lines = describe_shortfall(network, factor)
    if factor is None:
        try:
            lines.insert(0, _explain(best_fit(network), MORE_DATA if confidence else MORE_KNOWLEDGE))
        except InputError as error:
            lines.insert(0, str(error))
    if confidence and not confidence.asymptotic and needed_factor(asymptotic(network), most=1):
        lines.append("The log may be enough for an approximate set: add noise.asymptotic = true.")
    return "\n".join(["The log is not enough.", *lines] if factor else lines)


def _explain(network: Network, more: str = MORE_KNOWLEDGE) -> str:
    diagnosis = diagnose(network)
    if blocked := [one.message for one in diagnosis if not one.consistent or one.uncertainty == math.inf]:
        return "\n".join(blocked[:5])
    models = {subsystem.name: scaled_alone(subsystem).model for subsystem in network}
    failing = [name for name, model in models.items() if not _stabilizable(model)]
    helpless = [name for name in failing if not _stabilizable(_nominal(models[name]))]
    if helpless:
        return (
            f"Likely cause: the inputs of {listing(helpless)} cannot stabilise their own states, even with "
            "the model known. Add an input, merge each with a neighbour that can steer it, or use the "
            "structured method."
        )
    if failing:
        return f"Likely cause: {listing(failing)} cannot be certified even alone, being too uncertain. {more}"
    ranked = sorted(diagnosis, key=lambda one: -(one.uncertainty or 0.0))
    largest = ranked[0].uncertainty or 0.0
    wider = "The structured method, or merging strongly coupled subsystems, is less conservative."
    if largest < SMALL_UNCERTAINTY:
        coupled = sorted(network, key=lambda subsystem: -_coupling(subsystem))[:3]
        return (
            f"Likely cause: the coupling into {listing(s.name for s in coupled)} is too strong for "
            f"this method. {wider}"
        )
    suspects = [one.name for one in ranked if (one.uncertainty or 0.0) >= 0.7 * largest]
    return f"Likely cause: {listing(suspects)}, the most uncertain (up to {largest:.2g}). {more} {wider}"


def _nominal(model: UncertainModel) -> UncertainModel:
    return attrs.evolve(model, known=model.nominal, channels=())


def _stabilizable(model: UncertainModel) -> bool:
    return search(RiccatiSolver(tolerance=1.0), model).game is not None


def _coupling(subsystem: Subsystem) -> float:
    nominal, n = local_model(subsystem).nominal, len(subsystem.states)
    return float(
        np.linalg.norm(nominal[:, n : len(subsystem.neighborhood)]) / (np.linalg.norm(nominal[:, :n]) or 1.0)
    )


@attrs.frozen(eq=False)
class NoiseLimit:
    """The largest noise bounds that can still be certified.

    Attributes
    ----------
    factor : float
        On the amplitude of every stated bound (so its square, on an energy). It is inf if the priors
        are enough by themselves.
    network : Network
        The network with those bounds.
    result : Result
        Its certified design.
    """

    factor: float
    network: Network
    result: Result


def largest_noise(
    network: Network, method: SynthesisMethod | None = None, *, precision: float = 0.05
) -> NoiseLimit | None:
    """Scale all noise bounds together, as far as a method can still certify, by bisection.

    That a bound can be certified says nothing about whether the real noise keeps within it.
    No bound goes below the least that its data allow; if the method fails even there, it returns
    None. The factor is found to within the relative ``precision``.

    Parameters
    ----------
    network : Network
    method : SynthesisMethod, optional
    precision : float

    Returns
    -------
    NoiseLimit or None

    Examples
    --------
    >>> network = h2.swing_plant([(1, 2)]).experiment(0.01, known="nothing")
    >>> h2.largest_noise(network, precision=1).factor > 1
    True
    """
    require_network(network)
    if not 0 < precision < 10:
        raise InputError(f"precision must be a small positive number, not {precision!r}.")
    method = method or DistributedGrayBox(ADMMSolver(tolerance=0.3, max_rounds=200))
    floors = {one.name: 1.001 * one.noise_factor for one in diagnose(network) if one.noise_factor is not None}
    if not floors:
        raise InputError("No subsystem has data with a noise bound to scale.")

    def attempt(factor: float) -> NoiseLimit | None:
        scaled = [
            s if s.noise is None else replace(s, noise=s.noise.scaled(max(factor, floors.get(s.name, 0.0))))
            for s in network
        ]
        result = method.design(trial := Network(scaled, network.dt))
        if result.interrupted:
            raise KeyboardInterrupt
        return NoiseLimit(factor, trial, result) if result.certified else None

    least, high = max(min(floors.values()), 1e-8), math.inf
    best = attempt(max(least, 1.0))
    if best is None and least < 1:
        best, high = attempt(least), 1.0
    while best is not None and high > best.factor * (1 + precision):
        if best.factor > LARGEST_FACTOR * max(least, 1.0):
            return attrs.evolve(best, factor=math.inf)
        factor = (
            math.sqrt(best.factor * high)
            if high < math.inf
            else best.factor * max(4, min(best.factor**0.5, 1e4))
        )
        found = attempt(factor)
        best, high = found or best, high if found else factor
    return best
