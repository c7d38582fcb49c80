"""The exported controller in service: faults and a comfort band in the office, a level limit, and alarms."""

import itertools
import tempfile
from pathlib import Path

import numpy as np
from building import (
    HEATERS,
    KILOWATTS,
    ROWS_A_DAY,
    THERMOMETERS,
    WEATHER,
    Office,
    Thermostats,
    energy_and_discomfort,
    write_log,
)
from common import pool, table
from office import CLIMATES, LOGGED_DAYS, TRIED_DAYS
from predictive import Predictive
from routine_trials import drafted
from running import (
    DRIFTS,
    FourTanks,
    installed,
    run_with_fault,
    stable_rig,
    tanks_in_service,
    tanks_problem,
    with_keys,
)

import h2synth as h2

LANGUAGES, FAULTS = ("py", "c"), ("gain", "frozen", "delay")
# Lower seeds served for tuning.
FIRST_SEED = 1000
FAULTY_DAY, MILD_MONTHS = range(2 * ROWS_A_DAY, 3 * ROWS_A_DAY), (4, 10)
SETBACK, COMFORT = 16.0, 20.8
# The rows from 8 to 18 o'clock. At night the rooms are far above their set point under any controller.
WORKING = slice(48, 108)


def office_design(climate, month):
    with tempfile.TemporaryDirectory() as folder:
        write_log(
            log := Path(folder, "log.csv"), Office(Thermostats(), month).run(climate, month, 1, LOGGED_DAYS)
        )
        network = drafted(log, HEATERS, THERMOMETERS, [KILOWATTS] * 5, disturbances=list(WEATHER))
    return h2.Auto().design(network), network


def office_faults(climate, month=1):
    """Return the other zones' error on the faulty day, over that under PI, which holds a blind heater."""
    result, network = office_design(climate, month)

    def error(law, fault, zone):
        rows, pi, last = itertools.count(), Thermostats(), {}

        def faulty(readings, wanted):
            is_on = next(rows) in FAULTY_DAY
            manual = {HEATERS[zone]: 0.0 if fault == "heater" else last[HEATERS[zone]]} if is_on else {}
            if law is None:
                last.update(pi(readings, wanted) | manual)
                return last
            lost = {THERMOMETERS[zone]: np.nan} if is_on and fault == "sensor" else {}
            wanted = dict.fromkeys(THERMOMETERS, wanted)
            last.update(law.step(readings | lost, wanted, manual if fault == "heater" else None))
            return last

        day = Office(faulty, 0).run(climate, month, LOGGED_DAYS, 3)[FAULTY_DAY][WORKING]
        return np.sqrt(np.mean(np.delete(day[:, -5:] - day[:, -6:-5], zone, axis=1) ** 2))

    makers = [installed(result, network, language) for language in LANGUAGES]
    return [
        [
            climate,
            f"{fault} {zone + 1}",
            pi := error(None, fault, zone),
            *(error(new(), fault, zone) / pi for new in makers),
        ]
        for fault in ("sensor", "heater")
        for zone in (0, 4)
    ]


def office_band(case):
    climate, month = case
    result, network = office_design(climate, month)
    network = with_keys(network, bands=dict.fromkeys(THERMOMETERS, (SETBACK, np.inf)))

    def scored(law):
        return energy_and_discomfort(Office(law, 0).run(climate, month, LOGGED_DAYS, TRIED_DAYS))

    def banded(controller):
        rows = itertools.count()

        def law(readings, _):
            hours = (next(rows) + np.arange(1 + controller.horizon)) % ROWS_A_DAY / 6
            plan = [(COMFORT if 8 <= hour < 18 else -np.inf, np.inf) for hour in hours]
            return controller.step(
                readings, dict.fromkeys(THERMOMETERS, SETBACK), bands=dict.fromkeys(THERMOMETERS, plan)
            )

        return law

    def shorter():
        """The same saving could be sought by setting the thermostats' own schedule tighter."""
        rows, pi = itertools.count(), Thermostats()
        return lambda readings, _: pi(readings, COMFORT if 7 <= next(rows) % ROWS_A_DAY / 6 < 18 else SETBACK)

    ours = [
        scored(banded(installed(result, network, one)())) if result.certified else (np.nan,) * 2
        for one in LANGUAGES
    ]
    return [climate, month, *scored(Thermostats()), *scored(shorter()), *itertools.chain(*ours)]


def tanks(case):
    seed, is_split = case
    network = tanks_problem(seed, is_split)
    result, free = h2.Auto().design(network), with_keys(network, bands={})
    laws = [
        *(installed(result, network, one)() for one in LANGUAGES),
        installed(result, free)(),
        Predictive(result, network),
    ]
    return [tanks_in_service(FourTanks(seed), law) for law in laws]


def alarms(seed):
    """Return, for each kind of log, whether the exported controller and then monitor raise an alarm."""
    rig, unit, network = stable_rig(seed)
    if not (result := h2.Auto().design(network)).certified or result.preparation.downsample > 1:
        return None
    new, found = installed(result, network, LANGUAGES[seed % 2]), []
    for kind in ("none", *DRIFTS, *FAULTS):
        log, alarm = run_with_fault(rig, unit, new(), kind, seed)
        found.append([alarm is not None, not h2.monitor(result, network, log).fits])
    return found


def main():
    with pool(2) as executor:
        header = ["climate", "fault", "PI: error, K", "Python, over PI", "C"]
        table(
            "The other zones during a fault",
            header,
            [*itertools.chain(*executor.map(office_faults, CLIMATES))],
        )
        header = [
            "climate",
            "month",
            *(
                f"{who}: {what}"
                for who in ("thermostats", "from 7 to 18", "Python", "C")
                for what in ("kWh", "Kh")
            ),
        ]
        table(
            "A comfort band",
            header,
            list(executor.map(office_band, itertools.product(CLIMATES, MILD_MONTHS))),
        )
        for is_split in (False, True):
            cases = [(FIRST_SEED + k, is_split) for k in range(6)]
            means = np.mean(list(executor.map(tanks, cases)), axis=0).tolist()
            rows = [[name, *own] for name, own in zip(["Python", "C", "with no band", "predictive"], means)]
            title = "Four tanks" + ", as two subsystems" * is_split
            table(title, ["controller", "peak excess, cm", "mean excess, cm", "tracking error, cm"], rows)
        found = np.array(list(filter(None, executor.map(alarms, range(FIRST_SEED, FIRST_SEED + 100)))))
        rows = [
            [kind, len(found), *counts] for kind, counts in zip(("none", *DRIFTS, *FAULTS), found.sum(axis=0))
        ]
        table("Alarms", ["log", "count", "exported controller", "monitor"], rows)
