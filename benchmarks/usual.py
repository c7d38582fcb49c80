"""The usual practice as a process of its own, to be timed: python usual.py LOG.csv"""

import sys

import numpy as np
from rigs import usual_practice

if __name__ == "__main__":
    with open(sys.argv[1]) as file:
        names, table = file.readline().strip().split(","), np.loadtxt(file, delimiter=",").T
    y, u = (table[[name[0] == kind for name in names]] for kind in "yu")
    usual_practice(y, u, np.diag(y.var(axis=1) ** -1), np.diag(0.1 / u.var(axis=1)), 0.1 * u.std(axis=1))
