"""The test of the limits, for a finished result."""

from h2synth.core.errors import InputError
from h2synth.core.threads import single_threaded_blas
from h2synth.design.installed import installed_tables
from h2synth.design.results.result import Result
from h2synth.design.results.verification import restored
from h2synth.model.network import Network, require_network
from h2synth.validation.saturation import SaturationTest, tried_with_limits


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
    if not any(s.limits for s in network):
        raise InputError("No input has limits. State them, as in limits.heat1 = [0, 100].")
    with single_threaded_blas():
        tables, (_, _, model, reference) = installed_tables(result, network), restored(result, network)
        return tried_with_limits(tables, reference or model)
