"""An exported controller in Python or in C, behind one call, and the plants that it runs against."""

import ctypes
import runpy
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
from rigs import draw_rig, record, write_log
from scipy import signal

import h2synth as h2
from h2synth.core.extensible import replace

FIELDS = {"setpoints": float, "is_manual": np.intc, "manual": float, "lost": np.intc, "alarms": np.intc}
PLANNED = {"lowest": float, "highest": float, "later": float}
DRIFTS = {
    "a random walk": lambda e: np.cumsum(e, axis=0),
    "slow noise": lambda e: signal.lfilter([1], [1, -0.99], e, axis=0),
    "a daily wave": lambda e: np.sin(2 * np.pi * np.arange(len(e))[:, None] / 144 + e[0]),
}
HARNESS = """
#include "controller.c"
static controller c;
controller *begin(void) {{ controller_reset(&c); c.predicts = 1; return &c; }}
const long horizon = CONTROLLER_HORIZON;
{}
"""
FIELD = "void *field_{0}(void) {{ return c.{0}; }} const long size_{0} = sizeof c.{0} / sizeof *c.{0} - 1;"


class InC:
    """The calls of the exported Python controller with lost="predict", made to the exported C."""

    def __init__(self, folder, flags="-O2"):
        fields = FIELDS | (
            PLANNED if "controller_correct(controller *c)\n" in (folder / "controller.c").read_text() else {}
        )
        (folder / "harness.c").write_text(HARNESS.format("\n".join(map(FIELD.format, fields))))
        subprocess.run(f"cc {flags} -shared -fPIC harness.c -o harness.so".split(), cwd=folder, check=True)
        self.library = library = ctypes.CDLL(str(folder / "harness.so"))
        library.begin.restype = ctypes.c_void_p
        self.c, self.horizon = (
            ctypes.c_void_p(library.begin()),
            ctypes.c_long.in_dll(library, "horizon").value,
        )
        self.fields = {}
        for name, kind in fields.items():
            (address := getattr(library, f"field_{name}")).restype = ctypes.POINTER(
                np.ctypeslib.as_ctypes_type(kind)
            )
            self.fields[name] = np.ctypeslib.as_array(
                address(), (ctypes.c_long.in_dll(library, f"size_{name}").value,)
            )
        self.measurements, self.inputs, self.tracked, self.banded = map(
            self._names, ("measured", "input", "setpoint", "band")
        )

    def _names(self, kind):
        table = ctypes.cast(
            getattr(self.library, f"controller_{kind}_names"), ctypes.POINTER(ctypes.c_char_p)
        )
        return [name.decode() for name in iter(iter(table).__next__, None)]

    def _ahead(self, plan):
        return np.array(plan)[np.minimum(np.arange(self.horizon) + 1, len(plan) - 1)]

    def step(self, measurements, setpoints=None, manual=None, applied=None, bands=None):
        def ordered(table, names):
            return np.array([(table or {}).get(name, np.nan) for name in names], float)

        c, inputs = self.fields, np.zeros(len(self.inputs))
        for y, plan in (setpoints or {}).items():
            c["setpoints"][k := self.tracked.index(y)] = (plan := np.atleast_1d(plan))[0]
            if "later" in c:
                c["later"].reshape(-1, self.horizon)[k] = self._ahead(plan) - plan[0]
        for y, plan in (bands or {}).items():
            for name, own in zip(PLANNED, self._ahead(np.clip(np.atleast_2d(plan), -1e30, 1e30)).T):
                c[name].reshape(-1, self.horizon)[self.banded.index(y)] = own
        c["manual"][:] = ordered(manual, self.inputs)
        c["is_manual"][:] = ~np.isnan(c["manual"])
        if applied:
            self.library.controller_applied(self.c, ordered(applied, self.inputs).ctypes)
        assert not self.library.controller_step(
            self.c, ordered(measurements, self.measurements).ctypes, inputs.ctypes
        )
        self.lost, self.alarms = (
            tuple(np.array(self.measurements)[c[key] != 0].tolist()) for key in ("lost", "alarms")
        )
        return dict(zip(self.inputs, inputs.tolist()))


