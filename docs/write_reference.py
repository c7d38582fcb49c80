"""Write reference.md from the command line's parser and the problem file's tables of keys."""

import argparse
from pathlib import Path

from h2synth.cli.arguments import METHOD_HELP, SOLVER_HELP, parser
from h2synth.model.problem_file import keys

HEAD = """# Commands and keys

`python docs/write_reference.py` generates this page from the code.
A command exits with 0 if it succeeds, with 1 if there is no certificate, and with 2 on bad input."""
KEY_TABLES = [
    ("The top level", "An unknown key is an error.", keys.TOP_KEYS),
    ("Data", "These stand at the top level, or in a subsystem.", keys.DATA_KEYS),
    (
        "A subsystem",
        "A key by signal is written as in `limits.heat1 = [0, 3]`.",
        keys.SUBSYSTEM_KEYS | keys.SERVICE_KEYS | keys.WEIGHT_KEYS | keys.MODEL_KEYS,
    ),
    ("A subsystem with outputs", "It also takes these.", keys.OUTPUT_KEYS),
    ("Noise", "D is the recorded noise, (channel, sample). Several bounds all hold.", keys.NOISE_KEYS),
    (
        "Priors",
        "Delta spans the rows and columns of `[A, coupling, B, input_coupling, B_m]` that hold a `nan`, and"
        " is zero at the known entries among them. Several priors all hold.",
        keys.PRIOR_KEYS,
    ),
]


def item(action):
    value = "" if action.nargs == 0 else action.metavar or ",".join(action.choices or [action.dest.upper()])
    words = [", ".join(action.option_strings), value if isinstance(value, str) else " ".join(value)]
    # Their lists of names have a page of their own.
    text = action.help.replace(METHOD_HELP, "a [method](methods.md), or package.module:Class")
    text = text.replace(SOLVER_HELP, "a [solver](methods.md#solvers), or package.module:Class")
    return f"- `{' '.join(filter(None, words))}{'...' * (action.nargs == '+')}`: {text}"


def reference():
    commands = next(one for one in parser()._actions if isinstance(one, argparse._SubParsersAction)).choices
    parts = [HEAD + " Each takes `--quiet`, which shows no progress."]
    for name, command in commands.items():
        usage = " ".join(
            ["h2synth", name, *(one.metavar for one in command._actions if not one.option_strings)]
        )
        listed = [one for one in command._actions if one.help and one.dest not in ("help", "quiet")]
        parts += [f"## `{usage}`", command.description, "\n".join(map(item, listed))]
    parts.append("## The problem file")
    for title, remark, table in KEY_TABLES:
        parts += [f"### {title}", remark, "\n".join(f"- `{key}`: {text}" for key, text in table.items())]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("reference.md").write_text(reference())
