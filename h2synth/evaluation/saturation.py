"""The tests of the limits and of single faults, for a finished result."""

from h2synth.core.errors import InputError, require_type
from h2synth.core.threads import single_threaded_blas
from h2synth.design.installed import installed_tables, running_model
from h2synth.design.results.result import Result
from h2synth.model.network import Network, require_network
from h2synth.validation.outages import MOST_WORK, FaultTest, is_affordable, tried_with_faults
from h2synth.validation.saturation import SaturationTest, has_limits, tried_with_limits


def saturation_test(result: Result, network: Network) -> SaturationTest:
    """Simulate the exported controller, with the network's ``limits``, on plants drawn from those that fit.

    The log's own residuals and measured disturbances act, and for a while set points step, within the limits'
    reach and beyond it. Then all of that ceases, and the loop must come back to rest. A design returns no
    controller that fails this test.

    Parameters
    ----------
    result : Result
    network : Network

    Returns
    -------
    SaturationTest

    Examples
    --------
    >>> cart = h2.KnownSubsystem(name="s", states=["x"], inputs=["u"], A=0.9, B=1.0, limits={"u": (-1, 1)})
    >>> h2.saturation_test(h2.Auto().design(h2.Network([cart])), h2.Network([cart])).shares
    {'u': (0.0, 0.0)}
    """
    require_network(network)
    if not has_limits(network):
        raise InputError("No input has limits. State them, as in limits.heat1 = [0, 100].")
    with single_threaded_blas():
        model = running_model(result, network)
        return tried_with_limits(installed_tables(result, network, model), model)


def fault_test(result: Result, network: Network) -> FaultTest:
    """Simulate the exported controller with each single sensor lost, and with each single input held.

    It predicts the lost reading, on plants drawn from those that fit, under the log's own disturbances.

    Parameters
    ----------
    result : Result
    network : Network

    Returns
    -------
    FaultTest

    Examples
    --------
    >>> network = h2.Network([h2.KnownSubsystem(name="s", states=["x"], inputs=["u"], A=0.9, B=1.0)])
    >>> h2.fault_test(h2.Auto().design(network), network)
    FaultTest(sensors=(), inputs=(), is_tried=True)
    """
    require_type(result, Result, "result")
    require_network(network)
    return faults_within(result, network, MOST_WORK)


def faults_within(result: Result, network: Network, work: float) -> FaultTest:
    if not is_affordable(result.feedback, work):
        return FaultTest(is_tried=False)
    with single_threaded_blas():
        model = running_model(result, network)
        return tried_with_faults(installed_tables(result, network, model), model)
