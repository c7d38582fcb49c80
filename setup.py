"""Builds admm's kernel, which setup.cfg cannot describe. If that fails, admm runs on NumPy."""

import sys
from glob import glob

from setuptools import Extension, setup

kernel = Extension(
    "h2synth.solvers.admm._kernel",
    sorted(glob("h2synth/solvers/admm/c/*.c")),
    depends=sorted(glob("h2synth/solvers/admm/c/*.h")),
    define_macros=[("Py_LIMITED_API", "0x030B0000")],
    extra_compile_args=["/std:c11"]
    if sys.platform == "win32"
    else ["-O3", "-fvisibility=hidden", "-fno-wrapv", "-fno-math-errno"],
    py_limited_api=True,
    optional=True,
)
setup(ext_modules=[kernel], options={"bdist_wheel": {"py_limited_api": "cp311"}})
