"""Each signal's role, from its name and the data together. A doubtful input is never guessed."""

import functools
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from h2synth.cli.init.copies import find_copies
from h2synth.cli.init.names import INPUT_HINTS, Hint, family_of, hint_of, is_named_as_derived
from h2synth.core.arrays import Array
from h2synth.core.errors import InputError, listing
from h2synth.core.text import text_table
from h2synth.data.dataset import Dataset
from h2synth.identification.causality import LEAST_GAIN, MOST_ROWS, Causality, Effect

INPUT, OUTPUT, DISTURBANCE, LEFT_OUT = "input", "output", "disturbance", "left out"
# A signal is like white noise if its own past leaves this share of its variance. Weather leaves less
# than the second.
WHITE, ROUGH = 0.5, 0.2
# An input's effect must have this gain to overrule a name that says weather.
STRONG = 0.1
# Nothing acts on a signal if the others seem to have no effect at this level; at the second if it is named
# as a sensor.
UNAFFECTED, SURELY_UNAFFECTED = 1e-3, 0.05
# Noise is Gaussian, or nearly. A two-level dither has a lower kurtosis, and steps a higher one.
NATURAL_KURTOSIS = (2.2, 7.0)
# A log with fewer steps cannot show that a signal has no effect.
TELLING_STEPS = 200


class Role(NamedTuple):
    kind: str
    why: str


class InputsInDoubt(InputError):
    """The candidates, each with what speaks for it or against, and those that are clearly inputs."""

    def __init__(self, candidates: Mapping[str, str], clear: Collection[str]) -> None:
        self.candidates, self.clear = dict(candidates), list(clear)
        self.table = text_table(("candidate", "evidence"), list(self.candidates.items())[:40], left=2)
        super().__init__(
            f"the log does not show clearly which signals are the inputs.\n{self.table}\nName them with "
            "--inputs."
        )


def guess_roles(log: Dataset, stepped: Collection[str], stated: Mapping[str, Role]) -> dict[str, Role]:
    """Give a role to each signal that has none yet. ``stepped`` names those that are set and held."""
    tests = Causality(log)
    copies = find_copies(
        log, tests, stepped, [*stated, *(n for n in log.names if hint_of(n) is Hint.SET_POINT)]
    )
    if copies:
        # A copy would hide the effect of its source.
        log = log.select([name for name in log.names if name not in copies])
        tests = Causality(log)
    guess = _Guess(log, tests, {*stepped}, dict(stated))
    if not guess.having(INPUT):
        guess.find_inputs()
        for name, copy in copies.items():
            if copy.symmetric and copy.source in guess.having(INPUT):
                guess.doubts[name] = f"it is the same signal as {copy.source!r}, so only one of them is set"
        guess.require_clear_inputs()
    guess.sort_the_rest()
    roles = guess.roles | {name: Role(LEFT_OUT, copy.why) for name, copy in copies.items()}
    # A fast sensor that is logged after its input looks like a readback.
    return (
        roles
        if guess.having(OUTPUT)
        else roles | {name: Role(OUTPUT, "it is no input") for name in list(copies)[-1:]}
    )