def installed(result, network, language="py"):
    """Return a maker of new controllers, which predict lost readings. In C, one lives at a time."""
    folder = tempfile.TemporaryDirectory()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", h2.DataWarning)
        h2.export_controller(path := Path(folder.name, f"controller.{language}"), result, network)
    if language == "py":
        kind = runpy.run_path(path)["Controller"]
        folder.cleanup()
        return lambda: kind(lost="predict")
    compiled = InC(path.parent)
    folder.cleanup()
    return lambda: (compiled.library.begin(), compiled)[1]


def with_keys(network, **keys):
    """Give each subsystem those entries of some tables that name its own signals."""

    def own(s):
        return {
            key: {x: v for x, v in table.items() if x in (*s.states, *s.inputs)}
            for key, table in keys.items()
        }

    return h2.Network([replace(s, **own(s)) for s in network], network.dt)


def stable_rig(seed, rows=1500):
    """Return a rig, and the problem of an experiment on it with integral action."""
    rng = np.random.default_rng([7, seed])
    while np.abs(np.linalg.eigvals((drawn := draw_rig(rng))[0].A)).max() >= 0.999:
        pass
    rig, _, unit = drawn
    steps = np.repeat(rng.choice([-1.0, 1], (len(unit), rows)), rng.choice([2, 4, 8]), axis=1)[:, :rows]
    names = [[f"{kind}{k + 1}" for k in range(len(unit))] for kind in "yu"]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", h2.DataWarning)
        write_log(log := Path(folder, "log.csv"), *record(rig, unit[:, None] * steps, rng))
        network = h2.init(log, outputs=names[0], inputs=names[1])
    limits = {u: (level - 4 * size, level + 4 * size) for u, level, size in zip(names[1], rig.u0, unit)}
    return rig, unit, with_keys(network, integral=dict.fromkeys(names[0]), limits=limits)


def run_with_fault(rig, unit, controller, fault, seed, rows=1200, start=500, step=0.5):
    """Return a log under steps of the set points, and the row of the controller's first alarm.

    From ``start`` on the first loop has a fault. The ``DRIFTS`` are none: they are loads of half the
    experiment's amplitude, which its log did not have.
    """
    rng, x, count, log, alarm = np.random.default_rng([8, seed]), np.zeros(len(rig.A)), len(unit), [], None
    outputs, inputs = ([f"{kind}{k + 1}" for k in range(count)] for kind in "yu")
    gain = rig.C @ np.linalg.solve(np.eye(len(x)) - rig.A, rig.B)
    wanted = rig.y0 + np.repeat(rng.choice([-step, step], (rows, count)) * unit @ gain.T, 80, axis=0)
    load = DRIFTS[fault](rng.normal(size=(rows, count))) if fault in DRIFTS else np.zeros((rows, count))
    load *= 0.5 * unit / (np.abs(load).max(axis=0) + 1e-300)
    for k in range(rows):
        y = rig.y0 + rig.C @ x + rig.V @ rng.normal(size=count)
        y[0] = log[-1][0] if fault == "frozen" and k >= start else y[0]
        u = controller.step(dict(zip(outputs, y)), dict(zip(outputs, wanted[k])))
        log.append([*y, *map(u.get, inputs)])
        felt, alarm = np.array(log[-1][count:]) - rig.u0, alarm or (k if controller.alarms else None)
        if k >= start and fault in ("gain", "delay"):
            felt[0] = 2 * felt[0] if fault == "gain" else log[-4][count] - rig.u0[0]
        x = rig.A @ x + rig.B @ (felt + load[k]) + rig.W @ rng.normal(size=rig.W.shape[1])
    return dict(zip([*outputs, *inputs], np.transpose(log))), alarm


