"""Generated logs with known roles, and the verdict on what `init` makes of one."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from h2synth.drafting.columns import sort_columns
from h2synth.drafting.inputs import InputsInDoubt

# For each style: the names of inputs, of outputs, of the outdoor temperature and the sun, and of set points.
STYLES = {
    "textbook": [("u{}", "y{}", "d1", "d2", "r{}")],
    "descriptive": [
        ("heater{}", "T{}", "outdoor", "solar", "T{}_sp"),
        ("valve_{}_cmd", "level_{}", "T_amb", "irradiance", "level_{}_setpoint"),
        ("Pump{}Speed", "Tank{}Pressure", "AmbientTemp", "GHI", "Tank{}Ref"),
        ("heat{}", "room{}", "Text", "sun", "target{}"),
        ("FIC10{}.OP", "TIC10{}.PV", "OAT", "SolarRad", "TIC10{}.SP"),
        ("Q{}", "T{}", "Tout", "rad", "SP{}"),
        ("Z{}_Wh", "Z{}_TEMP", "Text", "GHI", "Z{}_SET"),
    ],
    "anonymous": [
        ("ch{}", "ch1{}", "ch20", "ch21", "ch3{}"),
        ("AI_0{}", "AI_1{}", "AI_20", "AI_21", "AI_3{}"),
    ],
    "misleading": [
        ("heater{}_pwm", "heater{}_temp", "T_out", "solar", "sp{}"),
        ("duty{}", "U_out{}", "T_ext", "sun", "U_ref{}"),
        ("output{}", "input{}", "ambient", "solar", "setpoint{}"),
        ("supply_temp{}", "room_temp{}", "outside", "sun", "room_sp{}"),
        ("P{}", "heater{}", "Ta", "G", "ref{}"),
        ("valve{}", "pump{}_flow", "T_out", "solar", "flow_sp{}"),
    ],
}
SHARES = (0.1, 0.5, 0.15, 0.25)
EXCITATIONS = ("binary", "steps", "noise", "sines", "PI", "PI with dither", "relay")
CHANCES = (0.2, 0.25, 0.1, 0.05, 0.15, 0.17, 0.08)


def steps(rng, rows, hold, levels=None):
    values = rng.uniform(-1, 1, rows) if levels is None else 1.0 * rng.choice(levels, rows)
    return values[np.cumsum(rng.random(rows) < 1 / hold) % rows]


def simulate(rng, loops, rows, excitation, weather):
    """Return the inputs, sensors and set points of coupled lags with dead time, all near 1 in size."""
    slow, fast = np.exp(-1 / rng.uniform(3, 40, loops)), np.exp(-1 / rng.uniform(0.2, 4, loops))
    delay, noise = rng.integers(0, 4, loops), 10 ** rng.uniform(-2.7, -1.3, loops)
    coupling = rng.uniform(0, 0.4) * (np.eye(loops, k=1) + np.eye(loops, k=-1)) / 2
    hold, k = rng.uniform(3, 20), np.arange(rows)
    applied = {
        "binary": lambda: steps(rng, rows, hold, [-1, 1]),
        "steps": lambda: steps(rng, rows, hold),
        "noise": lambda: rng.uniform(-1, 1, rows),
        "sines": lambda: sum(np.sin(k / p + rng.uniform(0, 6)) for p in rng.uniform(1, 30, 6)) / 3,
        "PI with dither": lambda: 0.3 * steps(rng, rows, rng.choice([1, 4]), [-1, 1]),
    }.get(excitation, lambda: np.zeros(rows))
    u, r = (
        np.array([make() for _ in range(loops)]) for make in (applied, lambda: 0.6 * steps(rng, rows, 60))
    )
    y, inner, x, z, total = np.zeros_like(u), np.zeros_like(u), *np.zeros((3, loops))
    gain = np.minimum(0.3 / (1 - slow) / (delay + 1 / (1 - fast)), 3)
    load = (
        0.1 * lfilter([0.14], [1, -0.99], rng.normal(size=u.shape))
        + rng.uniform(0.1, 0.4, (loops, len(weather))) @ weather
    )
    for t in k:
        y[:, t], inner[:, t] = x + noise * rng.normal(size=loops), z + noise * rng.normal(size=loops)
        error = r[:, t] - y[:, t]
        if excitation.startswith("PI"):
            total = np.clip(total + gain * (1 - slow) * error, -1.5, 1.5)
            u[:, t] = np.clip(u[:, t] + gain * error + total, -2, 2)
        elif excitation == "relay":
            u[:, t] = np.where(np.abs(error) > 0.1, np.sign(error), u[:, t - 1] if t else 1)
        z = fast * z + (1 - fast) * u[np.arange(loops), t - delay] * (t >= delay)
        x = slow * x + (1 - slow) * (z + coupling @ x + load[:, t] + 0.05 * rng.normal(size=loops))
    return u, y, inner, r


def generate(seed):
    """Return a log's columns, the true role of each, its style of names, and its excitation."""
    rng = np.random.default_rng([21, seed])
    style, excitation = rng.choice(list(STYLES), p=SHARES), rng.choice(EXCITATIONS, p=CHANCES)
    u_name, y_name, *weather_names, r_name = STYLES[style][rng.integers(len(STYLES[style]))]
    loops, rows = rng.choice([1, 1, 2, 3, 5]), rng.choice([400, 800, 2000])
    day, clouds = np.sin(np.arange(rows) * 2 * np.pi / rng.choice([48, 144, 288])), rng.normal(size=(2, rows))
    clouds = lfilter([0.3], [1, -0.95], clouds)
    weather = np.array([0.5 * day + clouds[0], np.maximum(day, 0) * np.clip(1 + 0.5 * clouds[1], 0.1, 2)])
    weather = weather[: rng.choice([0, 0, 1, 2])]
    u, y, inner, r = simulate(rng, loops, rows, excitation, weather)
    u = (u + 1) / 2 if excitation == "relay" else 50 + 25 * u
    columns = {
        name: (10 + 5 * row + 0.02 * rng.normal(size=rows) if n == 0 else 600 * row, "disturbance")
        for n, (name, row) in enumerate(zip(weather_names, weather))
    }
    logs_set_points = excitation in EXCITATIONS[4:] and rng.random() < 0.7
    for i in range(loops):
        columns[u_name.format(i + 1)] = u[i], "input"
        columns[y_name.format(i + 1)] = 30 + 10 * y[i], "output"
        if logs_set_points:
            columns[r_name.format(i + 1)] = 30 + 10 * r[i], "set point"
    first = 30 + 10 * y[0]
    extras = {
        "element_temp": (60 + 20 * inner[0], "output"),
        "alarm": (1.0 * (first > np.quantile(first, 0.8)), "left out"),
        "status": (steps(rng, rows, 50, [0.0, 1.0, 2.0]), "left out"),
        "temp_F": (1.8 * first + 32, "left out"),
        "temp_filtered": (30 + lfilter([0.2], [1, -0.8], first - 30), "left out"),
        "power_W": (
            12.5 * u[0] + rng.choice([0, 0.02]) * 12.5 * u[0].std() * rng.normal(size=rows),
            "left out",
        ),
        "sample": (np.arange(rows), "left out"),
        "temp_avg": (30 + 10 * y.mean(axis=0), "left out"),
    }
    for number, (name, column) in enumerate(extras.items()):
        if rng.random() < 0.15:
            columns[u_name.format(40 + number) if style == "anonymous" else name] = column
    # What is computed from other columns stands behind them.
    names = sorted(columns, key=lambda name: (columns[name][1] in ("left out", "set point"), rng.random()))
    decimals = rng.choice([2, 3, 5])
    return (
        {n: columns[n][0].round(decimals) for n in names},
        {n: columns[n][1] for n in names},
        style,
        excitation,
    )


def trial(seed):
    """Return the verdict on one log, with its style, its excitation and the details."""
    columns, truth, style, excitation = generate(seed)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rows = np.column_stack([60 * np.arange(len(next(iter(columns.values())))), *columns.values()])
        np.savetxt(
            log := Path(folder, "log.csv"),
            rows,
            "%.10g",
            ",",
            header=",".join(["time", *columns]),
            comments="",
        )
        try:
            roles = sort_columns([log]).roles
        except InputsInDoubt as doubt:
            return (
                "asked",
                style,
                excitation,
                {n: why for n, why in doubt.candidates.items() if n not in doubt.clear},
            )
    wrong = {name: roles[name] for name in truth if roles[name].kind != truth[name]}
    if any("input" in (role.kind, truth[name]) for name, role in wrong.items()):
        return "wrong input", style, excitation, wrong
    return "other role wrong" if wrong else "right", style, excitation, wrong
