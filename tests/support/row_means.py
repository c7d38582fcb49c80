"""Logs whose rows are means over their period, as a historian keeps them."""

import numpy as np

MINUTES = 30


def ventilation(seed, rows=400, staged=True):
    """Columns of CO2, a damper and a head count. If ``staged``, the damper answers the CO2 each minute."""
    rng, co2, table = np.random.default_rng(seed), 420.0, []
    for row in range(rows):
        if row % 4 == 0:
            crowd = rng.uniform(0, 22) * (16 <= row % 48 < 36)
        if row == 0 or rng.random() < (0.03 if staged else 0.2):
            least = rng.choice([10.0, 20.0, 30.0] if staged else [10.0, 50.0, 100.0])
        minutes = []
        for _ in range(MINUTES):
            damper = max(least, staged * [0, 45, 70, 100][np.searchsorted([620, 720, 820], co2)])
            co2 += crowd - (0.015 + 0.0006 * damper) * (co2 - 420)
            minutes.append((co2, damper, crowd))
        table.append(np.mean(minutes, axis=0))
    co2, damper, crowd = np.transpose(table)
    noisy = co2 + 40 * rng.normal(size=rows), crowd * (1 + 0.2 * rng.normal(size=rows))
    return {"co2": noisy[0], "damper": damper.round(1), "people": noisy[1]}


def heated_room(seed, rows=400):
    """Columns of a room's temperature, a heater that is switched at random, and the weather."""
    rng, air, wall, heat, table = np.random.default_rng(seed), 12.0, 12.0, 0.0, []
    outdoor = 5 + 3 * np.sin(np.arange(rows) * np.pi / 24) + np.cumsum(0.1 * rng.normal(size=rows))
    for weather in outdoor:
        heat, minutes = 2.0 * rng.integers(2) if rng.random() < 0.3 else heat, []
        for _ in range(MINUTES):
            flow = (air - wall) / 2
            air, wall = air + (heat - flow) / 0.4 / 60, wall + (flow + (weather - wall) / 15) / 4 / 60
            minutes.append(air)
        table.append((np.mean(minutes) + 0.05 * rng.normal(), heat))
    return dict(zip(["air", "heat"], np.transpose(table))) | {"outdoor": outdoor}
