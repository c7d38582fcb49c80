"""From a log to a closed loop, on a simulated board with two heaters.

The board is not in our model class: it radiates, its sensors lag, are noisy and round to 0.03 degrees.
Each call of `h2synth(...)` is a command that you can type. The files go to the folder `board`.
"""

import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

PERIOD, ROOM = 10.0, 21.0
folder, rng = Path("board"), np.random.default_rng(0)
folder.mkdir(exist_ok=True)


def h2synth(command):
    print(f"\n$ h2synth {command}", flush=True)
    subprocess.run([sys.executable, "-m", "h2synth", *command.split()], check=True, cwd=folder)


class Board:
    def __init__(self):
        self.metal, self.sensor = np.full((2, 2), ROOM)

    def read(self):
        return 0.03 * np.round((self.sensor + rng.normal(0, 0.05, 2)) / 0.03)

    def heat(self, percent, draught=0.0):
        for _ in range(int(PERIOD)):
            radiated = 2e-11 * ((self.metal + 273) ** 4 - (ROOM + 273) ** 4)
            lost = (
                (0.005 + draught) * (self.metal - ROOM) + radiated + 0.002 * (self.metal - self.metal[::-1])
            )
            self.metal = self.metal + [0.004, 0.003] * percent - lost
            self.sensor = self.sensor + (self.metal - self.sensor) / 20


# Record, with the heaters switched at random.
board, rows, percent = Board(), [], np.zeros(2)
for k in range(1500):
    percent = np.where(rng.random(2) < 0.2, rng.uniform(20, 60, 2), percent).round(1)
    rows.append([k * PERIOD, *percent, *board.read()])
    board.heat(percent)
np.savetxt(folder / "log.csv", rows, "%.2f", ",", header="time,heater1,heater2,T1,T2", comments="")

# init guesses the rest. We add what only we can know: the heaters' range, and that we want set points.
h2synth("init log.csv --force")
text = (folder / "problem.toml").read_text()
for k in (1, 2):
    text = text.replace(f'# integral = ["T{k}"]', f'integral = ["T{k}"]\nlimits.heater{k} = [0, 100]')
(folder / "problem.toml").write_text(text)
h2synth("design problem.toml --out result.json --report report.html")
h2synth("export problem.toml result.json --out controller.py")

# Close the loop from cold; for a running plant, call controller.reset(measurements, inputs) first.
# Later the set points change, and then someone opens a window.
controller, board, history = runpy.run_path(str(folder / "controller.py"))["Controller"](), Board(), []
for k in range(360):
    wanted = {"T1": 40.0, "T2": 38.0} if k < 120 else {"T1": 45.0, "T2": 38.0}
    measured = board.read()
    percent = controller.step({"T1": measured[0], "T2": measured[1]}, setpoints=wanted)
    board.heat(np.array([percent["heater1"], percent["heater2"]]), draught=0.002 * (k >= 240))
    history.append([*measured, *wanted.values(), *percent.values()])
history, minutes = np.array(history), np.arange(360) * PERIOD / 60
offset = np.abs(history[-30:, :2].mean(axis=0) - history[-1, 2:4]).max()
print(f"\nWith the window open, the temperatures settle within {offset:.3f} degrees of their set points.")
assert offset < 0.1

_, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
top.plot(minutes, history[:, :2], label=["T1", "T2"])
top.plot(minutes, history[:, 2:4], "k:")
bottom.plot(minutes, history[:, 4:])
top.set(ylabel="degrees")
bottom.set(xlabel="minutes", ylabel="heater, %")
top.legend()
plt.savefig(folder / "loop.png")
