"""Three weeks of an office under its thermostats, and then six days under the controller from that log."""

import itertools
import tempfile
from pathlib import Path

import numpy as np
from building import (
    HEATERS,
    KILOWATTS,
    THERMOMETERS,
    WEATHER,
    Office,
    Thermostats,
    energy_and_discomfort,
    write_log,
)
from common import pool, table
from routine_trials import drafted, exported

import h2synth as h2

# Chicago, Golden, Newark and Denver served for tuning, and these did not.
CLIMATES, MONTHS = ("Sterling", "Oklahoma", "Colorado.Springs"), (1, 2, 3, 4, 10, 11, 12)
LOGGED_DAYS, TRIED_DAYS = 21, 6
# A log counts if each heater ran for this share of it.
RAN = 0.05


def trial(case):
    climate, month, knows = case
    rows = Office(Thermostats(), month).run(climate, month, 1, LOGGED_DAYS)
    if (rows[:, : len(HEATERS)] > 0).mean(axis=0).min() < RAN:
        return None

    def scored(law):
        return energy_and_discomfort(Office(law, 0).run(climate, month, LOGGED_DAYS, TRIED_DAYS))

    with tempfile.TemporaryDirectory() as folder:
        write_log(log := Path(folder, "log.csv"), rows)
        signs = [1] * len(HEATERS) if knows else None
        network = drafted(
            log, HEATERS, THERMOMETERS, [KILOWATTS] * len(HEATERS), signs, disturbances=list(WEATHER)
        )
        if not (result := h2.Auto().design(network)).certified:
            return [climate, month, *scored(Thermostats()), np.nan, np.nan]
        controller = exported(result, network, folder)
    ours = scored(lambda readings, wanted: controller.step(readings, dict.fromkeys(THERMOMETERS, wanted)))
    return [climate, month, *scored(Thermostats()), *ours]


def main():
    with pool(2) as executor:
        for knows in (False, True):
            rows = list(filter(None, executor.map(trial, itertools.product(CLIMATES, MONTHS, [knows]))))
            header = ["climate", "month", "thermostats: kWh", "kelvin-hours", "auto: kWh", "kelvin-hours"]
            table("The office" + ", with stable and signs" * knows, header, rows)
            energy, discomfort, our_energy, our_discomfort = np.transpose([row[2:] for row in rows])
            counts = [~np.isnan(our_energy), our_energy > 1.02 * energy, our_discomfort > discomfort + 1]
            header = [
                "logs",
                "certified",
                "over 2% more energy",
                "over 1 kelvin-hour more",
                "energy in all, over theirs",
            ]
            share = np.nansum(our_energy) / energy[counts[0]].sum()
            table("In all", header, [[len(rows), *(int(one.sum()) for one in counts), float(share)]])
