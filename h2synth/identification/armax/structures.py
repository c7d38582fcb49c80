"""The structures worth trying: lags and a noise filter, on which the agents agree by polls."""

from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from h2synth.agents.messenger import Poll
from h2synth.controllers.controller import Memory, as_filter
from h2synth.core.arrays import Array, as_count, checked
from h2synth.core.limits import LAGS
from h2synth.data.regression import Regression
from h2synth.identification.armax.estimate import lagged_rows
from h2synth.identification.armax.noise_filter import HIGHEST_DEGREE, WHITE, fit_filters
from h2synth.model.kinds import AUTO
from h2synth.model.options import FIT
from h2synth.model.subsystem import Subsystem
from h2synth.sets.confidence import ConfidenceSet

ORDERS = (1, 2, 3, 4, 6, 8)
# Beyond one lag, "auto" keeps to this many samples for each unknown, and this many states a subsystem.
SAMPLES_PER_UNKNOWN, MOST_STATES = 4, 32
# An agent's work grows with the sixth power of the states that it shares with neighbours.
MOST_COUPLED_STATES = 12
# A longer log is no help in choosing a structure.
EXCERPT = 10_000


@attrs.frozen(eq=False)
class Candidate:
    """Each agent's lags and noise filter. ``score`` is Schwarz's criterion for the whole network."""

    lags: Sequence[int]
    filters: Sequence[Array]
    direct: bool
    score: float = 0.0
    # The lags of the agents that leave them to the design; 0 if nothing is to be chosen.
    order: int = 0
    filtered: bool = False

    @property
    def label(self) -> str:
        return (
            f"{self.order}{' filtered' if self.filtered else ''}{' direct' if self.direct else ''}"
            if self.order
            else ""
        )


def extremes(poll: Poll, values: Sequence[int]) -> tuple[Array, Array]:
    """Return the least and the largest positive value in each agent's component; 0 if there is none."""
    held = poll.totals(*np.eye(LAGS + 1)[list(values)].T[1:]).T > 0
    return (held.argmax(axis=1) + 1) * held.any(axis=1), (LAGS - held[:, ::-1].argmax(axis=1)) * held.any(
        axis=1
    )


def candidates(subsystems: Sequence[Subsystem], poll: Poll) -> list[Candidate]:
    """List the structures, best score first."""
    stated, found = [s.lags for s in subsystems], []
    automatic, lagged, acted_on, bounded = poll.network_totals(
        *np.array(
            [
                (
                    p == AUTO,
                    p != 0,
                    bool(p and s.neighbor_inputs),
                    bool(p) and not isinstance(s.noise, ConfidenceSet),
                )
                for s, p in zip(subsystems, stated)
            ]
        ).T
    )
    filters = [WHITE] * len(stated)
    if not lagged:
        return [Candidate([0] * len(stated), filters, True)]
    for order in ORDERS if automatic else ORDERS[:1]:
        lags = [order if p == AUTO else int(p) for p in stated]
        if order > 1 and poll.host.anywhere(
            any(p == AUTO and not _affordable(s, order) for s, p in zip(subsystems, stated))
        ):
            break
        regressions = [_regression(s, p) for s, p in zip(subsystems, lags)]
        colours = {False: [WHITE] * len(stated)}
        # A stated bound is about the plain regression.
        if not bounded:
            degree = _common_degree(poll, lags)
            filters = fit_filters(
                regressions, filters, degree, lambda rows: poll.totals(*rows.T).T, poll.host.anywhere
            )
            if poll.host.anywhere(any(len(C) > 1 for C in filters)):
                colours[True] = filters
        for filtered, chosen in colours.items():
            scores = np.array([list(_scores(*own)) for own in zip(subsystems, regressions, lags, chosen)])
            for direct, score in zip(
                (True, False), poll.network_totals(*scores.T)[: 2 if acted_on and not bounded else 1]
            ):
                found.append(Candidate(lags, chosen, direct, float(score), order, filtered))
    return sorted(found, key=lambda candidate: candidate.score)


def _common_degree(poll: Poll, lags: Sequence[int]) -> int:
    counts = poll.network_totals(
        *(np.equal(lags, degree) for degree in range(1, HIGHEST_DEGREE)), np.ones(len(lags))
    )
    return int(np.argmax(counts > 0)) + 1


def _affordable(subsystem: Subsystem, lags: int) -> bool:
    s, log = subsystem, subsystem.design_data
    assert log is not None
    own = len(s.states) + len(s.inputs) + len(s.disturbances)
    unknowns = lags * (len(log.signals) + len(log.within)) + len(s.states)
    return len(log.steps(lags)) >= SAMPLES_PER_UNKNOWN * unknowns and (
        lags <= 2 or own * lags <= (MOST_COUPLED_STATES if s.neighbors else MOST_STATES)
    )


def _regression(subsystem: Subsystem, lags: int) -> Regression | None:
    log = subsystem.design_data
    if not lags or log is None:
        return None
    excerpt = log.excerpt(EXCERPT)
    return (excerpt if len(excerpt.steps(lags)) > EXCERPT / 4 else log).regression(
        lags, subsystem.operating_point == FIT
    )


def _scores(subsystem: Subsystem, regression: Regression | None, lags: int, C: Array) -> Iterator[float]:
    """Yield the agent's score with its neighbours' present inputs, and without."""
    log = subsystem.design_data
    if regression is None or log is None:
        yield from (0.0, 0.0)
        return
    white, samples = regression.whitened(C), min(len(log.steps(1)), EXCERPT)
    for direct in (True, False):
        used = white.using(lagged_rows(subsystem, lags, direct))
        yield samples * used.misfit + np.log(samples) * (used.unknowns * len(used.after) + len(C) - 1)


@attrs.frozen
class Structure:
    """The choices behind one subsystem's fitted model. With the data, they determine it.

    ``lags`` is 0 where the states are measured. ``noise_filter`` colours the recording's noise, and
    ``direct`` lets the neighbours' inputs act within one step. Results of version 0.2.0 are not ``covered``:
    their noise in closed-loop operation may be less than the log shows. A confidence set takes one of
    ``places`` equal shares of the risk; with 0, there is one for each subsystem and none to spare.
    """

    memory: Memory
    lags: int = checked(as_count, "lags", least=0)
    noise_filter: Any = checked(as_filter, "noise_filter")
    direct: bool = attrs.field(default=True, converter=bool)
    covered: bool = attrs.field(default=True, converter=bool)
    places: int = checked(as_count, "places", least=0, default=0)

    def __str__(self) -> str:
        filtered = len(self.noise_filter) > 1 or len(self.memory.filter) > 1
        return f"an {'ARMAX' if filtered else 'ARX'} model of order {self.lags}"
