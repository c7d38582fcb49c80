"""Which subsystems drive which, read off a log."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import special

from h2synth.core.arrays import Array
from h2synth.core.linalg import nonzero, spans
from h2synth.data.dataset import Dataset

Groups = Mapping[str, tuple[Sequence[str], Sequence[str]]]
# So few subsystems are all neighbours, and a neighbourhood gets at most so many signals.
FEW_SUBSYSTEMS, MOST_SIGNALS, MOST_NEIGHBORS = 12, 80, 5
# Of the others, so many are tested in each round: those whose signals correlate most with the residual.
SHORTLIST = 6
# The chance that a subsystem gets a neighbour too many, which does less harm than one too few. A neighbour
# must also take this much off a step's misfit.
LEVEL, LEAST_GAIN = 0.02, 0.005
# Relative to its signal, a residual below this is no evidence of coupling.
NEGLIGIBLE = 1e-6
EXAMINED_STEPS = 10_000
# Up to so many disturbances count as shared. The residuals' correlation has an eigenvalue for each, which
# must exceed chance by this factor, since the coupling along a chain can double one.
MOST_SHARED, BEYOND_CHANCE, POWER_STEPS = 3, 2.0, 6
# A slow disturbance hides in the sensors' noise at each step, so the residuals are summed over so many.
SUMMED = 16
# So many subsystems are matched with all signals at once, which keeps the memory linear.
BLOCK = 256


def guess_neighbors(dataset: Dataset, groups: Groups, disturbances: Sequence[str]) -> dict[str, list[str]]:
    """Add neighbours while they explain the outputs, and drop those that later ones explain."""
    signals = sum(len(y) + len(u) for y, u in groups.values()) + len(disturbances)
    if len(groups) == 1 or (
        len(groups) <= FEW_SUBSYSTEMS
        and signals <= min(MOST_SIGNALS, len(dataset.altered(predicted=0).steps(1)) // 2)
    ):
        return {name: [j for j in groups if j != name] for name in groups}
    search, names = _Search(dataset, groups, disturbances), list(groups)
    chosen, growing = [list[int]() for _ in groups], list(range(len(groups)))
    while growing:
        before, growing = growing, []
        for k, others in search.shortlists(before, chosen):
            fits, count = _Fits(search, k, [*chosen[k], *others]), len(chosen[k])
            chosen[k] = fits.grown(chosen[k], others)
            if count < len(chosen[k]) < MOST_NEIGHBORS:
                growing.append(k)
            else:
                chosen[k] = fits.pruned(chosen[k])
    # Most couplings are mutual, so a link that one end shows needs less evidence at the other.
    readers = [list[int]() for _ in groups]
    for j, k in ((j, k) for j, own in enumerate(chosen) for k in own if j not in chosen[k]):
        readers[k].append(j)
    for k, others in enumerate(readers):
        if others := others[:SHORTLIST]:
            chosen[k] = _Fits(search, k, [*chosen[k], *others]).grown(chosen[k], others, LEVEL)
    return {name: [names[j] for j in sorted(own)] for name, own in zip(names, chosen)}


class _Search:
    """The log's signals, subsystem by subsystem, and what any regression on them includes."""

    def __init__(self, dataset: Dataset, groups: Groups, disturbances: Sequence[str]) -> None:
        names = [x for outputs, inputs in groups.values() for x in (*outputs, *inputs)]
        log = dataset.select([*names, *disturbances]).excerpt(EXAMINED_STEPS).less_mean()
        log = log.altered(predicted=0)
        self.lags = next((k for k in (3, 2) if len(log.steps(k)) >= max(0.8 * len(log.steps(1)), 200 * k)), 1)
        self.rows = spans(len(outputs) + len(inputs) for outputs, inputs in groups.values())
        self.outputs = [
            np.arange(own.start, own.start + len(y)) for own, (y, _) in zip(self.rows, groups.values())
        ]
        self.signals, steps = log.signals / nonzero(log.deviation[:, None]), log.steps(self.lags)
        self.steps = steps[~np.isnan(self.signals[np.concatenate(self.outputs)]).any(axis=0)[steps + 1]]
        self.common = np.vstack([np.ones(len(self.steps)), self.past(self.signals[len(names) :])])
        self.common = np.vstack([self.common, self.past(self._shared())])
        self.rough = np.nan_to_num(self.signals[: len(names)]).astype(np.float32)

    def past(self, rows: Array) -> Array:
        return np.vstack([rows.take(self.steps - lag, 1) for lag in range(self.lags)])

    def _shared(self) -> Array:
        """Return sums of the outputs, and of the inputs, that show any disturbance which many share.

        Without them, any subsystem would seem to drive any other, and would crowd out the true neighbours.
        """
        left = np.vstack([_Fits(self, k, []).residual([]) for k in range(len(self.rows))])
        left = np.add.reduceat(left, range(0, left.shape[1], SUMMED), axis=1)
        left /= nonzero(np.linalg.norm(left, axis=1))[:, None]
        basis = np.random.default_rng(0).normal(size=(len(left), min(MOST_SHARED, len(left))))
        for _ in range(POWER_STEPS):
            basis, sizes = np.linalg.qr(left @ (left.T @ basis))
        chance = (1 + (len(left) / left.shape[1]) ** 0.5) ** 2
        basis = basis[:, np.abs(np.diag(sizes)) > BEYOND_CHANCE * chance]
        weights = np.zeros((2, len(self.signals), basis.shape[1]))
        for rows, outputs, own in zip(self.rows, self.outputs, spans(map(len, self.outputs))):
            weights[0, outputs], weights[1, outputs[-1] + 1 : rows.stop] = basis[own], basis[own.start]
        return np.hstack([*weights]).T @ np.nan_to_num(self.signals)

    def shortlists(self, wanted: list[int], chosen: list[list[int]]) -> Iterator[tuple[int, list[int]]]:
        firsts = [rows.start for rows in self.rows]
        for block in (wanted[first : first + BLOCK] for first in range(0, len(wanted), BLOCK)):
            left = [_Fits(self, k, chosen[k]).residual(chosen[k]) for k in block]
            shifted = np.zeros((self.lags, sum(map(len, left)), self.rough.shape[1]), np.float32)
            for lag, rows in enumerate(shifted):
                rows[:, self.steps - lag] = np.vstack(left)
            match = self.rough @ shifted.reshape(-1, shifted.shape[2]).T
            match = np.abs(match).reshape(len(match), self.lags, -1).max(axis=1)
            match = np.maximum.reduceat(
                np.maximum.reduceat(match, firsts), [own.start for own in spans(map(len, left))], 1
            )
            for k, own in zip(block, match.T):
                own[[k, *chosen[k]]] = -1
                best = np.argpartition(-own, min(SHORTLIST, len(own) - 1))[:SHORTLIST]
                yield k, [j for j in sorted(best.tolist()) if own[j] >= 0]


