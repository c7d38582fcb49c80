"""Which subsystems drive which, read off a log of outputs."""

from collections.abc import Mapping, Sequence

import numpy as np

from h2synth.cli.init.evidence import log_of
from h2synth.core.linalg import nonzero
from h2synth.data.dataset import Dataset
from h2synth.data.regression import NestedFits

Groups = Mapping[str, tuple[Sequence[str], Sequence[str]]]
# So few subsystems are all neighbours.
FEW_SUBSYSTEMS = 12
# A disturbance that all share makes any subsystem a help in predicting another, so only so many count.
MOST_NEIGHBORS = 5
# Of the others, so many are tested in each round: those whose signals correlate most with the residual.
SHORTLIST = 6
# The chance that a subsystem gets a neighbour too many, which does less harm than one too few. A neighbour
# must also take this much off a step's misfit.
LEVEL, LEAST_GAIN = 0.02, 0.005
# Relative to its signal, a residual below this is no evidence of coupling.
NEGLIGIBLE = 1e-6


def guess_neighbors(dataset: Dataset, groups: Groups, disturbances: Sequence[str]) -> dict[str, list[str]]:
    """Add neighbours one at a time while they explain the outputs, and drop those that later ones explain."""
    if len(groups) <= FEW_SUBSYSTEMS:
        return {name: [j for j in groups if j != name] for name in groups}
    outputs = [y for own, _ in groups.values() for y in own]
    names = [*outputs, *(u for _, own in groups.values() for u in own), *disturbances]
    log = log_of(dataset, outputs, names[len(outputs) :])
    lags = next(
        (lags for lags in (3, 2) if len(log.steps(lags)) >= max(0.8 * len(log.steps(1)), 200 * lags)), 1
    )
    regression, place = log.regression(lags, True), {name: k for k, name in enumerate(names)}
    past = regression.past / nonzero(np.linalg.norm(regression.past, axis=1))[:, None]

    def rows(signals: Sequence[str]) -> list[int]:
        return [lag * len(names) + place[signal] for lag in range(lags) for signal in signals]

    own_rows, neighbors = {name: rows([*y, *u]) for name, (y, u) in groups.items()}, {}
    for name, (y, _) in groups.items():
        after = regression.after[[place[signal] for signal in y]]

        def fit(
            members: Sequence[str], name: str = name, after: np.ndarray = after
        ) -> tuple[NestedFits, np.ndarray]:
            regressors = np.vstack(
                [
                    regression.nuisance,
                    past[rows(disturbances)],
                    *(past[own_rows[j]] for j in (name, *members)),
                ]
            )
            return NestedFits(regressors, after, NEGLIGIBLE * nonzero(after.std(axis=1))), regressors

        def gain(members: Sequence[str], last: str) -> float:
            fits = fit([*members, last])[0]
            fewer = fits.count - len(own_rows[last])
            return (fits.misfit(fewer) - fits.misfit()) * (fits.surprise(fewer) < LEVEL / len(groups))

        chosen: list[str] = []
        while len(chosen) < MOST_NEIGHBORS:
            fits, regressors = fit(chosen)
            residual = np.linalg.solve(fits.residual_root(), after - fits.coefficients() @ regressors)
            match = np.abs(past @ residual.T).max(axis=1)
            others = sorted(
                (j for j in groups if j != name and j not in chosen), key=lambda j: -match[own_rows[j]].max()
            )
            gains = {j: gain(chosen, j) for j in others[:SHORTLIST]}
            if max(gains.values(), default=0.0) < LEAST_GAIN:
                break
            chosen.append(max(gains, key=gains.__getitem__))
        for j in list(chosen):
            if gain([other for other in chosen if other != j], j) < LEAST_GAIN:
                chosen.remove(j)
        neighbors[name] = [j for j in groups if j in chosen]
    return neighbors
