"""The richest model that a log supports. Every claim about outputs must hold on its draws."""

from h2synth.core.immutable import remembered
from h2synth.identification.equations.models import EquationModel
from h2synth.identification.fitting import Fitting
from h2synth.identification.multiscale.models import MultiscaleModel, can_be_joint

SUITED = "outputs and noise.confidence in every subsystem, and a log that is long enough"


def reference_model(fitting: Fitting, central: bool) -> MultiscaleModel | None:
    """Return it for one process that sees all, or for the agents. None unless it suits the network."""
    if not fitting.rests_on_outputs:
        return None
    return _model(fitting, (central or len(fitting.network.graph) == 1) and can_be_joint(fitting.network))


@remembered
def _model(fitting: Fitting, joint: bool) -> MultiscaleModel | None:
    model = (EquationModel if fitting.network.has_equations else MultiscaleModel)(fitting, joint)
    return model if model.order_selection.banks else None
