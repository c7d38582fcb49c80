"""The exported C under the flags, and beside the headers, of real builds."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from compiled import OUTPUTS, Compiled, needs_compiler, readings

import h2synth as h2

pytestmark = needs_compiler
# Qt's, Arduino's and those of some system headers.
MACROS = (
    "signals slots emit foreach forever HIGH LOW INPUT OUTPUT PI F B0 B1 min max abs round sq bit word byte "
    "boolean constrain degrees radians interrupts near far small I complex Status None True False"
)
BOTH = """
#define CONTROLLER_DECLARATIONS_ONLY
#define ZONE_B_DECLARATIONS_ONLY
#include "a.c"
#include "b.c"
#include "b.c"
#include <stdio.h>
int main(void) {
    controller a; zone_b b;
    double read[CONTROLLER_MEASURED] = {20.1, 20.1, 20.1}, u[CONTROLLER_INPUTS], v[ZONE_B_INPUTS];
    controller_reset(&a); zone_b_reset(&b);
    if (controller_step(&a, read, u) || zone_b_step(&b, read, v)) return 1;
    printf("%d %s", u[0] == v[0] && u[1] == v[1], zone_b_input_names[1]);
    return 0;
}
"""


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("flags", ["-O0", "-O3 -fno-trapping-math", "-Os -funsigned-char -fshort-enums"])
def test_a_lost_reading_is_seen_under_any_optimisation(flags, single, building, tmp_path):
    network, result = building
    # That is the part of -ffast-math that matters. The rest would change how this process rounds.
    compiled = Compiled(tmp_path / "c.c", result, network, f"{flags} -ffinite-math-only", single=single)
    row = readings(result, 0.01)[1][0]
    for lost in (np.nan, -np.nan, np.inf, -np.inf, 1e31, -9999.0):
        assert compiled.step(row | {OUTPUTS[0]: lost}) is None
    assert np.isfinite(list(compiled.step(row).values())).all()


def test_the_bytes_alone_show_a_reading_that_is_no_number(building, tmp_path):
    """A compiler that takes all numbers as finite may let both comparisons pass, so they go here."""
    h2.export_controller(path := tmp_path / "c.c", *building[::-1])
    text, count = re.subn(r" && \*value [<>]= -?CONTROLLER_LARGEST", "", path.read_text())
    tried = "double v[] = {NAN, -INFINITY, 0, -1e300}; int k, code = 0;"
    loop = "for (k = 0; k < 4; k++) code = 2 * code + controller_is_number(v + k);"
    path.write_text(f"{text}\n#include <math.h>\nint main(void) {{ {tried} {loop} return code; }}")
    subprocess.run(["cc", path, "-o", tmp_path / "main"], check=True)
    assert count == 2 and subprocess.run([tmp_path / "main"]).returncode == 0b0011


def test_rounded_constants_do_not_compile(building, tmp_path):
    h2.export_controller(tmp_path / "c.c", *building[::-1])
    command = ["cc", "-Werror", "-fsingle-precision-constant", "-fsyntax-only", tmp_path / "c.c"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode and "precision" in done.stderr


@pytest.mark.skipif(shutil.which("c++") is None, reason="no C++ compiler is installed")
def test_two_controllers_link_into_one_program_beside_other_headers(building, tmp_path):
    h2.export_controller(tmp_path / "a.c", *building[::-1])
    h2.export_controller(tmp_path / "b.c", *building[::-1], prefix="zone_b")
    (tmp_path / "main.cpp").write_text(BOTH)
    (tmp_path / "macros.h").write_text("".join(f"#define {name} @\n" for name in MACROS.split()))
    for command in (
        "c++ -fsyntax-only -include macros.h -x c++ b.c",
        "cc -c a.c",
        "c++ -x c++ -c b.c",
        "c++ main.cpp a.o b.o -o main",
    ):
        subprocess.run(command.split(), cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "main"], capture_output=True).stdout == b"1 u2"


@pytest.mark.parametrize("prefix", ["", "2nd", "a b", "_a", "a__b", "int", "é"])
def test_a_prefix_must_be_a_name_in_c(prefix, building, tmp_path):
    with pytest.raises(h2.InputError, match="prefix"):
        h2.export_controller(tmp_path / "a.c", *building[::-1], prefix=prefix)
