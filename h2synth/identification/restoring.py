"""Putting a stored model, or one from elsewhere, to work on a network."""

import contextlib

from h2synth.core.errors import CertificateError, UnsuitedModelError, UnsupportedProgramError, require_type
from h2synth.identification.armax_model import ARMAXModel
from h2synth.identification.equations.models import EquationModel
from h2synth.identification.fitting import Fitting, fitting_of
from h2synth.identification.multiscale.models import MultiscaleModel, can_be_joint
from h2synth.identification.plant_model import PlantModel
from h2synth.identification.projected import ProjectedModel
from h2synth.identification.reference import SUITED, reference_model
from h2synth.identification.routine.model import RoutineModel
from h2synth.identification.stored import PredictorModel, StoredModel
from h2synth.model.network import Network

WorkingModel = MultiscaleModel | ARMAXModel
KINDS = {kind.kind: kind for kind in (MultiscaleModel, RoutineModel, EquationModel)}


def restored_model(fitting: Fitting, record: StoredModel) -> MultiscaleModel:
    """Raise CertificateError unless the log supports the stored model. Nothing is searched for."""
    kind = EquationModel if fitting.network.has_equations else KINDS.get(record.kind, MultiscaleModel)
    if (
        record.kind != kind.kind
        or not fitting.rests_on_outputs
        or record.joint > can_be_joint(fitting.network)
    ):
        raise CertificateError("its stored model is not one of this problem")
    (model := kind(fitting, record.joint, record)).require_fit_to_log()
    return model


def working_model(model: PlantModel, network: Network) -> WorkingModel:
    """Return a model in a form that the designs and the checks take."""
    require_type(model, PlantModel, "model")
    if isinstance(model, WorkingModel) and model.origin.subsystems is network.subsystems:
        return model
    network.host.require_all("A model of your own")
    if isinstance(model, PredictorModel) and model.kind in KINDS:
        with contextlib.suppress(CertificateError):
            return restored_model(
                fitting_of(network, keeps_equations=model.kind == "equations"), model.stored()
            )
    if not (reference := reference_model(fitting_of(network), central=True)):
        raise UnsupportedProgramError(f"A model of your own is tested on the log, which needs {SUITED}.")
    return ProjectedModel(model, reference)


def require_whole_problem(model: WorkingModel) -> None:
    """Refuse a model on which a claim would leave out the problem's sectors or frequency weights."""
    network = model.network
    if isinstance(model, ARMAXModel):
        if network.anywhere(any(s.sectors or s.frequency_weights for s in network)):
            raise UnsuitedModelError(
                "Sectors and frequency weights need the method auto, structured or pid, with "
                "noise.confidence and no stated lags."
            )
    elif not model.joint and network.anywhere(network.sectors):
        raise UnsuitedModelError(
            "The agents cannot prove sectors. Those need one process, one log and at most 40 signals."
        )
