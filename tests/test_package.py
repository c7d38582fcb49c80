"""The package's shape: its public names, and the examples in its docs."""

import argparse
import doctest
import inspect
import os
import re
import runpy
import subprocess
import sys

import numpy as np
import pytest
from places import MPIEXEC, ROOT

import h2synth as h2
from h2synth.cli.arguments import parser


def public_surface():
    """One line per name, attribute, parameter and flag, so that additions leave the old lines alone."""
    for name in h2.__all__:
        value = getattr(h2, name)
        yield name
        callables = {name: value} if callable(value) else {}
        if inspect.isclass(value):
            ours = [kind for kind in value.__mro__ if kind.__module__.startswith("h2synth")]
            members = {
                m
                for kind in ours
                for m in (*vars(kind), *vars(kind).get("__annotations__", ()))
                if m[0] != "_"
            }
            yield from (f"{name}.{member}" for member in members)
            routines = [member for member in members if inspect.isroutine(getattr(value, member, None))]
            callables = {f"{name}.{m}": getattr(value, m) for m in routines if callable(getattr(value, m))}
            callables |= {name: value.__init__} if inspect.isfunction(value.__init__) else {}
        for label, function in callables.items():
            for position, one in enumerate(inspect.signature(function).parameters.values()):
                if one.name != "self":
                    place = "keyword" if one.kind in (one.KEYWORD_ONLY, one.VAR_KEYWORD) else position
                    yield f"{label}({one.name}) {place}{' optional' * (one.default is not one.empty)}"
    commands = next(action for action in parser()._actions if isinstance(action, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        yield from (f"h2synth {name} {flag}" for action in command._actions for flag in action.option_strings)


def test_the_listed_interface_is_kept_and_no_name_or_flag_joins_it_unlisted():
    listed, actual = set((ROOT / "docs/public-api.txt").read_text().splitlines()), set(public_surface())
    assert listed <= actual
    assert all(re.match(r"\w+[.(]", line) for line in actual - listed)


def test_every_public_name_has_an_example():
    page = (ROOT / "docs/examples.md").read_text()
    lacking = [name for name in h2.__all__ if ">>>" not in (getattr(h2, name).__doc__ or "")]
    assert [
        name for name in lacking if not re.search(rf">>>.*\bh2\.{name}\b|\.\.\. .*\bh2\.{name}\b", page)
    ] == []


def test_the_page_of_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    text = (ROOT / "docs/examples.md").read_text().replace("```", "")
    example = doctest.DocTestParser().get_doctest(text, {}, "examples", None, None)
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example) == (0, len(example.examples))


@pytest.mark.parametrize(
    "page", ["README.md", "docs/recordings.md", "docs/logs.md", "docs/models.md", "docs/comparing.md"]
)
def test_python_examples_in_the_docs_run(page):
    (example,) = re.findall(r"(?s)```python\n(.*?)```", (ROOT / page).read_text())
    names = {}
    exec(example, names)
    assert names["result"].certified


def test_the_examples_of_extending_run_with_public_names_only():
    examples, names = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs/extending.md").read_text()), {}
    for example in examples:
        assert not re.search(r"h2synth\.\w|\._[a-z]", example)
        exec(example, names)
    assert {row.method for row in names["comparison"]} >= {"SmallGain", "structured"}


@pytest.mark.parametrize("name", [name for name in h2.__all__ if ">>>" in (getattr(h2, name).__doc__ or "")])
def test_the_examples_of_the_reference(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        getattr(h2, name).__doc__, {"h2": h2, "np": np}, name, None, None
    )
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("script", sorted((ROOT / "tutorials").glob("*.py")), ids=lambda script: script.stem)
def test_tutorials_run(script, tmp_path):
    if "mpi" in script.stem and MPIEXEC is None:
        pytest.skip("mpiexec is not installed")
    launcher = [MPIEXEC, "-n", "2"] if "mpi" in script.stem else []
    options = {
        "cwd": tmp_path,
        "env": os.environ | {"MPLBACKEND": "Agg"},
        "capture_output": True,
        "text": True,
    }
    done = subprocess.run([*launcher, sys.executable, script], timeout=300, **options)
    assert done.returncode == 0, done.stderr
    assert not re.search("solver_failed|not_converged| error ", done.stdout)


def test_the_reference_is_current_and_explains_every_flag():
    page = (ROOT / "docs/reference.md").read_text()
    assert page == runpy.run_path(str(ROOT / "docs/write_reference.py"))["reference"]()
    flags = {line.split()[-1] for line in public_surface() if line.startswith("h2synth ")}
    assert [flag for flag in flags - {"-h", "--help"} if not re.search(rf"{flag}[ ,`]", page)] == []
