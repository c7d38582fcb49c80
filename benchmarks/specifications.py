"""Each specification at 39 buses: does it hold, and what does it cost in time?"""

from common import grid_plant, table
from grids import data_of

import h2synth as h2

EDGE_PLANTS = 3
WANTED = {
    "decay 0.85": h2.Specifications(decay=0.85),
    "H-infinity at most 3": h2.Specifications(hinf=3),
    "least H-infinity": h2.Specifications(objective="hinf"),
    "input rms 0.8": h2.Specifications(input_rms=0.8),
}


def holds(plant, result):
    proven = result.specifications
    return (
        plant.h2_norm(result) <= result.h2_bound
        and plant.decay_rate(result) < (proven.decay or 1)
        and (not proven.hinf or plant.hinf_norm(result) <= proven.hinf)
        and (not proven.input_rms or max(plant.input_rms(result).values()) <= proven.input_rms)
    )


def main():
    plant, rows = grid_plant(39), []
    plants = [plant, *(h2.Plant.sample(data_of(plant), seed, edge=True) for seed in range(EDGE_PLANTS))]
    for kind in (h2.DistributedGrayBox, h2.CentralizedGrayBox):
        plain = kind().design(data_of(plant))
        for label, wanted in WANTED.items():
            if kind is h2.DistributedGrayBox or not wanted.input_rms:
                result = kind(specifications=wanted).design(data_of(plant))
                held = result.certified and all(holds(one, result) for one in plants)
                rows.append(
                    [
                        plain.method,
                        label,
                        held,
                        result.h2_bound,
                        result.hinf_bound or "",
                        result.seconds / plain.seconds,
                    ]
                )
    table(
        "Specifications at 39 buses",
        ["method", "specification", "holds", "H2 bound", "H-infinity bound", "time / plain"],
        rows,
    )
