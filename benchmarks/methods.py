"""The time and quality of the two best methods, as the grid grows."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
from common import data_of, grid_plant, table

import h2synth as h2

RELEASE = "b3cc0c5"
HERE = Path(__file__).resolve().parent
STRUCTURED = """
from common import data_of, grid_plant, h2
result = h2.Structured().design(data_of(grid_plant(300)))
print(result.seconds, result.h2_bound**2)
"""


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


def structured_in(package):
    """Return the seconds and the squared bound, with h2synth imported from this folder."""
    environment = {**os.environ, "PYTHONPATH": str(package)}
    command = [sys.executable, "-c", STRUCTURED]
    output = subprocess.run(command, cwd=HERE, env=environment, check=True, capture_output=True).stdout
    return [float(word) for word in output.split()]


def structured():
    archive = subprocess.run(
        ["git", "archive", RELEASE, "h2synth"], cwd=HERE.parent, check=True, capture_output=True
    )
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        old, new = structured_in(folder), structured_in(HERE.parent)
    header = ["0.1.0, s", "now, s", "speed-up", "squared bound / 0.1.0's"]
    table("structured at 300 buses", header, [[old[0], new[0], old[0] / new[0], new[1] / old[1]]])


def main():
    refined()
    structured()
