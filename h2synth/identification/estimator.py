"""The interface of estimators."""

from abc import ABC, abstractmethod
from typing import final

import attrs
from attrs.setters import NO_OP

from h2synth.core.errors import UnsupportedProgramError, require_type
from h2synth.core.extensible import Extensible
from h2synth.core.threads import single_threaded_blas
from h2synth.identification.equations.models import EquationModel
from h2synth.identification.fitting import fitting_of, sharing_fits
from h2synth.identification.multiscale.models import MultiscaleModel
from h2synth.identification.plant_model import PlantModel
from h2synth.identification.reference import SUITED, reference_model
from h2synth.identification.routine.choice import better_alone, routine_model
from h2synth.identification.routine.model import AloneModel, CoupledGuide
from h2synth.model.network import Network, require_network


class Estimator(Extensible, ABC):
    """Turns a network's log into a :class:`PlantModel`.

    A subclass takes its options in the constructor and writes ``_fit``. Pass it to :class:`Auto`,
    :class:`PID`, :func:`analyze` or :func:`identify`, and test it with :func:`check_estimator`.

    Attributes
    ----------
    local : bool
        Whether each agent fits its own part from its own log, even where one process holds them all.
    """

    local = False

    @final
    def fit(self, network: Network) -> PlantModel:
        """Fit a model. UnsupportedProgramError says that this estimator does not suit the network."""
        require_network(network)
        with single_threaded_blas():
            model = self._fit(network := sharing_fits(network))
        require_type(model, PlantModel, f"What {type(self).__name__}._fit returns")
        if (model := model.of(network)).description == PlantModel.description:
            model.description = f"the model of {type(self).__name__}"
        return model

    @abstractmethod
    def _fit(self, network: Network) -> PlantModel:
        """Return the model of ``network.design_data``."""

    def refusal_reason(self, network: Network) -> str:
        """Say why no claim can rest on a model of this log; empty if one can."""
        reference = reference_model(fitting_of(network), central=not self.local)
        return reference.refusal_reason if reference else ""


@attrs.define(eq=False, slots=False, on_setattr=NO_OP, kw_only=True)
class MultiscaleEstimator(Estimator):
    """A Bayesian ARX model whose regressors span many time scales, for outputs with a confidence set.

    Where the model of :class:`RoutineEstimator` suits the log better, it gives that one. If no design
    on it succeeds, it then offers that of each subsystem alone, provided that this predicts as well.

    Parameters
    ----------
    local : bool
        By default a small network that was recorded together gets one joint fit.
    """

    local: bool = False

    def _fit(self, network: Network) -> MultiscaleModel:
        if not (model := reference_model(fitting_of(network), central=not self.local)):
            raise UnsupportedProgramError(f"A model with many time scales needs {SUITED}.")
        model.alternatives = filter(None, map(better_alone, [model]))
        return model


@attrs.define(eq=False, slots=False, on_setattr=NO_OP, kw_only=True)
class RoutineEstimator(Estimator):
    """A stable plant of low order beside a disturbance of its own, for routine operation and step tests.

    It copes with inputs at their limits and with loads that keep a schedule, and takes the set points as
    instruments. A claim must hold on the model that the log supports best too, if that is another.

    Parameters
    ----------
    coupled : bool
        If False, each subsystem is modelled alone.
    local : bool
        As for :class:`MultiscaleEstimator`.

    Examples
    --------
    >>> u, e = 1.0 * (np.arange(400) > 30), np.random.default_rng(0).normal(size=400)
    >>> y = np.convolve(u, np.append(0, 0.2 * 0.9 ** np.arange(200)))[:400] + 0.02 * e
    >>> network = h2.init({"time": np.arange(400), "u": 5 * u, "y": y}, inputs=["u"], outputs=["y"])
    >>> round(h2.RoutineEstimator().fit(network).gain_rows()[0][2], 1)
    0.4
    """

    coupled: bool = True
    local: bool = False

    def _fit(self, network: Network) -> MultiscaleModel:
        reference = reference_model(fitting_of(network), central=not self.local)
        if not (reference and (model := routine_model(reference.unrestricted))):
            raise UnsupportedProgramError(f"A model of low order needs inputs, {SUITED}.")
        if self.coupled and model is reference:
            return model
        return (CoupledGuide if self.coupled else AloneModel).beside(reference)


@attrs.define(eq=False, slots=False, on_setattr=NO_OP, kw_only=True)
class EquationEstimator(Estimator):
    """The likeliest parameters of the subsystems' equations. It refuses equations that the log refutes.

    Parameters
    ----------
    local : bool
        As for :class:`MultiscaleEstimator`.
    """

    local: bool = False

    def _fit(self, network: Network) -> EquationModel:
        if not isinstance(model := self._model(network), EquationModel):
            raise UnsupportedProgramError(f"A fit of equations needs derivatives or updates, {SUITED}.")
        if not model.refusal_reason and model.misfit_reason:
            raise UnsupportedProgramError(model.misfit_reason)
        return model

    def refusal_reason(self, network: Network) -> str:
        return model.refusal_reason if (model := self._model(network)) else ""

    def _model(self, network: Network) -> MultiscaleModel | None:
        return reference_model(fitting_of(network, keeps_equations=True), central=not self.local)
