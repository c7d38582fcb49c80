"""Which signals are the inputs. A doubtful one is never guessed."""

from collections.abc import Collection, Mapping

import numpy as np

from h2synth.core.errors import InputError, listing
from h2synth.core.text import text_table
from h2synth.data.dataset import Dataset
from h2synth.drafting.evidence import INPUT, LEFT_OUT, OUTPUT, ROUGH, STRONG, Evidence, Role, is_switch_signal
from h2synth.drafting.names import INPUT_HINTS, Hint, family_of, is_named_as_derived
from h2synth.identification.causality import Causality, Effect

# Noise is Gaussian, or nearly. A two-level dither has a lower kurtosis, and steps a higher one.
NATURAL_KURTOSIS = (2.2, 7.0)
# A log with fewer steps cannot show that a signal has no effect.
TELLING_STEPS = 200


class InputsInDoubt(InputError):
    """The candidates, each with what speaks for it or against, and those that are clearly inputs."""

    def __init__(self, candidates: Mapping[str, str], clear: Collection[str]) -> None:
        self.candidates, self.clear = dict(candidates), list(clear)
        table = text_table(("candidate", "evidence"), list(self.candidates.items())[:40], left=2)
        super().__init__(
            f"the log does not show clearly which signals are the inputs.\n{table}\nName them with --inputs."
        )

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """An error that cannot be unpickled breaks a whole pool of processes."""
        return type(self), (self.candidates, self.clear)


class InputSearch(Evidence):
    """Applies the rules in turn. Each settles some open signals, or puts them in doubt."""

    def __init__(self, log: Dataset, tests: Causality, stepped: set[str], roles: dict[str, Role]) -> None:
        super().__init__(log, tests, stepped, roles)
        # The signals that the data show to be no inputs, with the reason, and those that jump.
        self.sensors: dict[str, str] = {}
        self.kicked: set[str] = set()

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
        self._drop_dithers()
        self._doubt_strangers()
        self._doubt_beside_actuators()

    def _find_set_points(self) -> None:
        """A set point acts through a controller, and not on the signal that follows it."""
        tests = self.tests
        for name in [
            name for name in self.open if name in self.stepped and self.hints[name] is not Hint.COMMAND
        ]:
            follower, acts = self.follower(name), tests.drives(name, at_once=True)
            laws = [one for one in acts if one != follower and self.answers(one, name)]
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
            if follower := self.follower(name):
                self.sensors[follower] = f"it follows the set point {name!r}"

    def _find_kicks(self) -> None:
        """Take for an input what jumps as no noise does, if the other signals then follow it."""
        tests, inputs, (least, most) = self.tests, {*self.having(INPUT), *self.doubts}, NATURAL_KURTOSIS
        for name in self.open:
            if (
                self.hints[name] in (Hint.WEATHER, Hint.MAYBE_WEATHER)
                or name in self.excites
                or name in self.sensors
                or self.rests(name)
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
                    self.hints[one] in INPUT_HINTS and one not in self.kicked | self.stepped
                    for one in self.acts_on(name)
                ):
                    self.doubts[name] = f"{evidence}, but it is named as a sensor"
            elif any(
                self.in_loop(name, one) and self.hints[one] is not Hint.SENSOR
                for one in self.kicked & {*tests.related[name]}
            ):
                self.doubts[name] = f"{evidence}, but other signals of its loop jump too"
            elif not (
                self._acts_on_sensor(name)
                or (self.leads(name) and (self.is_driven[name] or tests.coupled(name, tests.row).is_clear))
            ):
                self.doubts[name] = f"{evidence}, but nothing shows which of them is measured"
            else:
                self.roles[name] = Role(INPUT, evidence)

    def _acts_on_sensor(self, name: str) -> bool:
        return any(self.hints[one] is Hint.SENSOR or one in self.sensors for one in self.acts_on(name))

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
                    and not (at_once.is_clear or self.leads(name))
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
                or (tests.driven(name, open_loop).is_clear and not self.leads(name))
            ):
                self.sensors[name] = "the other signals' past predicts it"
            elif partners := [
                one
                for one in tests.related[name]
                if one not in self.excites - measured and self.in_loop(name, one)
            ]:
                known = [one for one in partners if one in measured]
                is_link = any(
                    name in self.acts_on(one) and self.leads(one) and one not in measured
                    for one in tests.related[name]
                    if one not in references
                )
                if not is_link and len(known) == len(partners) and not inputs:
                    self.roles[name] = Role(INPUT, f"it answers {known[0]!r} at once, as feedback does")
                elif not any(one in inputs for one in partners):
                    self.doubts[name] = (
                        f"it is in a loop with {partners[0]!r}, which looks alike from both sides"
                    )

    def _in_any_loop(self, name: str) -> bool:
        return any(self.in_loop(name, one) for one in self.open if one in self.tests.related[name])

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

    def _drop_dithers(self) -> None:
        inputs = {*self.having(INPUT)}
        for name in inputs & self.excites:
            acts = sorted(self.acts_on(name))
            if self.hints[name] is Hint.NONE and acts and {*acts} <= inputs - self.stepped:
                self.roles[name] = Role(
                    LEFT_OUT, f"a set point or a dither, since it acts only through {listing(acts)}"
                )

    def _doubt_strangers(self) -> None:
        """An open door moves in steps and acts too. Only its name, or being a switch, sets it apart."""
        inputs = self.having(INPUT)
        switches = {name for name in inputs if is_switch_signal(self.log.signals[self.tests.row[name]])}
        is_closed = any(self.hints[name] is Hint.NONE and name not in self.excites for name in inputs)
        for name in self.open if inputs else ():
            is_rough = self.tests.effect(name).left > ROUGH or self.tests.driven(name).gain > STRONG / 2
            is_source = (self.leads(name) or (is_closed and self._in_any_loop(name))) and not (
                self.rests(name) or self.tests.responds_to(name, inputs)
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

    def _doubt_beside_actuators(self) -> None:
        """What rests at a limit and answers a sensor that it moves is an actuator, whatever its name."""
        if any(self.hints[name] in INPUT_HINTS for name in self.having(INPUT)):
            return
        for name in self.open:
            is_unnamed = self.hints[name] in (Hint.NONE, Hint.EITHER_SIDE)
            if is_unnamed and self.rests(name) and self.is_driven[name] and self._acts_on_sensor(name):
                self.doubts[name] = (
                    f"it rests at a limit as an actuator does, and acts on {listing(self.acts_on(name), 2)}"
                )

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
