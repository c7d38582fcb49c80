"""Following the central path: what each agent does in a round, and what it makes of a poll."""

from typing import NamedTuple

import numpy as np

from h2synth.agents.messenger import Messenger, Poll
from h2synth.core.arrays import Array
from h2synth.core.linalg import nonzero
from h2synth.solvers.admm.local_agents import LocalAgents

# mu times the barrier's degree, relative to the first guess's cost.
FIRST_GAP = 0.4
# The last step of mu aims at the first share of the tolerance. A blend with the anchor may cost the second.
GOAL_SHARE, BLEND_SHARE = 0.5, 0.3
# Root mean square residuals, in the penalties' norms, at which the path counts as reached.
CENTERED_SEARCHING, CENTERED_FINALLY = 2.5, 0.3
# Stiffer penalties reach a first certificate sooner. Later they pay less.
EARLY_ROUNDS, SEARCHING_BOOST, BOOST = 20, 1.8, 1.4
# After so many polls with no progress, asymmetric penalties go back to plain ADMM by halves.
ASYMMETRIC_POLLS = 5
SLACK_WEIGHT_STEP = 8.0
# While the relaxed optimum rises, the gap keeps up with this share of it.
SEARCHING_GAP = 0.8
# A relaxed optimum this far above the first guess's cost counts as infinite.
DIVERGENCE = 1e5
# If it is still rising after so many rounds, this factor is enough.
PATIENT_ROUNDS, LATE_DIVERGENCE = 200, 300.0
CLIMB = 0.005
# Where there is no solution, the cost rises with the weight of slack, and is at least this share of their
# sum.
DIVERGENT_COST_SHARE = 0.05
# Progress is a change of the cost by the first share, or a residual below the second of its best.
MOVED, CALMER = 0.02, 0.8
# Relative to the first guess, a cost this small is zero.
NEGLIGIBLE = 1e-9
# Agents with no neighbours wait for nobody, so they can afford to be this much more accurate,
# for as long as rounding lets them.
ALONE = 1e-3


class BarrierSchedule(NamedTuple):
    """How fast the barrier weight falls, and how the penalties adapt."""

    mu_step: float = 7.0
    # How far the penalties at an edge's two ends may differ: from 0, as in plain ADMM, to a half.
    asymmetry: float = 0.25
    slack_weight: float = 2e4
    # Penalties are adapted in every round before the first number, and then at multiples of the second.
    adaptation: tuple[int, int] = (12, 2)
    # The residuals at which mu falls again, and at which only agreement is lacking, so that stiffness pays.
    centered: float = 1.0
    finishing: float = 0.6
    early_boost: float = 2.5
    final_boost: float = 2.5


def schedules(wide_edges: bool) -> list[BarrierSchedule]:
    """List the tries in order. The later ones have symmetric penalties, and take short steps."""
    gentle = BarrierSchedule(mu_step=4.0, asymmetry=0.0, adaptation=(EARLY_ROUNDS, 2))
    if wide_edges:
        # Adapting is dear here.
        bold = BarrierSchedule(
            asymmetry=0.35, adaptation=(6, 4), centered=2.0, finishing=3.0, early_boost=3.0, final_boost=4.0
        )
        # These start far outside a thin set, where dear slack jams the agents against their boundaries.
        return [
            bold._replace(slack_weight=1e3),
            bold._replace(slack_weight=3e2),
            gentle._replace(slack_weight=1e3),
        ]
    # Cheap slack eases a start that is far outside, but can leave the cost with no floor.
    return [BarrierSchedule(), gentle._replace(slack_weight=10.0), gentle._replace(slack_weight=1e3)]


class Tally(NamedTuple):
    """What a poll tells each agent of its component."""

    holds: Array
    first_to_hold: Array
    cost: Array
    # The cost with that of the slack.
    relaxed_cost: Array
    residual: Array
    # Whether some agent fell short of its own minimiser.
    behind: Array


