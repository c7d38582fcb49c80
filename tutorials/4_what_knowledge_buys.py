"""What prior knowledge buys, on a ring of six buses.

The plant and the data are the same in each design. Only what the engineer knows differs.
"""

import matplotlib.pyplot as plt

import h2synth as h2

plant = h2.swing_plant([(k, (k + 1) % 6) for k in range(6)])
knowledge = {
    "nothing": {"known": "nothing"},
    "B_d": {"known": (), "prior_margin": None},
    "B_d, A and B": {"known": "local", "prior_margin": None},
    "B_d, A, B and a bound on the coupling": {"known": "local"},
    "all that, and a bound on each noise sample": {"known": "local", "noise_model": "per_sample"},
}
energies = [0.01, 0.1, 1, 10, 100]
for label, options in knowledge.items():
    results = [h2.DistributedGrayBox().design(plant.experiment(energy, **options)) for energy in energies]
    bounds = [result.h2_bound or float("nan") for result in results]
    print(f"{label:45}", *(f"{bound:7.2f}" for bound in bounds))
    plt.loglog(energies, bounds, "o-", label=label)

# A curve ends where no controller can be certified any more.
plt.xlabel("noise energy")
plt.ylabel("certified H2 bound")
plt.legend(title="known")
plt.show()