class _Guess:
    def __init__(self, log: Dataset, tests: Causality, stepped: set[str], roles: dict[str, Role]) -> None:
        self.log, self.tests, self.stepped, self.roles = log, tests, stepped, roles
        self.hints = {name: hint_of(name) for name in log.names}
        self.doubts: dict[str, str] = {}
        # The signals that the data show to be no inputs, with the reason.
        self.sensors: dict[str, str] = {}
        self.kicked: set[str] = set()
        self.is_driven = {name: tests.driven(name).is_clear for name in log.names}
        self.excites = {
            name
            for name in log.names
            if name in stepped or (not self.is_driven[name] and tests.effect(name).left > WHITE)
        }
        self.acts_on = functools.cache(
            lambda name: tests.drives(name, at_once=name in self.excites and not self.is_driven[name])
        )
        self.roles |= {
            name: Role(LEFT_OUT, "a set point, by its name")
            for name in self.open
            if self.hints[name] is Hint.SET_POINT
        }

    @property
    def open(self) -> list[str]:
        return [name for name in self.log.names if name not in self.roles and name not in self.doubts]

    def having(self, kind: str) -> list[str]:
        return [name for name, role in self.roles.items() if role.kind == kind]

    def find_inputs(self) -> None:
        self._find_set_points()
        for name in self.open:
            if name in self.excites:
                self._judge_excitation(name)
        self._find_kicks()
        open_loop = {name for name in (*self.having(INPUT), *self.doubts) if not self.is_driven[name]}
        named = [name for name in self.open if self.hints[name] in INPUT_HINTS]
        for name in named:
            rivals = {*named, *self.having(INPUT)} & {*self.tests.related[name]}
            self._judge_named(
                name, open_loop | {one for one in rivals if family_of(one) != family_of(name)}, len(named)
            )
        self._find_feedback()
        self._let_families_agree()
        inputs = {*self.having(INPUT)}
        for name in inputs & self.excites:
            if (
                self.hints[name] is Hint.NONE
                and (acts := {*self.acts_on(name)})
                and acts <= inputs - self.stepped
            ):
                self.roles[name] = Role(
                    LEFT_OUT, f"a set point or a dither, since it acts only through {listing(sorted(acts))}"
                )
        self._doubt_strangers()

    def _find_set_points(self) -> None:
        """A set point acts through a controller, and not on the signal that follows it."""
        tests = self.tests
        for name in [
            name for name in self.open if name in self.stepped and self.hints[name] is not Hint.COMMAND
        ]:
            follower, acts = self._follower(name), tests.drives(name, at_once=True)
            laws = [one for one in acts if one != follower and self._answers(one, name)]
            is_bypassed = follower and 3 * acts.get(follower, Effect()).gain < max(
                (acts[one].gain for one in laws), default=0
            )
            if laws and (is_bypassed or all(self.hints[one] in INPUT_HINTS for one in acts)):
                self.roles[name] = Role(
                    LEFT_OUT, f"a set point or a dither, since it acts through {laws[0]!r}"
                )
                self.hints[name] = Hint.SET_POINT
            elif laws and self.hints[name] in (Hint.NONE, Hint.EITHER_SIDE) and not self.is_driven[name]:
                self.doubts[name] = f"it moves in steps, but may be a set point for {laws[0]!r}"
        for name in [name for name, hint in self.hints.items() if hint is Hint.SET_POINT]:
            if follower := self._follower(name):
                self.sensors[follower] = f"it follows the set point {name!r}"

    def _answers(self, law: str, reference: str) -> bool:
        """Tell whether a signal answers another within the same row, and so may be a controller's output."""
        at_once = self.tests.coupled(law, [reference])
        has_plant = any(one not in self.stepped for one in self.tests.related[law])
        return (
            at_once.chance < UNAFFECTED
            and at_once.gain > LEAST_GAIN
            and has_plant
            and self.hints[law] not in (Hint.SENSOR, Hint.SET_POINT)
        )

    def _find_kicks(self) -> None:
        """Take for an input what jumps as no noise does, if the other signals then follow it."""
        tests, inputs, (least, most) = self.tests, {*self.having(INPUT), *self.doubts}, NATURAL_KURTOSIS
        for name in self.open:
            if (
                self.hints[name] in (Hint.WEATHER, Hint.MAYBE_WEATHER)
                or name in self.excites
                or name in self.sensors
                or self._rests(name)
            ):
                continue
            if (
                self.acts_on(name)
                and not tests.driven(name, inputs).is_clear
                and not least < tests.kurtosis(name) < most
            ):
                self.kicked.add(name)
        for name in [
            name for name in self.open if name in self.kicked and self.hints[name] not in INPUT_HINTS
        ]:
            evidence = f"it jumps, and {listing(self.acts_on(name), 2)} follows"
            if self.hints[name] is Hint.SENSOR:
                if any(
                    self.hints[one] in INPUT_HINTS and one not in self.kicked for one in self.acts_on(name)
                ):
                    self.doubts[name] = f"{evidence}, but it is named as a sensor"
            elif any(
                self._in_loop(name, one) and self.hints[one] is not Hint.SENSOR
                for one in self.kicked & {*tests.related[name]}
            ):
                self.doubts[name] = f"{evidence}, but other signals of its loop jump too"
            elif not (
                self._acts_on_sensor(name)
                or (self._leads(name) and (self.is_driven[name] or tests.coupled(name, tests.row).is_clear))
            ):
                self.doubts[name] = f"{evidence}, but nothing shows which of them is measured"
            else:
                self.roles[name] = Role(INPUT, evidence)

    def _leads(self, name: str) -> bool:
        """Tell whether a signal acts on another more than all act on it."""
        return any(effect.gain > self.tests.driven(name).gain for effect in self.acts_on(name).values())

    def _acts_on_sensor(self, name: str) -> bool:
        return any(self.hints[one] is Hint.SENSOR or one in self.sensors for one in self.acts_on(name))

    def _rests(self, name: str) -> bool:
        """Sunshine rests at zero all night."""
        values = self.log.signals[self.tests.row[name]]
        return bool(np.mean(values == np.nanmin(values)) > 0.2)

    def _follower(self, reference: str) -> str | None:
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

    def _judge_excitation(self, name: str) -> None:
        hint, acts = self.hints[name], list(self.acts_on(name))
        if name not in self.stepped and hint not in INPUT_HINTS:
            # A well-controlled sensor shows only its noise, which the controller answers at once.
            acts = [
                one
                for one in acts
                if not (self.hints[one] in INPUT_HINTS and self.tests.coupled(one, [name]).is_clear)
            ]
        moves = "moves in steps" if name in self.stepped else "is not predicted by the past"
        evidence = f"it {moves}, and acts on {listing(acts, 2)}"
        if hint is Hint.COMMAND and (acts or name in self.stepped):
            self.roles[name] = Role(INPUT, f"by its name, and it {moves}")
        elif not acts or hint in (Hint.WEATHER, Hint.MAYBE_WEATHER):
            return
        elif hint is Hint.SENSOR:
            self.doubts[name] = f"{evidence}, but it is named as a sensor"
        else:
            self.roles[name] = Role(INPUT, evidence)

    def _judge_named(self, name: str, inputs: set[str], named: int) -> None:
        """Take a signal that is named as an input for one, unless it behaves like a sensor."""
        tests, is_command = self.tests, self.hints[name] is Hint.COMMAND
        follows = (
            name not in self.stepped
            and name not in self.kicked
            and (tests.responds_to(name, inputs) or tests.only_follows(name))
        )
        if follows or name in self.sensors:
            self.sensors.setdefault(name, "the other signals' past predicts it, and it never holds still")
            if is_command:
                self.doubts[name] = f"it is named as an input, but {self.sensors[name]}"
        elif leader := self._leader(name):
            self.doubts[name] = f"it is named as an input, but follows {leader!r} more than it leads"
            self.doubts.setdefault(leader, f"{name!r} follows it")
        elif (self.is_driven[name] and self.acts_on(name)) or tests.coupled(name, tests.row).is_clear:
            self.roles[name] = Role(INPUT, "by its name, and it seems to be under feedback")
        elif self.acts_on(name) or (
            is_command and (tests.steps < TELLING_STEPS or named + len(self.having(INPUT)) == 1)
        ):
            self.roles[name] = Role(INPUT, "by its name")
        else:
            self.doubts[name] = "it is named as an input, but the log shows no effect of it"

    def _leader(self, name: str) -> str | None:
        """Return a signal with no telling name that may be the true input, where this one is named so."""
        tests = self.tests
        if name in self.stepped or name in self.kicked or self._acts_on_sensor(name):
            return None
        for other in tests.related[name]:
            if self.hints[other] is Hint.NONE and other not in self.sensors and other not in self.roles:
                at_once = tests.effect(name, (), [other], tests.row, tests.row)
                follows = self.acts_on(other).get(name, Effect()).gain
                if (
                    other in self.acts_on(name)
                    and self.is_driven[name]
                    and not (at_once.is_clear or self._leads(name))
                ):
                    return other
                # Of two sides that answer each other at once, the input has the less natural noise.
                if (
                    at_once.is_clear
                    and abs(np.log(tests.kurtosis(other) / 3)) > abs(np.log(tests.kurtosis(name) / 3)) + 0.4
                ):
                    return other
                if follows > at_once.gain + self.acts_on(name).get(other, Effect()).gain:
                    return other
        return None

    def _find_feedback(self) -> None:
        """A loop looks alike from both sides. Its input is the side that is not known to be measured."""
        tests, inputs = self.tests, {*self.having(INPUT)}
        open_loop = {name for name in inputs if not self.is_driven[name]}
        references = [name for name, hint in self.hints.items() if hint is Hint.SET_POINT]
        measured = {*self.having(OUTPUT), *self.sensors} | {
            n for n in self.open if self.hints[n] is Hint.SENSOR
        }
        for name in self.open:
            if (
                name in measured
                or name in self.stepped
                or self.hints[name] not in (Hint.NONE, Hint.EITHER_SIDE)
            ):
                continue
            if (
                not self.is_driven[name]
                and not tests.coupled(name, references).is_clear
                and self.hints[name] is Hint.EITHER_SIDE
                and self.acts_on(name)
            ):
                self.roles[name] = Role(INPUT, "by its name, and nothing acts on it")
            elif tests.coupled(name, references).is_clear and not is_named_as_derived(name):
                self.roles[name] = Role(INPUT, "it answers a set point at once, as a controller does")
            elif (
                tests.responds_to(name, inputs)
                or tests.only_follows(name)
                or (tests.driven(name, open_loop).is_clear and not self._leads(name))
            ):
                self.sensors[name] = "the other signals' past predicts it"
            elif partners := [
                one
                for one in tests.related[name]
                if one not in self.excites - measured and self._in_loop(name, one)
            ]:
                known = [one for one in partners if one in measured]
                is_link = any(
                    name in self.acts_on(one) and self._leads(one) and one not in measured
                    for one in tests.related[name]
                    if one not in references
                )
                if known and not is_link and len(known) == len(partners) and not inputs:
                    self.roles[name] = Role(INPUT, f"it answers {known[0]!r} at once, as feedback does")
                elif not any(one in inputs for one in partners):
                    self.doubts[name] = (
                        f"it is in a loop with {partners[0]!r}, which looks alike from both sides"
                    )

    def _in_any_loop(self, name: str) -> bool:
        return any(self._in_loop(name, one) for one in self.open if one in self.tests.related[name])

    def _in_loop(self, law: str, sensor: str) -> bool:
        tests = self.tests
        at_once = tests.effect(law, (), [sensor], tests.row, tests.row)
        acts = sensor in self.acts_on(law) or at_once.left < 1e-3 * tests.effect(law).left
        return (
            self.hints[sensor] is not Hint.SET_POINT
            and acts
            and (at_once.is_clear or law in self.acts_on(sensor))
        )

    def _let_families_agree(self) -> None:
        families: dict[str, list[str]] = {}
        for name in self.log.names:
            families.setdefault(family_of(name), []).append(name)
        inputs, fixed = {*self.having(INPUT)}, set(self.roles)
        for members in families.values():
            own = [name for name in members if name in inputs]
            against = [name for name in members if name in self.sensors]
            for name in (name for name in members if name not in fixed):
                if own and name in self.sensors:
                    self.doubts[name] = f"it is named like the input {own[0]!r}, but {self.sensors[name]}"
                elif name in self.doubts and self._leader(name):
                    continue
                elif (own and not against) or (
                    len(members) > 1 and self.hints[name] is Hint.COMMAND and not against
                ):
                    self.doubts.pop(name, None)
                    self.roles[name] = Role(INPUT, f"it is named like {own[0]!r}" if own else "by its name")
                elif against and name not in self.excites and name not in against:
                    self.doubts.pop(name, None)

    def _doubt_strangers(self) -> None:
        """An open door moves in steps and acts too. Only its name, or being a switch, sets it apart."""
        inputs = self.having(INPUT)
        switches = {name for name in inputs if is_switch_signal(self.log.signals[self.tests.row[name]])}
        is_closed = any(self.hints[name] is Hint.NONE and name not in self.excites for name in inputs)
        for name in self.open if inputs else ():
            is_rough = self.tests.effect(name).left > ROUGH or self.tests.driven(name).gain > STRONG / 2
            is_source = (self._leads(name) or (is_closed and self._in_any_loop(name))) and not (
                self._rests(name) or self.tests.responds_to(name, inputs)
            )
            if self.hints[name] is Hint.NONE and is_rough and is_source:
                self.doubts[name] = (
                    f"it acts on {listing(self.acts_on(name), 2)}, and may be an input or a disturbance"
                )
        if any(self.hints[name] is Hint.NONE and name in self.excites - self.stepped for name in inputs):
            for name in self.open:
                if self.hints[name] is Hint.NONE and name in self.excites - self.stepped:
                    self.doubts[name] = "it looks like the other inputs, but the log shows no effect of it"
        has_named = any(self.hints[name] in INPUT_HINTS for name in inputs)
        for name in (name for name in inputs if self.hints[name] is Hint.NONE):
            if has_named or (name in switches and len(switches) < len(inputs)):
                self.doubts[name] = f"{self.roles.pop(name).why}, as a disturbance might too"

    def require_clear_inputs(self) -> None:
        clear = {name: self.roles[name].why for name in self.having(INPUT)}
        if clear and not self.doubts:
            return
        rest = [] if clear else [name for name in self.open if name not in self.sensors] or self.open
        acts = {name: list(self.acts_on(name)) for name in rest}
        others = {
            name: f"it acts on {listing(own, 2)}, but may be a sensor or a disturbance"
            if own
            else "the log shows no effect of it"
            for name, own in acts.items()
        }
        raise InputsInDoubt(clear | self.doubts | others, clear)

    def sort_the_rest(self) -> None:
        tests, inputs, has_outputs = self.tests, self.having(INPUT), bool(self.having(OUTPUT))
        open_loop, has_disturbances = (
            {name for name in inputs if not self.is_driven[name]},
            bool(self.having(DISTURBANCE)),
        )
        numbers = {number for name in inputs for number in re.findall(r"\d+", name)[:1]}
        for name in self.open:
            has_input = not numbers.isdisjoint(re.findall(r"\d+", name)[:1])
            hint, driven = self.hints[name], tests.driven(name)
            acts = max(
                (e.gain for target, e in self.acts_on(name).items() if target not in inputs), default=0.0
            )
            moved = tests.driven(name, open_loop)
            if hint is Hint.WEATHER and not (moved.is_clear and moved.gain > STRONG) and not has_disturbances:
                role = Role(DISTURBANCE, "by its name")
            elif (
                hint is Hint.MAYBE_WEATHER
                and not moved.is_clear
                and not has_disturbances
                and (acts or name not in self.stepped)
                and not (driven.is_clear and driven.gain > acts)
            ):
                role = Role(DISTURBANCE, "by its name, and no input acts on it")
            elif (
                acts
                and not moved.is_clear
                and (
                    driven.chance > SURELY_UNAFFECTED and not has_input
                    if hint is Hint.SENSOR
                    else driven.chance > UNAFFECTED or driven.gain < min(STRONG, acts / 4)
                )
            ):
                role = Role(DISTURBANCE, "it acts on the others, and nothing acts on it")
            elif is_switch_signal(self.log.signals[tests.row[name]]):
                role = Role(LEFT_OUT, "a flag, since it is always 0 or 1")
            elif name in self.stepped and not driven.is_clear and hint is not Hint.SENSOR:
                role = Role(LEFT_OUT, "it moves in steps, and has no effect on what is measured")
            else:
                role = Role(
                    OUTPUT, "the other signals' past predicts it" if driven.is_clear else "it is no input"
                )
            self.roles[name] = (
                Role(LEFT_OUT, "you did not name it") if has_outputs and role.kind == OUTPUT else role
            )
        if not self.having(OUTPUT):
            # With nothing else to control, a signal that only seemed to be outside the plant is its output.
            guessed = [
                name
                for name in self.having(DISTURBANCE)
                if self.hints[name] is not Hint.WEATHER and not has_disturbances
            ]
            self.roles |= dict.fromkeys(guessed, Role(OUTPUT, "it is no input"))


def is_switch_signal(values: Array) -> bool:
    return bool(((values == 0) | (values == 1) | np.isnan(values)).all())
