"""Builds the kernels, which setup.cfg cannot describe. If that fails, their work is done in NumPy."""

import sys
from glob import glob

from setuptools import Extension, setup

KERNELS = {
    "h2synth.solvers.admm._kernel": "h2synth/solvers/admm/c/*",
    "h2synth.core._sweep": "h2synth/core/_sweep",
}
extensions = [
    Extension(
        name,
        sorted(glob(f"{files}.c")),
        depends=sorted(glob(f"{files}.h")),
        define_macros=[("Py_LIMITED_API", "0x030B0000")],
        extra_compile_args=["/std:c11"]
        if sys.platform == "win32"
        else ["-O3", "-fvisibility=hidden", "-fno-wrapv", "-fno-math-errno"],
        py_limited_api=True,
        optional=True,
    )
    for name, files in KERNELS.items()
]
setup(ext_modules=extensions, options={"bdist_wheel": {"py_limited_api": "cp311"}})
