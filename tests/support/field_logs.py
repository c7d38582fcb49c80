"""Small logs with the faults that real ones have, each from a plant that is known."""

import numpy as np
import pandas as pd
from rigs import Rig
from scipy import signal


def lag(u, steps, delay=0):
    pole = np.exp(-1 / steps)
    return signal.lfilter([*[0] * (1 + delay), 1 - pole], [1, -pole], u)


def lag_rig(gain, steps, delay=0, noise=0.0):
    """The same plant, with white noise on its sensor."""
    A, pole = np.eye(1 + delay, k=1), np.exp(-1 / steps)
    A[0, 0], ends = pole, np.eye(1 + delay)
    return Rig(A, ends[:, -1:], gain * (1 - pole) * ends[:1], 0 * ends[:, :1], np.array([[noise]]), 0, 0)


def held(rng, rows, hold=8):
    return rng.uniform(-1, 1, rows)[np.cumsum(rng.random(rows) < 1 / hold)]


def write(path="log.csv", **columns):
    pd.DataFrame(columns).rename_axis("time").to_csv(path, float_format="%.8g")
    return str(path)


def open_loop(seed, rows=600, gain=2.0):
    """Columns of a heater that is stepped at random, and of a temperature with a slow load."""
    rng = np.random.default_rng(seed)
    u, (load, noise) = held(rng, rows), rng.normal(size=(2, rows))
    return {"heater": 50 + 10 * u, "temp": 20 + gain * lag(u + 0.2 * lag(load, 10), 8) + 0.02 * noise}


def two_rooms(seed, rows=800, second=None):
    """The first heater is stepped. ``second`` gives the other from its room's temperature."""
    rng = np.random.default_rng(seed)
    u, y, noise = np.array([held(rng, rows), held(rng, rows)]), np.zeros((2, rows + 1)), rng.normal
    for k in range(rows):
        u[1, k] = second(y[1, k]) if second else u[1, k]
        y[:, k + 1] = [[0.85, 0.03], [0.03, 0.85]] @ y[:, k] + 0.2 * u[:, k] + 0.02 * noise(size=2)
    return {"heat1": u[0], "heat2": u[1], "temp1": y[0, :-1], "temp2": y[1, :-1]}


def smoothed(seed, rows=3000):
    """A slow plant whose reading was filtered forwards and backwards, so that it seems to know the future."""
    rng = np.random.default_rng(seed)
    u, (load, noise) = lag(held(rng, rows, 40), 1), rng.normal(size=(2, rows))
    y = lag(lag(u + lag(load, 100), 6), 4, delay=2) + 0.02 * noise
    return {"drive": u, "height": signal.filtfilt(*signal.butter(4, 0.12), y)}
