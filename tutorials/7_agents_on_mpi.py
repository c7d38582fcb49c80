"""Agents on MPI. Run it as:  mpiexec -n 2 python tutorials/7_agents_on_mpi.py

It needs `pip install '.[mpi]' mpich`. Rank 0 writes a problem with one data file per subsystem. Each
rank then opens only its own subsystems' files. The same from the command line is:

    mpiexec -n 2 h2synth design grid.toml --mpi --out result.json
"""

import matplotlib.pyplot as plt
from mpi4py import MPI

import h2synth as h2

comm = MPI.COMM_WORLD
if comm.rank == 0:
    h2.save_problem(h2.swing_plant().experiment(0.01), "grid.toml")
comm.Barrier()

# With a checkpoint, running this again resumes from where the agents were.
method = h2.DistributedGrayBox(h2.ADMMSolver(checkpoint="grid.checkpoint"))
result = h2.design_with_mpi("grid.toml", method)
print(f"rank {comm.rank} holds {len(result.gains)} gains, and the bound {result.h2_bound:.4f}")

if comm.rank == 0:
    h2.plot_convergence(result)
    plt.show()
