"""The command line. It is the only part of h2synth that prints."""

from h2synth.cli.entry import main

__all__ = ["main"]
