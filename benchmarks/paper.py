"""The paper's two figures, and the numbers behind them."""

import csv
import itertools
from functools import partial

import numpy as np
from common import OUT, median, pool, table
from matplotlib.figure import Figure

import h2synth as h2
from h2synth.design.theorem import TheoremOne

METHODS = {
    "(i) distributed black-box": h2.DistributedBlackBox(),
    "(ii) distributed gray-box": h2.DistributedGrayBox(),
    "(iii) centralized black-box": h2.CentralizedBlackBox(),
    "(iv) centralized gray-box": h2.CentralizedGrayBox(),
    "(iv) per subsystem": h2.CentralizedGrayBox(per_subsystem=True),
    "(v) model-based": h2.ModelBased(),
}
ENERGIES = [1e-5, 1e-3, 1e-2, 1e-1, 1, 10, 100, 1000]
INERTIAS = [(0.5, 2.0), (0.0, 2.0)]
SEEDS = range(3)
PAPER_ROUNDS = 150


def until_failure(inertia, seed, label):
    plant, rows = h2.swing_plant(seed=seed, inertia=inertia), []
    for energy in ENERGIES:
        if rows and rows[-1].status != "certified":
            rows.append(
                h2.Attempt(label, energy, seed, rows[-1].status, message="as at the lower noise level")
            )
        else:
            rows += h2.compare(plant, {label: METHODS[label]}, noise_energies=[energy], seeds=[seed]).rows
    return rows


def noise_figure(executor):
    figure = Figure((11, 4), layout="constrained")
    for inertia, ax in zip(INERTIAS, figure.subplots(1, 2)):
        runs = executor.map(partial(until_failure, inertia), *zip(*itertools.product(SEEDS, METHODS)))
        sweep = h2.Comparison(tuple(itertools.chain(*runs)))
        sweep.to_csv(OUT / f"paper-noise-inertia-{inertia[0]:g}.csv")
        h2.plot_comparison(sweep, ax, bounds=False).set_title(f"inertias from {list(inertia)}")
        if inertia == INERTIAS[0]:
            ax.get_legend().remove()
        cells = []
        for label in METHODS:
            groups = [
                [row for row in sweep if (row.method, row.noise_energy) == (label, e)] for e in ENERGIES
            ]
            counts = [sum(row.status == "certified" for row in group) for group in groups]
            cells.append(
                [
                    label,
                    *(
                        f"{median(g, 'cost_ratio'):.3f} ({n})".replace("inf", "-")
                        for g, n in zip(groups, counts)
                    ),
                ]
            )
        table(
            f"Median cost (certified draws), inertias from {list(inertia)}",
            ["method", *(f"{e:g}" for e in ENERGIES)],
            cells,
        )
    figure.savefig(OUT / "paper-noise.png", dpi=110)


def convergence(inertia, seed):
    """Return rows of (inertia, seed, solver, round, cost). admm-paper's gains are not certified."""
    plant = h2.swing_plant(seed=seed, inertia=inertia)
    network, rows = plant.experiment(1e-5, seed + 100), []
    theorem = TheoremOne(network)

    def record(solver, number, gains):
        rows.append((inertia[0], seed, solver, number, (plant.h2_norm(gains) / plant.optimal_h2_norm) ** 2))

    for number, agents in zip(
        range(1, PAPER_ROUNDS + 1), h2.PaperADMMSolver(alpha=2.5)._rounds(theorem.program())
    ):
        if number % 5 == 0:
            try:
                gains = {a.part.name: theorem.scaled_gain(a.part.name, a.values) for a in agents}
            except (h2.CertificateError, KeyError):
                continue
            record(
                "admm-paper", number, {name: theorem.scaled[name].user_gain(K) for name, K in gains.items()}
            )
    for rounds in (12, 16, 20, 26, 32, 40, 60):
        result = h2.DistributedGrayBox(h2.ADMMSolver(max_rounds=rounds)).design(network)
        if result.certified:
            record("admm", result.rounds, result)
    return rows


def convergence_figure(executor):
    rows = list(itertools.chain(*executor.map(convergence, *zip(*itertools.product(INERTIAS, SEEDS[:2])))))
    with open(OUT / "paper-convergence.csv", "w", newline="") as file:
        csv.writer(file).writerows([("least inertia", "seed", "solver", "round", "cost"), *rows])
    figure, cells = Figure((9, 3.6), layout="constrained"), []
    axes = dict(zip((low for low, _ in INERTIAS), figure.subplots(1, 2)))
    for (low, seed, solver), group in itertools.groupby(rows, lambda row: row[:3]):
        rounds, costs = np.array([row[3:] for row in group]).T
        style = {"color": "C0", "marker": "."} if solver == "admm" else {"color": "C1"}
        axes[low].semilogy(rounds, costs, label=solver if seed == 0 else None, **style)
        stable = np.flatnonzero(np.isfinite(costs))
        cells.append(
            [
                f"[{low:g}, 2]",
                seed,
                solver,
                int(rounds[stable[0]]) if len(stable) else "-",
                int(rounds[-1]),
                float(costs[-1]),
            ]
        )
    for low, ax in axes.items():
        ax.set(title=f"inertias from [{low}, 2.0]", xlabel="round", ylabel="squared H2 norm / optimum")
        ax.legend()
    figure.savefig(OUT / "paper-convergence.png", dpi=110)
    table(
        "Cost against rounds",
        ["inertias", "seed", "solver", "first stable round seen", "last round", "last cost"],
        cells,
    )


def main():
    with pool(2) as executor:
        noise_figure(executor)
        convergence_figure(executor)
