"""What a log's names and values say of each signal, and the roles that are settled so far."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from h2synth.core.arrays import Array
from h2synth.data.dataset import Dataset
from h2synth.drafting.names import Hint, hint_of
from h2synth.identification.causality import LEAST_GAIN, MOST_ROWS, Causality
from h2synth.identification.schedule import period_of

INPUT, OUTPUT, DISTURBANCE, LEFT_OUT = "input", "output", "disturbance", "left out"
SET_POINT = "set point"
# A signal is like white noise if its own past leaves this share of its variance. Weather leaves less
# than the second.
WHITE, ROUGH = 0.5, 0.2
# An input's effect must have this gain to overrule a name that says weather.
STRONG = 0.1
# Nothing acts on a signal if the others seem to have no effect at this level; at the second if it is named
# as a sensor.
UNAFFECTED, SURELY_UNAFFECTED = 1e-3, 0.05


class Role(NamedTuple):
    kind: str
    why: str


class Evidence:
    """``stepped`` names the signals that are set and held."""

    def __init__(self, log: Dataset, tests: Causality, stepped: set[str], roles: dict[str, Role]) -> None:
        self.log, self.tests, self.stepped, self.roles = log, tests, stepped, roles
        self.hints = {name: hint_of(name) for name in log.names}
        self.doubts: dict[str, str] = {}
        self.is_driven = {name: tests.driven(name).is_clear for name in log.names}
        free = {name for name in log.names if not self.is_driven[name]}
        # The signals that look like an experiment's excitation: steps, or white noise.
        self.excites = stepped | {name for name in free if tests.effect(name).left > WHITE}
        # A logger may write an open-loop input beside its effect.
        self.acts_on = functools.cache(
            lambda name: tests.drives(name, at_once=name in free and name in self.excites)
        )
        for name in self.open:
            if self.hints[name] is Hint.SET_POINT:
                self.roles[name] = Role(LEFT_OUT, "a set point, by its name")

    @property
    def open(self) -> list[str]:
        return [name for name in self.log.names if name not in self.roles and name not in self.doubts]

    def having(self, kind: str) -> list[str]:
        return names_with(self.roles, kind)

    def leads(self, name: str) -> bool:
        """Tell whether a signal acts on another more than all act on it."""
        return any(effect.gain > self.tests.driven(name).gain for effect in self.acts_on(name).values())

    def rests(self, name: str) -> bool:
        """Sunshine rests at zero all night."""
        values = self.log.signals[self.tests.row[name]]
        return bool(np.mean(values == np.nanmin(values)) > 0.2)

    def rests_on_schedule(self, name: str) -> bool:
        """A linear plant's output cannot, while its inputs move."""
        values = self.log.signals[self.tests.row[name]]
        is_resting = 1.0 * (values == np.nanmin(values))
        return self.rests(name) and not is_switch_signal(values) and bool(period_of(is_resting))

    def follower(self, reference: str) -> str | None:
        """Return the signal that keeps near a set point, in the same units."""
        values = self.log.signals[self.tests.row[reference], :MOST_ROWS]
        size = np.nanstd(values)
        errors = {
            one: self.log.signals[self.tests.row[one], :MOST_ROWS] - values
            for one in self.tests.related[reference]
            if one not in self.stepped
        }
        near = {
            one: np.nanmean(e**2)
            for one, e in errors.items()
            if abs(np.nanmean(e)) < 0.5 * size and np.nanstd(e) < 1.2 * size
        }
        return min(near, key=near.__getitem__, default=None)

    def answers(self, law: str, reference: str) -> bool:
        """Tell whether a signal answers another within the same row, and so may be a controller's output."""
        at_once = self.tests.coupled(law, [reference])
        has_plant = any(one not in self.stepped for one in self.tests.related[law])
        return (
            at_once.chance < UNAFFECTED
            and at_once.gain > LEAST_GAIN
            and has_plant
            and self.hints[law] not in (Hint.SENSOR, Hint.SET_POINT)
        )

    def in_loop(self, law: str, sensor: str) -> bool:
        tests = self.tests
        at_once = tests.effect(law, (), [sensor], tests.row, tests.row)
        acts = sensor in self.acts_on(law) or at_once.left < 1e-3 * tests.effect(law).left
        return (
            self.hints[sensor] is not Hint.SET_POINT
            and acts
            and (at_once.is_clear or law in self.acts_on(sensor))
        )


def is_switch_signal(values: Array) -> bool:
    return bool(((values == 0) | (values == 1) | np.isnan(values)).all())


def names_with(roles: Mapping[str, Role], kind: str) -> list[str]:
    return [name for name, role in roles.items() if role.kind == kind]
