"""How much each subsystem's data can tell."""

import math
import os
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from h2synth.core.errors import InconsistentDataError, InputError, UnboundedUncertaintyError, listing
from h2synth.core.linalg import norm2
from h2synth.core.text import printable, text_table
from h2synth.core.threads import single_threaded_blas
from h2synth.design.selection import ranked_fits
from h2synth.identification.fitting import Fitting
from h2synth.lmi.natural_units import natural_units
from h2synth.model.consistent_plants import ConsistentPlants
from h2synth.model.data_matrices import DataMatrices
from h2synth.model.kinds import FittedSubsystem
from h2synth.model.network import Network, require_network
from h2synth.model.problem_file.reading import ProblemFile
from h2synth.model.subsystem import Subsystem
from h2synth.model.uncertain.local import local_model
from h2synth.sets.confidence import ConfidenceSet
from h2synth.sets.quadratic import EnergyBound
from h2synth.sets.uncertainty import UncertaintySet, gauge
from h2synth.validation.model_check import finding, fits_better

HEADER = ("subsystem", "noise bound", "least that fits", "samples", "rank", "condition", "uncertainty")
LEGEND = (
    "rank: of the signals that the unknown entries multiply. condition: of those signals, at equal size.\n"
    "uncertainty: how far a plausible model can lie from the fitted one, free of units; "
    "what a design can bear depends on the plant."
)


@attrs.frozen(eq=False)
class SubsystemDiagnosis:
    """What one subsystem's data say.

    Attributes
    ----------
    name : str
    noise : UncertaintySet or None
        The stated noise bound.
    least_noise : UncertaintySet or None
        The least bound of that kind (or else of energy) that the data allow.
    noise_factor : float or None
        Its amplitude over the stated one's. Above 1, the data contradict the bound.
    samples, rank, needed_rank : int
    condition : float or None
    uncertainty : float or None
        A radius of the plausible [A B], in units that suit the subsystem; inf if they are unbounded.
    consistent : bool
    message : str
    model_class : str
        What a richer model says of the assumed one; empty if the log is too short to tell.
    refuted : bool
        Whether the data contradict the model class.
    """

    name: str
    noise: UncertaintySet | ConfidenceSet | None = None
    least_noise: UncertaintySet | None = None
    noise_factor: float | None = None
    samples: int = 0
    rank: int = 0
    needed_rank: int = 0
    condition: float | None = None
    uncertainty: float | None = None
    consistent: bool = True
    message: str = ""
    model_class: str = ""
    refuted: bool = False


@attrs.frozen(eq=False, repr=False)
class Diagnosis:
    """One :class:`SubsystemDiagnosis` per subsystem. Print it, or iterate over it.

    Attributes
    ----------
    subsystems : tuple of SubsystemDiagnosis
    """

    subsystems: tuple[SubsystemDiagnosis, ...]

    @property
    def consistent(self) -> bool:
        """Whether some plant fits all the data."""
        return all(one.consistent for one in self)

    def cells(self) -> list[list[Any]]:
        return [
            [
                s.name,
                s.noise,
                s.least_noise,
                s.samples,
                f"{s.rank} of {s.needed_rank}",
                s.condition,
                s.uncertainty,
            ]
            for s in self
        ]

    def __iter__(self) -> Iterator[SubsystemDiagnosis]:
        return iter(self.subsystems)

    def __repr__(self) -> str:
        messages = [printable(one.message) for one in self if one.message]
        return "\n".join(
            [
                text_table(HEADER, self.cells(), left=3),
                "",
                LEGEND,
                *messages,
                *map(printable, self._model_classes()),
            ]
        )

    def _model_classes(self) -> list[str]:
        groups: dict[str, list[str]] = {}
        for one in self:
            if one.samples:
                verdict = one.model_class or "untested, since the log is too short"
                groups.setdefault(
                    f"{'Warning: model' if one.refuted else 'Model'} class of NAMES: {verdict}.", []
                ).append(one.name)
        return [text.replace("NAMES", listing(names), 1) for text, names in groups.items()]


def diagnose(problem: Any) -> Diagnosis:
    """Report on each subsystem's data, without refusing any that contradict their bounds.

    ``problem`` is a Network, or a problem file, which may leave the noise bounds out.

    Returns
    -------
    Diagnosis

    Examples
    --------
    >>> h2.diagnose(h2.swing_plant([(1, 2)]).experiment(0.01)).consistent
    True
    """
    unstated = []
    if isinstance(problem, str | os.PathLike):
        file = ProblemFile(problem)
        unstated = file.assume_no_noise()
        problem = file.network()
    require_network(problem)
    with single_threaded_blas():
        rows = (
            _diagnose_fit(problem)
            if problem.needs_fitting
            else [_diagnose(s, s.name in unstated) for s in problem]
        )
        return Diagnosis(tuple(_with_model_class(row, s, len(problem)) for row, s in zip(rows, problem)))


