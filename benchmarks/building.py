"""The DOE's small office in EnergyPlus, with an electric heater and a coarse thermometer in each zone."""

import re
import tempfile
from pathlib import Path

import numpy as np

ZONES = (*(f"Perimeter_ZN_{k}" for k in range(1, 5)), "Core_ZN")
HEATERS, THERMOMETERS = ([f"{name}{k}" for k in range(1, 6)] for name in ("heat", "T"))
WEATHER = {
    "outdoor": "Site Outdoor Air Drybulb Temperature",
    "solar": "Site Direct Solar Radiation Rate per Area",
}
ROWS_A_DAY, KILOWATTS, LEAD_IN_DAYS = 144, 8.0, 2
# The envelope and its internal gains stay. The reference model's own air conditioning goes.
ENVELOPE = re.compile(
    r"Version|Building(Surface:Detailed)?|Timestep|FenestrationSurface:Detailed|Construction|Zone|Lights|People"
    r"|(Window)?Material(:NoMass|:SimpleGlazingSystem)?|GlobalGeometryRules|HeatBalanceAlgorithm|InternalMass"
    r"|ElectricEquipment|Schedule(:Compact|TypeLimits)|Site:(Location|GroundTemperature:BuildingSurface)"
    r"|SurfaceConvectionAlgorithm:(In|Out)side|ZoneInfiltration:DesignFlowRate"
)


def wanted_temperature(row):
    return np.where((row % ROWS_A_DAY >= 36) & (row % ROWS_A_DAY < 114), 21.0, 16.0)


class Thermostats:
    """PI loops that stop integrating at a limit."""

    def __init__(self, gain=1.0, reset=8):
        self.gain, self.reset, self.base = gain, reset, np.zeros(len(ZONES))

    def __call__(self, readings, wanted):
        errors = wanted - np.array([readings[name] for name in THERMOMETERS])
        asked = self.base + self.gain * errors
        given = np.clip(asked, 0, KILOWATTS)
        self.base += np.where((asked - given) * errors > 0, 0, self.gain * errors / self.reset)
        return dict(zip(HEATERS, given))


class Office:
    """One run. ``rows`` has the heaters, the readings, the set point and the true temperatures."""

    def __init__(self, law, seed):
        from pyenergyplus.api import EnergyPlusAPI

        self.api, self.law, self.rng, self.rows = EnergyPlusAPI(), law, np.random.default_rng(seed), []
        self.row, self.lead_in, self.delivered = (
            -LEAD_IN_DAYS * ROWS_A_DAY,
            Thermostats(),
            np.zeros(len(ZONES)),
        )
        self.variables = [("Zone Mean Air Temperature", zone) for zone in ZONES]
        self.variables += [(variable, "Environment") for variable in WEATHER.values()]

    def _advance(self, state):
        link = self.api.exchange
        if not link.api_data_fully_ready(state):
            return
        true = [
            link.get_variable_value(state, link.get_variable_handle(state, *one)) for one in self.variables
        ]
        noise = np.append(self.rng.normal(0, 0.05, len(ZONES)), np.zeros(len(WEATHER)))
        readings = dict(zip([*THERMOMETERS, *WEATHER], np.round(true + noise, 1)))
        if link.warmup_flag(state):
            # EnergyPlus repeats the first day until it settles, so this law must have no memory.
            power = np.clip(0.6 * (21 - np.array(true[: len(ZONES)])), 0, KILOWATTS)
        else:
            wanted = float(wanted_temperature(self.row))
            power = np.array(
                [*map((self.lead_in if self.row < 0 else self.law)(readings, wanted).get, HEATERS)]
            )
            self.rows += [[*power, *readings.values(), wanted, *true[: len(ZONES)]]] * (self.row >= 0)
            self.row += 1
        # A heater lags by one row.
        self.delivered += (1 - np.exp(-1)) * (power - self.delivered)
        for zone, kilowatts in zip(ZONES, self.delivered):
            heater = link.get_actuator_handle(state, "OtherEquipment", "Power Level", f"{zone} heater")
            link.set_actuator_value(state, heater, 1e3 * kilowatts)

    def run(self, climate, month, first, days):
        from pyenergyplus import dataset

        reference = re.sub(r"!.*", "", Path(dataset.ref_models["small_office"]).read_text("latin-1"))
        kept = [one for one in reference.split(";") if ENVELOPE.fullmatch(one.partition(",")[0].strip())]
        kept += [
            f"OtherEquipment,{zone} heater,None,{zone},ALWAYS_ON,EquipmentLevel,0,,,0,0,0" for zone in ZONES
        ]
        last = first + LEAD_IN_DAYS + days - 1
        kept.append(f"RunPeriod,trial,{month},{first},,{month},{last},,Sunday,No,No,No,Yes,Yes")
        (weather,), state = Path(dataset.weatherdir).glob(f"*{climate}*"), self.api.state_manager.new_state()
        for variable in self.variables:
            self.api.exchange.request_variable(state, *variable)
        self.api.runtime.set_console_output_status(state, False)
        self.api.runtime.callback_begin_zone_timestep_before_init_heat_balance(state, self._advance)
        with tempfile.TemporaryDirectory() as folder:
            (model := Path(folder, "in.idf")).write_text("".join(f"{one};\n" for one in kept))
            failed = self.api.runtime.run_energyplus(state, ["-w", str(weather), "-d", folder, str(model)])
        self.api.state_manager.delete_state(state)
        assert not failed
        return np.array(self.rows[: days * ROWS_A_DAY])


def write_log(path, rows):
    names = ["time", *HEATERS, *THERMOMETERS, *WEATHER, "setpoint"]
    table = np.column_stack([600 * np.arange(len(rows)), rows[:, : len(names) - 1]])
    np.savetxt(path, table, "%.7g", ",", header=",".join(names), comments="")


def energy_and_discomfort(rows):
    """Return kWh, and the zones' kelvin-hours below 20.5 degrees from 8 to 18 o'clock."""
    hour = np.arange(len(rows)) % ROWS_A_DAY / 6
    occupied = rows[(hour >= 8) & (hour < 18), -len(ZONES) :]
    return rows[:, : len(ZONES)].sum() / 6, np.clip(20.5 - occupied, 0, None).sum() / 6
