"""Following the central path: what each agent does in a round, and what it makes of a poll."""

import numpy as np

from h2synth._arrays import Array
from h2synth.agents.mailbox import Post
from h2synth.agents.poll import Poll
from h2synth.solvers.admm.crew import Crew

# mu times the barrier's degree, relative to the first guess's cost.
FIRST_GAP = 0.4
MU_STEP = 6.0
# Root mean square residuals, in the penalties' norms, at which the path counts as reached.
CENTERED_SEARCHING, CENTERED, CENTERED_FINALLY = 2.5, 1.0, 0.3
# Stiffer penalties, adapted in every round, reach a first certificate sooner. Later they do not pay.
EARLY_BOOST, EARLY_ROUNDS, SEARCHING_BOOST = 2.5, 20, 1.3
# So they do at the end, once the optimum is near and only agreement is lacking.
FINAL_BOOST, FINISHING = 8.0, 0.6
FIRST_SLACK_PRICE, SLACK_PRICE_STEP = 2e4, 8.0
# From a start far outside, that price can drive an agent into the boundary. A second try begins at this one.
GENTLE_SLACK_PRICE = 10.0
# While the relaxed optimum rises, the gap keeps up with this share of it.
SEARCHING_GAP = 0.8
# A relaxed optimum this far above the first guess's cost counts as infinite.
HOPELESS = 1e5
# Where there is no solution, the cost rises with the price of slack, and is at least this share of their sum.
HOPELESS_COST = 0.05
# Progress is a change of the cost by the first share, or a residual below the second of its best.
MOVED, CALMER = 0.02, 0.8
# Relative to the first guess, a cost this small is zero.
NEGLIGIBLE = 1e-9
# Agents with no neighbours wait for nobody, so they can afford to be this much more accurate,
# for as long as rounding lets them.
ALONE = 1e-3


