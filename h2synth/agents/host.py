"""The process that runs some of a network's agents."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs

from h2synth.subsystems.graph import Graph
from h2synth.subsystems.network import Network


class Host:
    """A process that runs all the agents. The MPI host overrides it to run a share of them."""

    rank = 0
    size = 1
    # Whether this process has the machine's cores to itself.
    alone = True

    def rank_of(self, name: str) -> int:
        """Return the process that runs an agent."""
        return 0

    def within(self, graph: Graph) -> "Host":
        """Return this process as the host of a part of the graph. Processes with no agent there stay out."""
        return self

    def trade(self, parcels: Mapping[int, Any]) -> dict[int, Any]:
        """Send one parcel to each of these processes, and return the one that each sent back."""
        return {}

    def anywhere(self, flag: bool) -> bool:
        """Tell whether any process that this one must keep in step with has raised a flag."""
        return flag

    def spread(self, news: dict[Any, Any]) -> dict[Any, Any]:
        """Return a table joined with those of all processes that this one must keep in step with."""
        return news


@attrs.frozen(eq=False, slots=False, repr=False)
class NetworkShare(Network):
    """The subsystems of a network that one process holds, with the graph of the whole.

    A design of a share is no result yet: its bound is this process's part of the whole.
    """

    graph: Graph = attrs.field(kw_only=True)
    host: Host = attrs.field(kw_only=True)

    @cached_property
    def _graph(self) -> Graph:
        return self.graph


def host_of(network: Network) -> Host:
    """Return the process that runs a network's agents."""
    return network.host if isinstance(network, NetworkShare) else Host()
