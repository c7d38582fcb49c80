"""A result's controller as a plant runs it: with set points, and in the log's units."""

from h2synth.controllers.controller import Controller
from h2synth.controllers.export.tables import Tables
from h2synth.controllers.feedforward import with_feedforward
from h2synth.controllers.pid import as_loops, with_setpoints
from h2synth.design.results.result import Result
from h2synth.identification.operating_point import stated_levels
from h2synth.model.network import Network
from h2synth.model.options import FIT


def installed_controller(result: Result, network: Network) -> Controller:
    if not result.pid:
        return result.installed
    return with_feedforward(*with_setpoints(result.feedback, as_loops(result.pid), network))


def installed_tables(result: Result, network: Network) -> Tables:
    levels = result.levels if any(s.operating_point == FIT for s in network) else stated_levels(network)
    return Tables.of(installed_controller(result, network), levels, network)