class Path:
    """The agents' progress. Each array has one entry per agent, equal within a component.

    Slack makes every agent's problem feasible, and its price rises until nobody buys any. The
    relaxed optimum is a lower bound on the true one, so if it rises without end there is none.
    """

    def __init__(self, crew: Crew, post: Post, tolerance: float, gentle: bool = False) -> None:
        self.crew, self.poll = crew, Poll(post, crew.names)
        x = crew.x
        ceilings = np.array([compiled.part._ceiling for compiled in crew.parts])
        first, self.degree, ends, ceiling = self.poll.totals(
            np.abs(crew.costs(x)), crew.degree, crew.ends, ceilings
        )
        self.first_cost, self.ends = np.where(first > 0, first, 1.0), np.maximum(ends, 1)
        self.tolerance, self.alone = tolerance, ends == 0
        self.ceiling = np.minimum(HOPELESS * self.first_cost, ceiling)
        self.mu = FIRST_GAP * self.first_cost / self.degree
        self.slack_price = np.full(len(first), GENTLE_SLACK_PRICE if gentle else FIRST_SLACK_PRICE)
        self.best, self.best_x, self.best_w = np.full(len(first), np.inf), x, crew.w
        # The first point that held, which lies deep inside.
        self.anchor_mu, self.anchor_x, self.anchor_w = np.full(len(first), np.inf), x, crew.w
        self.finishing, self.done, self.hopeless = np.zeros((3, len(first)), bool)
        # Agents that still bought slack at the last poll: the likely cause of infeasibility.
        self.slack_cost = np.zeros(len(first))
        self.rounds, self.stuck = 0, np.zeros(len(first), int)
        # The polls since the last progress, and the marks from which that is judged.
        self.idle, self.marks = np.zeros(len(first), int), np.full((3, len(first)), np.inf)
        for links in crew.links:
            links.start(x)

    def advance(self) -> None:
        """One round: minimise, swap copies, update the duals and the penalties."""
        crew = self.crew
        self.rounds += 1
        adapt = self.rounds % 2 == 0 or self.rounds < EARLY_ROUNDS
        self.behind, covariances = crew.improve(self.mu, self.slack_price, adapt)
        x = crew.x
        updates = [links.update(x) for links in crew.links]
        self.agreed = crew.with_agreed(x, [agreed for agreed, _ in updates])
        self.residual = crew.over_ends([residual for _, residual in updates])
        searching = EARLY_BOOST if self.rounds < EARLY_ROUNDS else SEARCHING_BOOST
        for links in crew.links if adapt else ():
            links.adapt(
                covariances,
                np.where(np.isfinite(self.best), np.where(self.finishing, FINAL_BOOST, 1.0), searching),
            )

    def review(self, *flags: bool) -> tuple[float, list[bool]]:
        """Poll the agents, keep the iterate if all hold, and move along the path.

        Returns the current cost, and for each flag whether some agent has raised it.
        """
        crew = self.crew
        self.slack_cost = self.mu * self.slack_price * self.agreed[crew.starts]
        blend_x, blend_w = self._towards_anchor()
        failing, cost, blend_failing, blend_cost, slack_cost, residual, behind, *raised = self.poll.totals(
            *(~crew.holds(self.agreed), crew.costs(self.agreed), ~crew.holds(blend_x), crew.costs(blend_x)),
            *(self.slack_cost, self.residual, self.behind, *flags),
        )
        residual = np.where(behind > 0, np.inf, np.sqrt(np.abs(residual) / self.ends))
        self.stuck = np.where((behind > 0) & ~self.done, self.stuck + 1, 0)
        first = (failing == 0) & ~np.isfinite(self.best)
        self.keep(self.agreed, crew.w, np.where(failing == 0, cost, np.inf))
        self.keep(blend_x, blend_w, np.where(blend_failing == 0, blend_cost, np.inf))
        anchored = (failing == 0) & np.isinf(self.anchor_mu)
        self.anchor_mu = np.where(anchored, self.mu, self.anchor_mu)
        self.anchor_x, self.anchor_w = self._choose(
            anchored, self.agreed, crew.w, self.anchor_x, self.anchor_w
        )
        found, gap, relaxed = np.isfinite(self.best), self.mu * self.degree, cost + slack_cost
        goal = np.maximum(self.tolerance * np.abs(cost), NEGLIGIBLE * self.first_cost)
        self.done |= self.alone & found & (behind > 0) & (MU_STEP * gap <= goal)
        goal = np.where(self.alone, ALONE * goal, goal)
        self.done |= (failing == 0) & (gap <= goal) & (residual < CENTERED_FINALLY)
        self.finishing = (gap <= goal) & (self.finishing | (residual < FINISHING))
        centered = residual < np.where(found, CENTERED, CENTERED_SEARCHING)
        self.lower_bound = relaxed - gap
        self.hopeless |= (
            ~found & centered & (self.lower_bound > self.ceiling) & (cost > HOPELESS_COST * self.ceiling)
        )
        self._note_progress(cost, residual)
        pressure = np.minimum(crew.per_agent(lambda batch: batch.pressure()), self.slack_price)
        self.slack_price = np.maximum(self.slack_price, SLACK_PRICE_STEP * pressure * centered)
        lowered = np.where((centered | first) & (gap > goal), np.minimum(MU_STEP, gap / (0.8 * goal)), 1.0)
        lifted = np.where(centered, gap / np.maximum(SEARCHING_GAP * relaxed, gap), 1.0)
        self.divide_mu(np.where(self.done, 1.0, np.where(found, lowered, lifted)))
        return self.poll.overall(cost), [bool(column.any()) for column in raised]

    def _note_progress(self, cost: Array, residual: Array) -> None:
        old_cost, old_best, least = self.marks
        moved = ~(np.abs(cost - old_cost) <= MOVED * np.abs(cost)) | (
            self.best < (1 - self.tolerance / 10) * old_best
        )
        progress = moved | (residual < CALMER * least)
        self.marks = np.where(progress, [cost, self.best, residual], self.marks)
        self.idle = np.where(progress | self.done, 0, self.idle + 1)

    def divide_mu(self, factor: Array) -> None:
        self.mu, self.slack_price = self.mu / factor, self.slack_price * factor
        self.crew.rescale(factor)

    def keep(self, x: Array, w: list[Array], cost: Array) -> None:
        """Keep a point in the components where it costs less than the best so far."""
        better = cost < self.best
        self.best = np.where(better, cost, self.best)
        self.best_x, self.best_w = self._choose(better, x, w, self.best_x, self.best_w)

    def _towards_anchor(self) -> tuple[Array, list[Array]]:
        """Before the ends agree closely, the agreed values often fail where a blend with the anchor holds."""
        share = np.minimum(np.sqrt(self.mu / self.anchor_mu), 0.5)
        x = self.agreed + np.repeat(share, self.crew.sizes) * (self.anchor_x - self.agreed)
        return x, [
            w + own * (anchor - w) if w.size else w
            for w, own, anchor in zip(self.crew.w, share, self.anchor_w)
        ]

    def _choose(
        self, take: Array, x: Array, w: list[Array], old_x: Array, old_w: list[Array]
    ) -> tuple[Array, list[Array]]:
        weights = [new.copy() if flag else old for flag, new, old in zip(take, w, old_w)]
        return np.where(np.repeat(take, self.crew.sizes), x, old_x), weights
