"""The rows of a simulation that one process holds, and which of them each agent may read."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from h2synth.agents.messenger import Messenger, Route
from h2synth.agents.wiring import KINDS
from h2synth.core.arrays import Array
from h2synth.core.errors import InputError
from h2synth.core.linalg import spans
from h2synth.core.sweep import ADD, Sweep

STATES, INPUTS = range(2)


class Signals(NamedTuple):
    """What an agent holds, its number of noises, and the names that it reads."""

    states: Sequence[str]
    inputs: Sequence[str]
    noises: int
    reads: Collection[str]


class _Post(NamedTuple):
    """The rows that leave as messages, and the rows that hold the copies which arrive."""

    leaving: Array
    copies: slice
    forwards: Route
    backwards: Route


class Board:
    """All states come first, then the inputs, the noises, and the copies of other agents' signals.

    An agent reads a neighbour in the same process in place, unless a listener is to hear the messages.
    """

    def __init__(self, messenger: Messenger, agents: Mapping[str, Signals]) -> None:
        self.messenger, own = messenger, agents.values()
        names = [*(x for one in own for x in one.states), *(u for one in own for u in one.inputs)]
        self.row, self.states = {x: k for k, x in enumerate(names)}, sum(len(one.states) for one in own)
        rows = np.arange(len(names), len(names) + sum(one.noises for one in own))
        self.noises = dict(zip(agents, (rows[span] for span in spans(one.noises for one in own))))
        self.noise_rows, self.size = slice(len(names), len(names) + len(rows)), len(names) + len(rows)
        self.copies: dict[tuple[str, str], int] = {}
        self.is_silent = messenger.host.holds_all and messenger.listener is None
        self.posts = [] if self.is_silent else self._posts(agents)

    def _posts(self, agents: Mapping[str, Signals]) -> list[_Post]:
        messenger, host, posts = self.messenger, self.messenger.host, []
        heard = messenger.tell_names({i: [*one[:2], sorted(one.reads)] for i, one in agents.items()})
        ports = [
            (i, j) for i, j in messenger.ports(agents) if messenger.listener or host.rank_of(j) != host.rank
        ]
        for kind in (STATES, INPUTS):
            sent = [_among(agents[i][kind], heard[i, j][2]) for i, j in ports]  # type: ignore[arg-type]
            wanted = [_among(heard[i, j][kind], agents[i].reads) for i, j in ports]
            arriving = [(i, x) for (i, _), own in zip(ports, wanted) for x in own]
            copies = slice(self.size, self.size + len(arriving))
            self.copies |= zip(arriving, range(copies.start, copies.stop))
            self.size, counts = copies.stop, (list(map(len, sent)), list(map(len, wanted)))
            routes = (
                Route(messenger, KINDS[0], ports, *counts),
                Route(messenger, KINDS[1], ports, *counts[::-1]),
            )
            posts.append(_Post(np.array([self.row[x] for own in sent for x in own], int), copies, *routes))
        return posts

    def places(self, agent: str, names: Iterable[str]) -> Array:
        """Return the rows in which an agent finds these signals."""
        copies, row = self.copies, self.row
        try:
            return np.array(
                [copies.get((agent, x)) or row[x] for x in names] if copies else [row[x] for x in names], int
            )
        except KeyError as error:
            raise InputError(f"The controller uses {error}, which is unknown.") from None

    def advance(self, law: Sweep, steps: Iterable[Sweep], now: Array, after: Array) -> None:
        """Complete ``now`` from its states and noises, and set the states of ``after``."""
        self._send(STATES, now)
        law.apply(now, now)
        self._send(INPUTS, now)
        for step in steps:
            step.apply(now, after)

    def retreat(self, law: Sweep, steps: Iterable[Sweep], now: Array, after: Array) -> None:
        """The adjoint of ``advance``: add to the costates ``now`` what those ``after`` owe to them."""
        for step in steps:
            step.transposed.apply(after, now, ADD)
        self._refund(INPUTS, now)
        law.transposed.apply(now, now, ADD)
        self._refund(STATES, now)

    def _send(self, kind: int, rows: Array) -> None:
        for post in self.posts[kind : kind + 1]:
            rows[post.copies] = post.forwards.exchange(rows[post.leaving])

    def _refund(self, kind: int, rows: Array) -> None:
        for post in self.posts[kind : kind + 1]:
            np.add.at(rows, post.leaving, post.backwards.exchange(rows[post.copies]))


def _among(names: Sequence[str], wanted: Collection[str]) -> list[str]:
    return list(filter(set(wanted).__contains__, names))