class FourTanks:
    """Johansson's process at his minimum-phase point (IEEE Trans. Control Syst. Technol. 8, 2000), in cm."""

    AREAS, OUTLETS = np.array([28.0, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057])
    PUMPS = np.array([[0.7, 0], [0, 0.6], [0, 0.4], [0.3, 0]]) * [3.33, 3.35]
    PERIOD, LEVELS, VOLTS = 5.0, ["h1", "h2"], ["v1", "v2"]

    def __init__(self, seed):
        self.rng, self.levels, self.leak = (
            np.random.default_rng(seed),
            np.array([12.26, 12.78, 1.63, 1.41]),
            0.0,
        )

    def read(self):
        return dict(zip(self.LEVELS, self.levels[:2] + self.rng.normal(0, 0.02, 2)))

    def advance(self, volts, inflow=0.0):
        """``inflow`` joins the tank above the first, in cubic centimetres a second."""
        self.leak = 0.98 * self.leak + 0.02 * self.rng.normal(size=4)
        for _ in range(10):
            out = self.OUTLETS * np.sqrt(2 * 981 * self.levels)
            net = self.PUMPS @ volts - out + [*out[2:], inflow, 0] + self.leak
            self.levels = np.maximum(self.levels + self.PERIOD / 10 * net / self.AREAS, 0)

    def experiment(self, rows=1500):
        volts, log = 3 + np.repeat(self.rng.choice([-0.7, 0.7], (rows, 2)), 8, axis=0)[:rows], []
        for v in volts:
            log.append([*self.read().values(), *v])
            self.advance(v)
        return dict(zip([*self.LEVELS, *self.VOLTS], np.transpose(log)))


LEVEL_LIMIT = 13.5


def tanks_problem(seed, is_split=False):
    data, levels, volts = (
        h2.Dataset.from_frame(FourTanks(seed).experiment()),
        FourTanks.LEVELS,
        FourTanks.VOLTS,
    )
    common = {"data": data, "noise": h2.ConfidenceSet(), "operating_point": "fit"}
    subsystems = [h2.OutputSubsystem(name="tanks", outputs=levels, inputs=volts, **common)]
    if is_split:
        near = [{"neighbors": {y: [y]}, "neighbor_inputs": {y: [u]}} for y, u in zip(levels, volts)]
        subsystems = [
            h2.OutputSubsystem(name=y, outputs=[y], inputs=[u], **other, **common)
            for y, u, other in zip(levels, volts, near[::-1])
        ]
    keys = {
        "integral": dict.fromkeys(levels),
        "load": dict.fromkeys(volts, 0.2),
        "bands": {"h1": (0, LEVEL_LIMIT)},
    }
    keys |= {"limits": dict.fromkeys(volts, (1.0, 5.0))}
    subsystems = [replace(s, Q=np.eye(len(s.states)), R=0.1 * np.eye(len(s.inputs))) for s in subsystems]
    return with_keys(h2.Network(subsystems, FourTanks.PERIOD), **keys)


def tanks_in_service(tanks, controller):
    """Return the first level's peak and mean excess over its limit, and the root mean square of the errors.

    Its set point goes just below the limit and then beyond it. An inflow comes and goes in both periods.
    """
    levels, errors = [], []
    for k in range(900):
        wanted = np.array(
            [[12.3, 12.8], [13.4, 12.8], [13.4, 14.0], [14.3, 12.0], [14.3, 12.0], [12.3, 12.8]][k // 150]
        )
        volts = controller.step(tanks.read(), dict(zip(tanks.LEVELS, wanted)))
        tanks.advance([volts[name] for name in tanks.VOLTS], 2.5 * (k % 300 in range(70, 120)))
        levels.append(tanks.levels[0])
        errors.append(tanks.levels[:2] - np.minimum(wanted, [LEVEL_LIMIT, np.inf]))
    excess = np.maximum(np.array(levels) - LEVEL_LIMIT, 0)
    return float(excess.max()), float(excess.mean()), float(np.sqrt(np.mean(np.square(errors))))
