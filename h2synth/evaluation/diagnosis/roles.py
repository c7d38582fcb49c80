"""Signals that do not behave as their role in a problem says."""

from h2synth.core.threads import single_threaded_blas
from h2synth.identification.causality import Causality, moves_in_steps
from h2synth.model.kinds import OutputSubsystem
from h2synth.model.network import Network

# An output is unmoved if chance would often give as much effect, in a log of at least so many steps.
UNMOVED, TELLING_STEPS = 0.01, 150
MOST_EXAMINED, MOST_NAMED = 40, 5


def doubts_of_roles(network: Network) -> list[str]:
    """Name the outputs that no input moves, and the inputs that behave like sensors."""
    doubts = []
    with single_threaded_blas():
        for s in [s for s in network if isinstance(s, OutputSubsystem) and s.data is not None][
            :MOST_EXAMINED
        ]:
            assert s.design_data is not None
            tests, inputs = Causality(s.design_data), {*s.inputs, *s.foreign_inputs}
            open_loop = {u for u in inputs if not tests.driven(u).is_clear}
            for u in s.inputs:
                is_held = moves_in_steps(s.design_data.signals[tests.row[u]])
                if not is_held and (tests.responds_to(u, open_loop - {u}) or tests.only_follows(u)):
                    doubts.append(
                        f"The input {u!r} behaves like a sensor: the other signals' past predicts it, and "
                        "it never holds still. If you cannot set it, list it under outputs."
                    )
            for y in s.states if tests.steps >= TELLING_STEPS else ():
                # Under feedback, an output's own past can stand in for the input.
                is_fed_back = not inputs.isdisjoint(tests.drives(y, at_once=True))
                is_moved = tests.effect(y, inputs, inputs).chance < UNMOVED or tests.driven(y).is_clear
                if not (
                    is_fed_back
                    or is_moved
                    or any(Causality(s.design_data.select([y, u])).driven(y).is_clear for u in inputs)
                ):
                    doubts.append(
                        f"No input moves the output {y!r} in this log. If it is outside the plant, list it "
                        "under disturbances, or leave it out."
                    )
    return doubts[:MOST_NAMED]
