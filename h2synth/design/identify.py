"""A network's model, by the estimators that a design would use."""

import warnings
from typing import Any, cast

from h2synth.core.errors import DataWarning, InputError, UnboundedUncertaintyError, UnsupportedProgramError
from h2synth.design.pairs import usual_pairs
from h2synth.design.selection import ARMAXEstimator
from h2synth.identification.estimator import EquationEstimator
from h2synth.identification.fitting import sharing_fits
from h2synth.identification.plant_model import PlantModel
from h2synth.model.network import Network, require_network


def identify(network: Network) -> PlantModel:
    """Fit the first that suits: the network's equations, a model with many time scales, or an ARMAX model.

    It warns if the equations cannot be used, or if the log cannot tell what the plant is.

    Examples
    --------
    >>> u, e = np.random.default_rng(0).normal(size=(2, 600))
    >>> y = np.convolve(u, np.append(0, 0.8 ** np.arange(60)))[:600] + 0.1 * e
    >>> model = h2.identify(h2.init({"time": np.arange(600), "u": u, "y": y}, inputs=["u"], outputs=["y"]))
    >>> model.reduced().nominal.poles().real.round(1)
    array([0.8])
    """
    require_network(network)
    network, model = sharing_fits(network, afresh=True), cast(Any, None)
    for estimator, *_ in usual_pairs(network, ARMAXEstimator(), "always"):
        try:
            model = estimator.fit(network)
            reason = network.needs_fitting and estimator.refusal_reason(network)
        except UnboundedUncertaintyError as error:
            raise InputError(f"{error} Record more.") from None
        except UnsupportedProgramError as error:
            reason = (
                isinstance(estimator, EquationEstimator) and f"This model rests on the log alone. {error}"
            )
        if reason:
            warnings.warn(reason, DataWarning, stacklevel=2)
        if model:
            break
    return model  # type: ignore[no-any-return]
