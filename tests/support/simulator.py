"""An exported FMU in FMPy, behind the calls of the exported Python controller."""

import tempfile

import fmpy
import numpy as np
from fmpy.fmi2 import FMU2Slave


class InFMU:
    def __init__(self, path):
        about, self.time = fmpy.read_model_description(path), 0.0
        self.pins, self.period = (
            {one.name: one for one in about.modelVariables},
            float(about.defaultExperiment.stepSize),
        )
        self.inputs = [name.removesuffix(".manual") for name in self.pins if name.endswith(".manual")]
        self.measured = [name.removesuffix(".lost") for name in self.pins if name.endswith(".lost")]
        folder, name = (
            fmpy.extract(path, tempfile.mkdtemp(dir=path.parent)),
            about.coSimulation.modelIdentifier,
        )
        self.fmu = FMU2Slave(guid=about.guid, unzipDirectory=folder, modelIdentifier=name)
        self.fmu.instantiate()
        self.fmu.setupExperiment(startTime=0.0)
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()
        self.set({"controller.predicts": True})

    def set(self, values):
        for name, value in values.items():
            getattr(self.fmu, f"set{self.pins[name].type}")([self.pins[name].valueReference], [value])

    def get(self, name):
        return getattr(self.fmu, f"get{self.pins[name].type}")([self.pins[name].valueReference])[0]

    def advance(self, share=1.0):
        self.fmu.doStep(self.time, share * self.period)
        self.time += share * self.period
        return {u: self.get(u) for u in self.inputs}

    def step(self, measurements, setpoints=None, manual=None, applied=None):
        self.set({f"{u}.applied": (applied or {}).get(u, np.nan) for u in self.inputs})
        self.set(
            {x: measurements.get(x, np.nan) for x in self.measured}
            | {"controller.has_applied": bool(applied)}
        )
        self.set({f"{y}.setpoint": value for y, value in (setpoints or {}).items()})
        self.set({f"{u}.is_manual": u in (manual or {}) for u in self.inputs})
        self.set({f"{u}.manual": value for u, value in (manual or {}).items()})
        found = self.advance()
        self.alarms = tuple(x for x in self.measured if self.get(f"{x}.alarm"))
        return found
