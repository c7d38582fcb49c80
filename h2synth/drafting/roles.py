"""Each signal's role, from its name and the data together."""

import contextlib
from collections.abc import Collection, Mapping

from h2synth.data.dataset import Dataset
from h2synth.drafting.copies import find_copies
from h2synth.drafting.evidence import (
    DISTURBANCE,
    INPUT,
    LEFT_OUT,
    OUTPUT,
    STRONG,
    SURELY_UNAFFECTED,
    UNAFFECTED,
    Evidence,
    Role,
    is_switch_signal,
)
from h2synth.drafting.inputs import InputSearch, InputsInDoubt
from h2synth.drafting.names import Hint, family_of, hint_of, number_in
from h2synth.identification.causality import Causality

# A family of names, such as T1 to T3000, is judged by its first so many members if it has thrice as many.
SAMPLED = 40


def guess_roles(log: Dataset, stepped: Collection[str], stated: Mapping[str, Role]) -> dict[str, Role]:
    """Give a role to each signal that has none yet. ``stepped`` names those that are set and held."""
    families: dict[str, list[str]] = {}
    for name in log.names:
        families.setdefault(family_of(name), []).append(name)
    large = [
        sorted(own, key=lambda x: int(number_in(x)[:30] or 0))
        for own in families.values()
        if len(own) > 3 * SAMPLED
    ]
    if skipped := {name for own in large for name in own[SAMPLED:]}:
        with contextlib.suppress(InputsInDoubt):
            some = log.select([name for name in log.names if name not in skipped])
            roles = _guessed(
                some, {*stepped} - skipped, {x: role for x, role in stated.items() if x not in skipped}
            )
            if all(len({roles[name].kind for name in own[:SAMPLED]}) == 1 for own in large):
                for own in large:
                    roles |= dict.fromkeys(
                        own[SAMPLED:], Role(roles[own[0]].kind, f"it is named like {own[0]!r}")
                    )
                return roles | dict(stated)
    return _guessed(log, stepped, stated)


def _guessed(log: Dataset, stepped: Collection[str], stated: Mapping[str, Role]) -> dict[str, Role]:
    tests = Causality(log)
    copies = find_copies(
        log, tests, stepped, [*stated, *(n for n in log.names if hint_of(n) is Hint.SET_POINT)]
    )
    if copies:
        # A copy would hide the effect of its source.
        log = log.select([name for name in log.names if name not in copies])
        tests = Causality(log)
    guess = InputSearch(log, tests, {*stepped}, dict(stated))
    if not guess.having(INPUT):
        guess.find_inputs()
        for name, copy in copies.items():
            if copy.symmetric and copy.source in guess.having(INPUT):
                guess.doubts[name] = f"it is the same signal as {copy.source!r}, so only one of them is set"
        guess.require_clear_inputs()
    _sort_the_rest(guess)
    roles = guess.roles | {name: Role(LEFT_OUT, copy.why) for name, copy in copies.items()}
    # A fast sensor that is logged after its input looks like a readback.
    return (
        roles
        if guess.having(OUTPUT)
        else roles | {name: Role(OUTPUT, "it is no input") for name in list(copies)[-1:]}
    )


def _sort_the_rest(guess: Evidence) -> None:
    """Tell outputs from disturbances, and from what is of no use."""
    inputs, has_outputs = guess.having(INPUT), bool(guess.having(OUTPUT))
    trusts_names = not guess.having(DISTURBANCE)
    for name in guess.open:
        is_driven, hint = guess.is_driven[name], guess.hints[name]
        if why := _why_disturbance(guess, name, inputs, trusts_names):
            role = Role(DISTURBANCE, why)
        elif is_switch_signal(guess.log.signals[guess.tests.row[name]]):
            role = Role(LEFT_OUT, "a flag, since it is always 0 or 1")
        elif name in guess.stepped and not is_driven and hint is not Hint.SENSOR:
            role = Role(LEFT_OUT, "it moves in steps, and has no effect on what is measured")
        elif has_outputs:
            role = Role(LEFT_OUT, "you did not name it")
        else:
            role = Role(OUTPUT, "the other signals' past predicts it" if is_driven else "it is no input")
        guess.roles[name] = role
    if trusts_names and not guess.having(OUTPUT):
        # With nothing else to control, a signal that only seemed to be outside the plant is its output.
        guessed = [name for name in guess.having(DISTURBANCE) if guess.hints[name] is not Hint.WEATHER]
        guess.roles |= dict.fromkeys(guessed, Role(OUTPUT, "it is no input"))


def _why_disturbance(guess: Evidence, name: str, inputs: list[str], trusts_names: bool) -> str:
    """Return the reason for taking a signal as a disturbance, if there is one."""
    hint, driven = guess.hints[name], guess.tests.driven(name)
    moved = guess.tests.driven(name, {u for u in inputs if not guess.is_driven[u]})
    acts = max(
        (effect.gain for target, effect in guess.acts_on(name).items() if target not in inputs), default=0.0
    )
    if trusts_names and hint is Hint.WEATHER and not (moved.is_clear and moved.gain > STRONG):
        return "by its name"
    if trusts_names and hint is Hint.NONE and guess.rests_on_schedule(name):
        return "it rests at its lowest value on a schedule, as the sun does at night"
    if moved.is_clear:
        return ""
    follows = driven.is_clear and driven.gain > acts
    if trusts_names and hint is Hint.MAYBE_WEATHER and (acts or name not in guess.stepped) and not follows:
        return "by its name, and no input acts on it"
    if hint is Hint.SENSOR:
        has_input = number_in(name) and number_in(name) in map(number_in, inputs)
        is_free = driven.chance > SURELY_UNAFFECTED and not has_input
    else:
        is_free = driven.chance > UNAFFECTED or driven.gain < min(STRONG, acts / 4)
    return "it acts on the others, and nothing acts on it" if acts and is_free else ""
