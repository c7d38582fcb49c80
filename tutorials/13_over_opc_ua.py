"""An exported controller runs a simulated tank over OPC UA. It needs `pip install 'h2synth[opcua]'`."""

import asyncio
import logging
import runpy

import numpy as np
from asyncua import Client, Server, ua

import h2synth as h2

rng = np.random.default_rng(0)
logging.getLogger("asyncua").setLevel(logging.ERROR)


def next_level(level, pump):
    return level + 0.05 * (pump - 10 * np.sqrt(level)) / 10 + rng.normal(0, 0.002)


# An experiment, a design and an export, as on any plant.
log, level = {"pump": rng.choice([17.0, 23.0], 150).repeat(8), "level": []}, 4.0
for pump in log["pump"]:
    log["level"].append(level + rng.normal(0, 0.01))
    level = next_level(level, pump)
signals = {"outputs": ["level"], "inputs": ["pump"], "integral": ["level"], "limits": {"pump": (0, 40)}}
fitting = {"data": h2.Dataset.from_frame(log), "noise": h2.ConfidenceSet(), "operating_point": "fit"}
tank = h2.OutputSubsystem(name="tank", tolerance={"level": 0.2, "pump": 5}, **signals, **fitting)
network = h2.Network([tank], dt=1.0)
h2.export_controller("controller.py", h2.Auto().design(network), network)


async def control(address, period_passes):
    """The part that you would install. In place of period_passes, sleep until the next multiple of dt."""
    controller = runpy.run_path("controller.py")["Controller"](lost="predict")
    async with Client(address) as client:
        sensor, pump = (client.get_node(f"ns=2;s={name}") for name in ("level", "pump"))
        controller.reset({"level": await sensor.read_value()}, {"pump": await pump.read_value()})
        for step in range(200):
            read = await sensor.read_data_value(raise_on_bad_status=False)
            readings = {"level": read.Value.Value} if read.StatusCode.is_good() else {}
            await pump.write_value(controller.step(readings, setpoints={"level": 4.5})["pump"])
            await period_passes(step)


async def main():
    """The plant's side. Its server has no security, so it listens on this machine alone."""
    await (server := Server()).init()
    server.set_endpoint("opc.tcp://127.0.0.1:0")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    space, levels = await server.register_namespace("urn:tank"), [4.0]
    sensor = await server.nodes.objects.add_variable(ua.NodeId("level", space), "level", levels[0])
    pump = await server.nodes.objects.add_variable(ua.NodeId("pump", space), "pump", 20.0)
    await pump.set_writable()

    async def period_passes(step):
        levels.append(next_level(levels[-1], await pump.read_value()))
        status = ua.StatusCode(ua.StatusCodes.BadSensorFailure if 80 <= step < 100 else ua.StatusCodes.Good)
        await sensor.write_value(ua.DataValue(ua.Variant(float(levels[-1] + rng.normal(0, 0.01))), status))

    async with server:
        await control(f"opc.tcp://127.0.0.1:{server.bserver.port}", period_passes)
    print(f"The level is {levels[100]:.2f} after 20 periods with no sensor, and {levels[-1]:.2f} at the end.")
    assert abs(levels[-1] - 4.5) < 0.05


asyncio.run(main())
