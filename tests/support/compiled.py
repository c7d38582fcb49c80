"""The exported C, compiled and called."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest

import h2synth as h2

FLAGS = (
    "-std=c99 -pedantic -Wall -Wextra -Wshadow -Wconversion -Werror -ffreestanding -nostdlib -shared -fPIC"
)
OUTPUTS, INPUTS = ['T1 */ "??/\\', "Té2 <b>%n"], ["u1", "u2"]
needs_compiler = pytest.mark.skipif(shutil.which("cc") is None, reason="no C compiler is installed")


class Compiled:
    def __init__(self, path, result, network, flags="", **options):
        h2.export_controller(path, result, network, **options)
        subprocess.run(
            ["cc", *FLAGS.split(), *flags.split(), path, "-o", path.with_suffix(".so")], check=True
        )
        self.library = ctypes.CDLL(str(path.with_suffix(".so")))
        # The set points come first in the structure.
        self.state = np.full(
            4000, np.nan, np.float32 if options.get("single") or "=float" in flags else float
        )
        self.library.controller_reset(self.state.ctypes)

    def names(self, kind):
        table = ctypes.cast(
            getattr(self.library, f"controller_{kind}_names"), ctypes.POINTER(ctypes.c_char_p)
        )
        return [name.decode() for name in iter(iter(table).__next__, None)]

    def call(self, function, values, takes, gives):
        given, out = (
            np.array([values[name] for name in self.names(takes)], self.state.dtype),
            np.zeros(len(self.names(gives)), self.state.dtype),
        )
        failed = getattr(self.library, f"controller_{function}")(self.state.ctypes, given.ctypes, out.ctypes)
        return None if failed else dict(zip(self.names(gives), out))

    def take_over(self, measured, inputs, function="reset_to"):
        given = [
            np.array([(measured | inputs)[name] for name in self.names(kind)], self.state.dtype)
            for kind in ("measured", "input")
        ]
        return getattr(self.library, f"controller_{function}")(
            self.state.ctypes, *(own.ctypes for own in given)
        )

    def step(self, measured):
        return self.call("step", measured, "measured", "input")


def readings(result, size, steps=200):
    labels, point = result.controller().input_labels, result.operating_point
    moves = size * np.random.default_rng(1).normal(size=(len(labels), steps))
    return moves, [{name: point.get(name, 0) + move for name, move in zip(labels, row)} for row in moves.T]
