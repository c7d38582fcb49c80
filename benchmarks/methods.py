"""The time and quality of the two best methods, as the grid grows."""

import numpy as np
from common import grid_plant, table
from grids import data_of

import h2synth as h2


def refined(sizes=((39, 5), (118, 3), (300, 3), (1354, 1))):
    rows = []
    for buses, repeats in sizes:
        plant, seconds = grid_plant(buses), []
        for _ in range(repeats):
            results = [
                kind().design(data_of(plant)) for kind in (h2.DistributedGrayBox, h2.DistributedRefined)
            ]
            seconds.append([result.seconds for result in results])
        (first, second), cells = np.median(seconds, axis=0).tolist(), []
        for result in results:
            norm = plant.h2_norm(result)
            cells.append("~" * norm.estimated + f"{norm**2:.5g} / {result.h2_bound**2:.5g}")
        tightest = h2.Structured().design(data_of(plant)).h2_bound if buses <= 300 else np.nan
        rows.append([buses, first, second, second / first, *cells, (results[1].h2_bound / tightest) ** 2])
    header = [
        "buses",
        "Theorem 1, s",
        "refined, s",
        "ratio",
        "Theorem 1: cost / bound",
        "refined: cost / bound",
    ]
    table("distributed-refined, in squared norms", [*header, "bound / structured's"], rows)


def main():
    refined()
