"""The model that a log supports best. Every claim about outputs must hold on its draws.

It is chosen from the log alone, before any controller is known.
"""

from h2synth.core.errors import InputError
from h2synth.core.immutable import remembered
from h2synth.identification.equations.models import EquationModel
from h2synth.identification.fitting import Fitting
from h2synth.identification.multiscale.models import MultiscaleModel, can_be_joint
from h2synth.identification.routine.choice import better_routine_model

SUITED = "outputs and noise.confidence in every subsystem, and a log that is long enough"


def reference_model(fitting: Fitting, central: bool) -> MultiscaleModel | None:
    """Return it for one process that sees all, or for the agents. None unless it suits the network."""
    if not fitting.rests_on_outputs:
        return None
    joint = (central or len(fitting.network.graph) == 1) and can_be_joint(fitting.network)
    return _chosen(model) if (model := _richest(fitting, joint)) else None


@remembered
def _richest(fitting: Fitting, joint: bool) -> MultiscaleModel | None:
    model = (EquationModel if fitting.network.has_equations else MultiscaleModel)(fitting, joint)
    return model if model.order_selection.banks else None


@remembered
def _chosen(model: MultiscaleModel) -> MultiscaleModel:
    knows = model.anywhere(any(s.stable or s.signs for s in model.network))
    if isinstance(model, EquationModel):
        knows = knows and not (model.refusal_reason or model.misfit_reason)
    else:
        model = better_routine_model(model) or model
    if knows and not model.refusal_reason and model.anywhere(bool(model.contradiction)):
        raise InputError(model.contradiction or "Another agent's log refutes stable, or one of the signs.")
    return model
