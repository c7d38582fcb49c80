"""The agents of one process, arranged so that those of equal shape step together."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from h2synth.agents.messenger import Messenger
from h2synth.core.arrays import Array
from h2synth.core.linalg import spans
from h2synth.core.threads import PIECE_ENTRIES, Workers
from h2synth.lmi.program import Key, Part
from h2synth.solvers.admm import kernel
from h2synth.solvers.admm.compile import CompiledPart, compile_parts
from h2synth.solvers.admm.consensus import Consensus
from h2synth.solvers.admm.links import Ends, Links
from h2synth.solvers.admm.newton import Batch

# A check is far quicker than a step, so threads pay only from this many Hessian entries on.
THREADED_CHECKS = 1_000_000


class LocalAgents:
    """Batches of agents and their links. Per-agent arrays follow the order of ``parts``.

    The agents' vectors x lie end to end in one array.
    """

    def __init__(self, parts: Sequence[Part], messenger: Messenger) -> None:
        # Freeing one large block teaches glibc to keep smaller ones, which saves a page fault per temporary.
        np.empty(30 * 2**20, np.uint8)
        self.batches = [kernel.batch_of(group) for group in _groups(compile_parts(parts))]
        # With the most work first, threads finish together.
        self.batches.sort(key=lambda batch: -batch.x.size * batch.x.shape[1])
        self.parts = [part for batch in self.batches for part in batch.parts]
        self.names = [compiled.part.name for compiled in self.parts]
        sizes = np.array([len(part.cost) for part in self.parts])
        self.starts = np.cumsum(sizes) - sizes
        self.sizes, self.matrix_entries = sizes, int(np.sum(sizes**2))
        self.members = spans(len(batch.x) for batch in self.batches)
        self.vectors = spans(batch.x.size for batch in self.batches)
        self.cost = np.concatenate([batch.cost.ravel() for batch in self.batches])
        self.degree = self.per_agent(lambda batch: np.full(len(batch.x), batch.degree))
        self.links = self._link(messenger)
        # For each batch, which ends of each of the links are its agents'.
        self.own_ends = [
            [slice(*np.searchsorted(links.agent, [members.start, members.stop])) for links in self.links]
            for members in self.members
        ]
        self.ends = self.over_ends([np.ones(len(links.agent)) for links in self.links])
        self.workers = Workers()

    def per_agent(self, measure: Callable[[Batch], Array]) -> Array:
        return np.concatenate([measure(batch) for batch in self.batches])

    def over_ends(self, values: Sequence[Array]) -> Array:
        """Add up, for each agent, a value per end of its edges."""
        total = np.zeros(len(self.parts))
        for links, value in zip(self.links, values):
            total += np.bincount(links.agent, value, len(total))
        return total

    @property
    def x(self) -> Array:
        return self.per_agent(lambda batch: batch.x.ravel())

    @property
    def w(self) -> list[Array]:
        return [w for batch in self.batches for w in batch.w]

    def split(self, x: Array) -> list[Array]:
        return np.split(x, self.starts[1:])

    def costs(self, x: Array) -> Array:
        return np.add.reduceat(self.cost * x, self.starts)

    def holds(self, x: Array, known: Array | None = None) -> Array:
        """Tell which agents' inequalities hold at x. Those that are known to need not look."""
        flags = np.zeros(len(self.parts), bool) if known is None else known

        def work(batch: Batch, vector: slice, members: slice) -> Array:
            own = flags[members]
            return own if own.all() else batch.holds(x[vector].reshape(batch.x.shape), own)

        if self.matrix_entries < THREADED_CHECKS:
            return np.concatenate(list(map(work, self.batches, self.vectors, self.members)))
        return self.workers.joined(work, self.batches, self.vectors, self.members)

    def with_agreed(self, x: Array, agreed: Sequence[Array]) -> Array:
        """Return x with each shared entry replaced by its agreed value."""
        x = x.copy()
        for links, values in zip(self.links, agreed):
            x[links.cells] = values
        return x

    def values(self, x: Array, w: Sequence[Array]) -> dict[Key, Array]:
        return {
            k: v for part, *own in zip(self.parts, self.split(x), w) for k, v in part.unpack(*own).items()
        }

    def place(self, x: Array, w: Sequence[Array]) -> None:
        for batch, span, members in zip(self.batches, self.vectors, self.members):
            batch.place(x[span].reshape(batch.x.shape), np.array(w[members]))

    def improve(self, mu: Array, slack_weight: Array, invert: bool) -> tuple[Array, list[Array]]:
        """Let each agent minimise. Returns those that fell short.

        With ``invert``, it also returns each end's block of its agent's inverse Hessian.
        """
        h = np.zeros(len(self.cost))
        for links in self.links:
            np.add.at(h, links.cells.ravel(), links.linear_term().ravel())
        h[self.starts] = -slack_weight
        covariances = [np.empty_like(links.M) for links in self.links] if invert else []

        def work(batch: Batch, members: slice, vector: slice, own_ends: Sequence[slice]) -> Array:
            count, size = batch.x.shape
            M = np.zeros(count * size**2)
            for links, ends in zip(self.links, own_ends):
                np.add.at(M, links.pairs[ends].ravel(), links.M[ends].ravel())
            terms = M.reshape(count, size, size), h[vector].reshape(count, size)
            behind = batch.improve(mu[members], *terms, bool(covariances))
            for blocks, links, ends in zip(covariances, self.links, own_ends):
                blocks[ends] = M.take(links.pairs[ends])
            return behind

        return self.workers.joined(work, self.batches, self.members, self.vectors, self.own_ends), covariances

    def balance_duals(self, slack_weight: Array) -> None:
        """Start the duals on the scale of the slack's cost. Smaller ones jam an agent at its boundary."""
        for batch, members in zip(self.batches, self.members):
            batch.rescale_duals(np.maximum(slack_weight[members] * batch.x[:, 0] / batch.degree, 1.0))

    def rescale(self, factor: Array) -> None:
        for batch, members in zip(self.batches, self.members):
            batch.rescale_duals(factor[members])
        for links in self.links:
            links.rescale(factor)

    def _link(self, messenger: Messenger) -> list[Ends]:
        ends: dict[int, list[tuple[Any, ...]]] = {}
        common: dict[Key, list[tuple[Any, ...]]] = {}
        for agent, compiled in enumerate(self.parts):
            part = compiled.part
            for peer, shared in part.shared.items():
                entries, share = list[int](), list[float]()
                for key in shared:
                    if not (variable := part.variables[key]).common:
                        entries += (own := compiled.entries(key))
                        share += [{None: 0.5, part.name: 1.0}.get(variable.owner, 0.0)] * len(own)
                ends.setdefault(len(entries), []).append(((part.name, peer), agent, entries, share))
            for key, variable in part.variables.items():
                if variable.common and part.shared:
                    common.setdefault(key[:1], []).append((part.name, agent, compiled.entries(key)))
        # Where each agent's matrix starts in its batch's.
        corners = self.per_agent(lambda batch: np.arange(len(batch.x))) * self.sizes**2

        def joined(kind: Callable[..., Ends], groups: Mapping[Any, list[tuple[Any, ...]]]) -> Iterator[Ends]:
            # Sorted, so that neighbouring processes go through their links in the same order.
            for label in sorted(groups):
                names, *columns = zip(*groups[label])
                agent, entries, *more = map(np.array, columns)
                rows = corners[agent, None] + self.sizes[agent, None] * entries
                cells, pairs = (
                    self.starts[agent, None] + entries,
                    np.add(rows[..., None], entries[:, None], dtype=np.intc),
                )
                yield kind(messenger, names, agent, cells, pairs, *more)

        return [*joined(Links, ends), *joined(Consensus, common)]


def _groups(parts: list[CompiledPart]) -> Iterator[Sequence[CompiledPart]]:
    """Group by shape, largest first."""
    shapes: dict[tuple[int, ...], list[CompiledPart]] = {}
    for part in parts:
        shapes.setdefault((len(part.cost), len(part.F0), *part.mixing.shape), []).append(part)
    parts.clear()
    for shape in sorted(shapes, reverse=True):
        count, group = max(PIECE_ENTRIES // shape[0] ** 2, 1), shapes[shape]
        while group:
            yield group[:count]
            # A batch copies its parts' arrays, so these can go.
            del group[:count]
