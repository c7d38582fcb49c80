"""Tables for a paper, in which users' text stays text."""

import re
from collections.abc import Sequence
from typing import Any

from h2synth.core.text import cell

LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "*": "{*}"}
LATEX |= {sign: f"\\{sign}" for sign in "&%$#_{}"}


def latex_table(header: Sequence[str], rows: Sequence[Sequence[Any]], left: int) -> str:
    """The first few columns are aligned to the left."""
    first, *lines = (
        " & ".join("".join(LATEX.get(sign, sign) for sign in cell(value)) for value in row) + r" \\"
        for row in (header, *rows)
    )
    opening = rf"\begin{{tabular}}{{{'l' * left}{'r' * (len(header) - left)}}}"
    return "\n".join([opening, r"\toprule", first, r"\midrule", *lines, r"\bottomrule", r"\end{tabular}", ""])


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[Any]], left: int) -> str:
    first, *lines = (
        [re.sub(r"[\\`*_\[\]<>|&$~]", r"\\\g<0>", cell(value)) for value in row] for row in (header, *rows)
    )
    rule = ["---" if column < left else "---:" for column in range(len(header))]
    return "".join(f"| {' | '.join(line)} |\n" for line in (first, rule, *lines))