class _Fits:
    """One subsystem's regressions on its own past and that of some others, all from one Gram matrix."""

    def __init__(self, search: _Search, own: int, others: Sequence[int]) -> None:
        self.search, pasts = search, [search.past(search.signals[search.rows[j]]) for j in (own, *others)]
        blocks = search.common, *pasts, search.signals[search.outputs[own]][:, search.steps + 1]
        common, mine, *theirs, self.targets = (
            list(range(own.start, own.stop)) for own in spans(map(len, blocks))
        )
        self.always, self.places, self.all = common + mine, dict(zip(others, theirs)), np.vstack(blocks)
        self.all /= nonzero(np.sqrt(np.vecdot(self.all, self.all)))[:, None]
        self.gram = self.all @ self.all.T + NEGLIGIBLE**2 * np.eye(len(self.all))

    def _used(self, members: Sequence[int]) -> list[int]:
        return [*self.always, *(place for j in members for place in self.places[j])]

    def _root(self, members: Sequence[int]) -> Array:
        order = self._used(members) + self.targets
        return np.linalg.cholesky(self.gram[order][:, order])

    def residual(self, members: Sequence[int]) -> Array:
        """Return it with orthonormal rows."""
        order, last = self._used(members) + self.targets, np.s_[-len(self.targets) :]
        return np.linalg.inv(self._root(members))[last] @ self.all[order]

    def gain(self, members: Sequence[int], last: int, level: float | None = None) -> float:
        """Return what one more takes off a step's misfit, or 0 if that may be chance (Wilks' test)."""
        p, added, root = len(self.targets), len(self.places[last]), self._root([*members, last])
        without, steps = root[-p:, -p - added :], len(self.search.steps)
        gain = np.linalg.slogdet(without @ without.T)[1] - 2 * np.log(np.diag(root)[-p:]).sum()
        chance = special.chdtrc(p * added, max((steps - len(root) + (p + added - 1) / 2) * gain, 0))
        return float(gain * (chance < (level or LEVEL / len(self.search.rows))))

    def grown(self, chosen: list[int], others: Sequence[int], level: float | None = None) -> list[int]:
        most = min(MOST_SIGNALS * self.search.lags, len(self.search.steps) // 2)
        while len(chosen) < MOST_NEIGHBORS:
            fitting = (j for j in others if j not in chosen and len(self._used([*chosen, j])) <= most)
            gains = {j: self.gain(chosen, j, level) for j in fitting}
            if max(gains.values(), default=0.0) < LEAST_GAIN:
                break
            chosen = [*chosen, max(gains, key=gains.__getitem__)]
        return chosen

    def pruned(self, chosen: list[int]) -> list[int]:
        for j in list(chosen):
            if self.gain(rest := [other for other in chosen if other != j], j) < LEAST_GAIN:
                chosen = rest
        return chosen