class CentralPath:
    """The agents' progress. Each array has one entry per agent, equal within a component.

    Slack makes every agent's problem feasible, and its weight rises until nobody buys any. The
    relaxed optimum is a lower bound on the true one, so if it rises without end there is none.
    """

    def __init__(
        self, local: LocalAgents, messenger: Messenger, tolerance: float, schedule: BarrierSchedule
    ) -> None:
        self.local, self.schedule, self.poll = local, schedule, Poll(messenger, local.names)
        x = local.x
        ceilings = np.array([compiled.part.ceiling for compiled in local.parts])
        first, self.degree, ends, ceiling = self.poll.totals(
            np.abs(local.costs(x)), local.degree, local.ends, ceilings
        )
        self.first_cost, self.ends = np.where(first > 0, first, 1.0), np.maximum(ends, 1)
        self.tolerance, self.alone = tolerance, ends == 0
        self.ceiling = np.minimum(DIVERGENCE * self.first_cost, ceiling)
        self.mu = FIRST_GAP * self.first_cost / self.degree
        self.slack_weight = np.full(len(first), schedule.slack_weight)
        self.best, self.best_x, self.best_w = np.full(len(first), np.inf), x, local.w
        # Whether some point has held. After a resume, that point itself may be lost.
        self.feasible = np.zeros(len(first), bool)
        # The first point that held, which lies deep inside.
        self.anchor_mu, self.anchor_x, self.anchor_w = np.full(len(first), np.inf), x, local.w
        self.anchor_cost, self.cost = np.zeros((2, len(first)))
        self.finishing, self.done, self.diverged = np.zeros((3, len(first)), bool)
        # Agents that still bought slack at the last poll: the likely cause of infeasibility.
        self.slack_cost = np.zeros(len(first))
        self.highest_cost = np.zeros(len(first))
        self.asymmetry = np.full(len(first), schedule.asymmetry)
        self.rounds, self.stuck = 0, np.zeros(len(first), int)
        # The polls since the last progress, and the marks from which that is judged.
        self.idle, self.marks = np.zeros(len(first), int), np.full((3, len(first)), np.inf)
        for links in local.links:
            links.start(x)
        local.balance_duals(self.slack_weight)

    def advance(self) -> None:
        """One round: minimise, swap copies, update the duals and the penalties."""
        local, schedule = self.local, self.schedule
        self.rounds += 1
        adapt = self.rounds < schedule.adaptation[0] or self.rounds % schedule.adaptation[1] == 0
        self.behind, covariances = local.improve(self.mu, self.slack_weight, adapt)
        x = local.x
        updates = [links.update(x) for links in local.links]
        self.agreed = local.with_agreed(x, [agreed for agreed, _ in updates])
        self.residual = local.over_ends([residual for _, residual in updates])
        searching = schedule.early_boost if self.rounds < EARLY_ROUNDS else SEARCHING_BOOST
        boost = np.where(self.feasible, np.where(self.finishing, schedule.final_boost, BOOST), searching)
        for links, blocks in zip(local.links, covariances):
            links.adapt(blocks, boost, self.asymmetry, local.workers)

    def review(self, *flags: bool) -> tuple[float, list[bool]]:
        """Poll the agents, keep the iterate if all hold, and move along the path.

        Returns the current cost, and for each flag whether some agent has raised it.
        """
        tally, raised = self._poll_and_keep(flags)
        gap = self.mu * self.degree
        goal = self._judge_convergence(tally, gap)
        centered = tally.residual < np.where(self.feasible, self.schedule.centered, CENTERED_SEARCHING)
        self._judge_feasibility(tally, gap, centered)
        self._note_progress(tally.cost, tally.residual)
        self._raise_slack_weight(centered)
        self._move_mu(tally, gap, goal, centered)
        return self.poll.overall(tally.cost), raised

    def _poll_and_keep(self, flags: tuple[bool, ...]) -> tuple[Tally, list[bool]]:
        """Keep the agreed point, or its blend with the anchor, where all inequalities hold."""
        local = self.local
        self.slack_cost = self.mu * self.slack_weight * self.agreed[local.starts]
        points = [(self.agreed, local.w)]
        points += [self._towards_anchor(share, points[0][1]) for share in self._blends()]
        inside = local.holds(self.agreed)
        verdicts = [~inside, local.costs(self.agreed)]
        for x, _ in points[1:]:
            # The anchor holds and the inequalities are convex, so a blend can only help.
            verdicts += [
                ~(inside if np.array_equal(x, self.agreed) else local.holds(x, inside)),
                local.costs(x),
            ]
        totals = self.poll.totals(*verdicts, self.slack_cost, self.residual, self.behind, *flags)
        (failing, cost), (slack_cost, residual, behind, *raised) = totals[:2], totals[len(verdicts) :]
        holds, first = failing == 0, (failing == 0) & ~self.feasible
        costs = np.where(totals[: len(verdicts) : 2] == 0, totals[1 : len(verdicts) : 2], np.inf)
        for (x, w), own in zip(points, costs):
            self.keep(x, w, own)
        anchored = holds & np.isinf(self.anchor_mu)
        self.anchor_mu = np.where(anchored, self.mu, self.anchor_mu)
        self.anchor_cost, self.cost = np.where(anchored, cost, self.anchor_cost), cost
        self.anchor_x, self.anchor_w = self._choose(anchored, *points[0], self.anchor_x, self.anchor_w)
        residual = np.where(behind > 0, np.inf, np.sqrt(np.abs(residual) / self.ends))
        return Tally(holds, first, cost, cost + slack_cost, residual, behind > 0), [
            bool(one.any()) for one in raised
        ]

    def _judge_convergence(self, tally: Tally, gap: Array) -> Array:
        """Mark the components that are done or nearly so, and return the gap that each aims at."""
        # On the way to a verdict of infeasible, an agent may lag for long while the cost climbs.
        climbing = ~self.feasible & (tally.cost > (1 + CLIMB) * self.highest_cost)
        self.highest_cost = np.maximum(self.highest_cost, tally.cost)
        self.stuck = np.where(tally.behind & ~self.done & ~climbing, self.stuck + 1, 0)
        goal = np.maximum(self.tolerance * np.abs(tally.cost), NEGLIGIBLE * self.first_cost)
        self.done |= (
            self.alone & np.isfinite(self.best) & tally.behind & (self.schedule.mu_step * gap <= goal)
        )
        goal = np.where(self.alone, ALONE * goal, goal)
        close = np.maximum(self.best - tally.cost, 0.0) + gap <= goal
        self.done |= close & (tally.residual < CENTERED_FINALLY)
        self.finishing = (gap <= goal) & (self.finishing | (tally.residual < self.schedule.finishing))
        return goal

    def _judge_feasibility(self, tally: Tally, gap: Array, centered: Array) -> None:
        if self.rounds >= PATIENT_ROUNDS:
            self.ceiling = np.minimum(self.ceiling, LATE_DIVERGENCE * self.first_cost)
        self.lower_bound = tally.relaxed_cost - gap
        unbounded = (self.lower_bound > self.ceiling) & (tally.cost > DIVERGENT_COST_SHARE * self.ceiling)
        self.diverged |= ~self.feasible & centered & unbounded

    def _raise_slack_weight(self, centered: Array) -> None:
        pressure = np.minimum(self.local.per_agent(lambda batch: batch.pressure()), self.slack_weight)
        self.slack_weight = np.maximum(self.slack_weight, SLACK_WEIGHT_STEP * pressure * centered)

    def _move_mu(self, tally: Tally, gap: Array, goal: Array, centered: Array) -> None:
        """With a feasible point, mu falls towards the goal.

        Without one, it rises with the relaxed optimum.
        """
        due = (centered | tally.first_to_hold) & (gap > (1 - BLEND_SHARE) * goal)
        lowered = np.where(due, np.minimum(self.schedule.mu_step, gap / (GOAL_SHARE * goal)), 1.0)
        lifted = np.where(centered, gap / np.maximum(SEARCHING_GAP * tally.relaxed_cost, gap), 1.0)
        self.divide_mu(np.where(self.done, 1.0, np.where(self.feasible, lowered, lifted)))

    def _note_progress(self, cost: Array, residual: Array) -> None:
        old_cost, old_best, least = self.marks
        moved = ~(np.abs(cost - old_cost) <= MOVED * np.abs(cost)) | (
            self.best < (1 - self.tolerance / 10) * old_best
        )
        progress = moved | (residual < CALMER * least)
        self.marks = np.where(progress, [cost, self.best, residual], self.marks)
        self.idle = np.where(progress | self.done, 0, self.idle + 1)
        self.asymmetry[(self.idle >= ASYMMETRIC_POLLS) | (self.rounds >= PATIENT_ROUNDS)] /= 2

    def divide_mu(self, factor: Array) -> None:
        self.mu, self.slack_weight = self.mu / factor, self.slack_weight * factor
        if (factor != 1).any():
            self.local.rescale(factor)

    def keep(self, x: Array, w: list[Array], cost: Array) -> None:
        """Keep a point in the components where it costs less than the best so far."""
        better = cost < self.best
        self.feasible |= better
        self.best = np.where(better, cost, self.best)
        self.best_x, self.best_w = self._choose(better, x, w, self.best_x, self.best_w)

    def _blends(self) -> list[Array]:
        """Before the ends agree closely, the agreed values often fail where a blend with the anchor holds.

        Return the anchor's shares to try: one that holds early, and one that the tolerance can pay for.
        """
        early = np.minimum(np.sqrt(self.mu / self.anchor_mu), 0.5)
        affordable = BLEND_SHARE * self.tolerance * np.abs(self.cost) / nonzero(self.anchor_cost - self.cost)
        return [early, np.minimum(affordable, early)]

    def _towards_anchor(self, share: Array, weights: list[Array]) -> tuple[Array, list[Array]]:
        x = self.agreed + np.repeat(share, self.local.sizes) * (self.anchor_x - self.agreed)
        return x, [
            w + own * (anchor - w) if w.size else w
            for w, own, anchor in zip(weights, share.tolist(), self.anchor_w)
        ]

    def _choose(
        self, take: Array, x: Array, w: list[Array], old_x: Array, old_w: list[Array]
    ) -> tuple[Array, list[Array]]:
        if not take.any():
            return old_x, old_w
        weights = [new.copy() if flag else old for flag, new, old in zip(take.tolist(), w, old_w)]
        return np.where(np.repeat(take, self.local.sizes), x, old_x), weights