def _with_model_class(row: SubsystemDiagnosis, subsystem: Subsystem, count: int) -> SubsystemDiagnosis:
    found = finding(subsystem, count)
    if found.cause:
        return attrs.evolve(
            row, refuted=True, model_class=f"the data contradict it. Likely cause: {found.cause}"
        )
    if found.model is None:
        return row
    return attrs.evolve(
        row, model_class=row.model_class or "more lags and an offset explain the data no better"
    )


def _diagnose_fit(network: Network) -> list[SubsystemDiagnosis]:
    """Report on the structure that a design would try first."""
    rows = [
        SubsystemDiagnosis(s.name, s.noise, samples=len(log.steps(1)) if (log := s.design_data) else 0)
        for s in network
    ]
    try:
        fit = next(ranked_fits(Fitting(network)))
    except (UnboundedUncertaintyError, InconsistentDataError) as error:
        problem = (
            {"consistent": False} if isinstance(error, InconsistentDataError) else {"uncertainty": math.inf}
        )
        blamed = next((k for k, s in enumerate(network) if s.name == error.subsystem), 0)
        rows[blamed] = attrs.evolve(rows[blamed], message=str(error), **problem)  # type: ignore[arg-type]
        return rows
    for k, (s, fitted) in enumerate(zip(network, fit.network)):
        one = _diagnose(fitted, False)
        structure = fit.structures[s.name]
        evidence = fitted.consistent_plants.evidence
        fields = {
            "uncertainty": one.uncertainty,
            "message": one.message,
            **(_excitation(evidence) if evidence and not s.lft.is_known else {}),
        }
        if structure.lags:
            better = fits_better(finding(s, len(network)), fit.estimates[s.name], len(network))
            fields["model_class"] = f"{structure}; a richer model fits " + (
                "better, so each design is tested on it" if better else "no better"
            )
        rows[k] = attrs.evolve(rows[k], **fields)
    return rows


def _excitation(evidence: DataMatrices) -> dict[str, Any]:
    full = evidence.rank == len(evidence.Z)
    condition = float(evidence.excitation[0] / evidence.excitation[-1]) if full else math.inf
    return {"rank": evidence.rank, "needed_rank": len(evidence.Z), "condition": condition}


def _diagnose(subsystem: Subsystem, unstated: bool) -> SubsystemDiagnosis:
    s, fields, evidence = subsystem, dict[str, Any](), None
    try:
        evidence = s.consistent_plants.evidence
        fields["uncertainty"] = uncertainty_radius(s)
    except UnboundedUncertaintyError as error:
        fields |= {"uncertainty": math.inf, "message": str(error)}
    except InconsistentDataError as error:
        fields |= {"consistent": False, "message": str(error)}
        if unstated and math.isfinite(error.noise_factor):
            fields = {
                "message": f"{s.mention}: it has no noise bound yet. Add noise.confidence, "
                "or a bound that you vouch for."
            }
    if s.data is not None:
        evidence = evidence or DataMatrices.of(s.lft, s.B_d, s.data, None, s.sensor_error)
        noise = None if unstated else s.recorded_noise
        fields |= {"samples": evidence.M.shape[1], "noise": noise, **_least_noise(s, evidence, noise)}
        if not s.lft.is_known:
            fields |= _excitation(evidence)
    return SubsystemDiagnosis(s.name, **fields)


def _least_noise(
    subsystem: Subsystem, evidence: DataMatrices, stated: UncertaintySet | None
) -> dict[str, Any]:
    lft, noise = subsystem.lft, stated or EnergyBound(1.0)
    prior = None if subsystem.prior is None or lft.is_known else subsystem.prior.restricted_to(lft.pattern)
    plants = ConsistentPlants(lft, evidence, noise, prior)
    best = plants.closest()
    if plants.unexplained(best).any():
        return {}
    factor = gauge(noise, plants.implied_noise(best))
    try:
        least = noise.scaled(factor * (1 + 1e-5))
    except InputError:
        least = None
    return {"least_noise": least, "noise_factor": None if stated is None else factor}


def uncertainty_radius(subsystem: Subsystem) -> float:
    """Bound the 2-norm of the error in [A B], with each neighbour's state at its recorded size."""
    model = local_model(subsystem)
    if not model.channels:
        return 0.0
    (channel,), n = model.channels, len(subsystem.states)
    own, inputs = natural_units(model)
    columns = np.concatenate([own, np.ones(model.states - n), inputs, np.ones(model.foreign)])
    size = subsystem.signal_spreads if isinstance(subsystem, FittedSubsystem) else None
    if subsystem.data is not None:
        size = np.sqrt(np.nanmean(subsystem.data.signals**2, axis=1))
    if size is not None:
        others = np.r_[n : model.states, model.own_inputs.stop : len(columns)]
        columns[others] = size[others] * np.min(own / np.maximum(size[:n], 1e-100))
    interior, radii = channel.weights.interior, []
    for w in [interior, *(interior * (channel.summand == label) for label in np.unique(channel.summand))]:
        if enclosure := channel.enclosure(w):
            radii.append(
                math.sqrt(norm2(enclosure.R / np.outer(own, own))) * norm2(enclosure.output * columns)
            )
    return min(radii)
