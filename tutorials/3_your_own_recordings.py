"""From a log file to a verified controller, for two heated rooms whose states are all measured.

Each call of `h2synth(...)` below is a command that you can type. The log has semicolons and decimal
commas, as a European spreadsheet saves it.
"""

import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import h2synth as h2


def h2synth(command):
    print(f"\n$ h2synth {command}", flush=True)
    subprocess.run([sys.executable, "-m", "h2synth", *command.split()], check=True)


rng, rise = np.random.default_rng(0), np.zeros(2)
lines = ["Office log", "Time;Room1;Room2;Heater1;Heater2"]
for k in range(300):
    heat = rng.uniform(0, 2, 2).round(2)
    lines.append(";".join(f"{value:.5f}" for value in (60 * k, *(18 + rise), *heat)).replace(".", ","))
    rise = [[0.9, 0.05], [0.05, 0.88]] @ rise + 0.2 * heat + rng.uniform(-0.02, 0.02, 2)
Path("rooms.csv").write_text("\n".join(lines))

# With --states, init guesses the subsystems, the operating point and a noise bound. Read what it wrote:
# the guarantee is only as good as the noise bound, which is yours to vouch for.
h2synth("init rooms.csv --states Room1 Room2 --out rooms.toml --force")
print(Path("rooms.toml").read_text())
h2synth("check rooms.toml")
h2synth("design rooms.toml --out rooms.json --report rooms.html")
h2synth("verify rooms.toml rooms.json")

# Back in Python, the controller is a python-control system from the temperatures to the heaters.
network, result = h2.load_problem("rooms.toml"), h2.load_result("rooms.json")
print(result.controller())
h2.plot_response(network, result, steps=20)
plt.show()
