"""The process that runs some of a network's agents."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from h2synth.agents.graph import Graph
from h2synth.core.errors import UnsupportedProgramError
from h2synth.core.threads import cores


class Host:
    """A process that runs all the agents. Whatever differs under MPI is decided here and in MPIHost."""

    rank = 0
    size = 1
    # Whether the agents' data must stay apart even where this process holds them all.
    keeps_data_apart = False

    @property
    def holds_all(self) -> bool:
        return self.size == 1

    def recoverable(self, *errors: type[BaseException]) -> tuple[type[BaseException], ...]:
        """Return the errors that may be caught. One rank that went on alone would leave others waiting."""
        return errors if self.holds_all else ()

    def require_all(self, what: str) -> None:
        if not self.holds_all:
            raise UnsupportedProgramError(
                f"{what} needs the whole network in one process. Use admm with MPI."
            )

    def own_file(self, file: Path) -> Path:
        """Return this process's file, for a name that all processes were given."""
        return file if self.holds_all else file.with_name(f"{file.name}.rank{self.rank}of{self.size}")

    def threads(self) -> int:
        """Return the number of threads that this process may keep busy."""
        return cores()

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
