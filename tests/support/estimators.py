"""A user's own estimators, sound and broken, and a small plant to try them on."""

import re

import control
import numpy as np
from places import ROOT
from rigs import Rig, record

import h2synth as h2

_tutorial = (ROOT / "tutorials/11_write_an_estimator.py").read_text()
exec(
    re.search(r"(?s)class BootstrapARX.*?\n\n\n", _tutorial)[0],
    _names := {"h2": h2, "np": np, "control": control},
)
BootstrapARX = _names["BootstrapARX"]
# Two lags in series with a steady-state gain of 2, logged about a level of 20 for an input of 5.
TANKS = Rig(
    np.array([[0.85, 0.3], [0.0, 0.6]]),
    np.array([[0.0], [0.4]]),
    np.array([[1.0, 0.0]]),
    np.array([[0.0], [0.08]]),
    np.array([[0.05]]),
    np.zeros(1),
    np.zeros(1),
)


def tanks_log(seed=0, rows=1200, hold=2):
    rng = np.random.default_rng(seed)
    y, u = record(TANKS, np.repeat(rng.choice([-1.0, 1.0], (1, rows // hold)), hold, axis=1), rng)
    return {"time": 10.0 * np.arange(rows), "pump": u[0] + 5, "level": y[0] + 20}


def tanks_problem(seed=0):
    return h2.init(tanks_log(seed), inputs=["pump"], outputs=["level"])


def tanks_system(gain=1.0, noise=True):
    B, D = np.hstack([gain * TANKS.B, TANKS.W, 0 * TANKS.W]), np.array([[0, 0, TANKS.V[0, 0]]])
    count = 3 if noise else 1
    inputs = ["pump", "process", "sensor"][:count]
    return control.ss(TANKS.A, B[:, :count], TANKS.C, D[:, :count], 10.0, inputs=inputs, outputs="level")


class Altered(BootstrapARX):
    """The tutorial's estimator, with each system or the sampler changed."""

    def __init__(self, change=lambda system: system, sampler=None):
        super().__init__()
        self.change, self.sampler = change, sampler

    def _fit(self, network):
        model = super()._fit(network)
        draw = self.sampler(model) if self.sampler else lambda rng: model.sample(1, rng)[0]
        return h2.PlantModel(self.change(model.nominal), lambda rng: self.change(draw(rng)))


def scaled(system, inputs=1.0, noises=1.0):
    factors = [noises if name.startswith("noise") else inputs for name in system.input_labels]
    names = {"inputs": system.input_labels, "outputs": system.output_labels}
    return control.ss(system.A, system.B * factors, system.C, system.D * factors, system.dt, **names)
