"""How far each signal of a planned recording moves: as far as is allowed, and no further than is safe."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.errors import InputError, listing
from h2synth.evaluation.diagnosis.forecast import Forecast
from h2synth.identification.multiscale.banks import EXCERPT, FALSE_ALARM
from h2synth.identification.same_row import SameRow
from h2synth.model.network import Network

# Between finite limits, an input of a plant that was logged in open loop swings over at least this share.
SWING = 0.5
# With no bands, an output may leave its logged range by this share of it, in closed loop and in open loop.
BEYOND = (0.1, 0.5)
# A swing is cut by this factor, at most so many times, until the outputs keep to their ranges.
CUT, CUTS = 0.8, 14
# A set point moves by this share of its output's spread in the log, and a loop overshoots by at most so much.
NUDGE, OVERSHOOT = 0.5, 0.3
NO_FORECAST = "The log gives no model that can predict the outputs, so watch them while this runs."
LEAVES = "{} would leave {} even with the smallest swing. {}"
ONLY_ADDED = (
    "Warning: do not apply these inputs in open loop, where {} would leave the range of the log. Keep the "
    "present loops running, and add these less their mean, or use --setpoints."
)
KEEP_LOOPS = "Keep the present loops running, and move their set points instead, with --setpoints."


class Plan(NamedTuple):
    """Each column's values, each output's expected range, any simulation, and what to say of them."""

    values: dict[str, Array]
    ranges: dict[str, tuple[float, float]]
    simulated: Array | None
    notes: list[str]


def two_levels(
    signal: str,
    limits: tuple[float, float] | None,
    recorded: Array | None,
    amplitude: float | None,
    is_fed_back: bool = False,
) -> tuple[float, float]:
    """Return the middle and the half swing: as far as the log's or the limits allow, never beyond them."""
    lowest, highest = limits or (-np.inf, np.inf)
    seen = np.zeros(0) if recorded is None else recorded[~np.isnan(recorded)]
    bounded = highest - lowest < 1e50
    if not (len(seen) or bounded):
        raise InputError(f"nothing says how far {signal!r} may move. Add limits.{signal} = [low, high].")
    middle = (
        seen.mean() if is_fed_back else (seen.min() + seen.max()) / 2 if len(seen) else (lowest + highest) / 2
    )
    logged = 2 * seen.std() if is_fed_back else np.ptp(seen) if len(seen) else 0.0
    width = logged if is_fed_back and logged else max(logged, SWING * (highest - lowest) if bounded else 0.0)
    if not (half := min(amplitude or width / 2, (highest - lowest) / 2)):
        raise InputError(f"nothing says how far {signal!r} may move. Add limits.{signal} = [low, high].")
    return float(middle), float(half)


def swung(signs: Array, middle: float, half: float, limits: tuple[float, float] | None) -> Array:
    lowest, highest = limits or (-np.inf, np.inf)
    low = float(np.clip(middle - half, lowest, highest - 2 * half))
    return np.where(signs, min(float(f"{low + 2 * half:.6g}"), highest), max(float(f"{low:.6g}"), lowest))


def is_closed_loop(network: Network) -> bool:
    logs = ((s, s.design_data) for s in network if s.inputs)
    return any(
        SameRow(log.excerpt(EXCERPT), s.input_rows[: len(s.inputs)], FALSE_ALARM).is_closed_loop
        for s, log in logs
        if log
    )


def input_plan(forecast: Forecast, signs: Mapping[str, Array], amplitudes: Mapping[str, float]) -> Plan:
    network, limits = forecast.network, {u: ends for s in forecast.network for u, ends in s.limits.items()}
    is_fed_back = is_closed_loop(network)
    levels = {
        u: two_levels(u, limits.get(u), forecast.logged.get(u), amplitudes.get(u), is_fed_back) for u in signs
    }

    def planned(shares: Mapping[str, float]) -> dict[str, Array]:
        return {
            u: swung(signs[u], middle, shares[u] * half, limits.get(u))
            for u, (middle, half) in levels.items()
        }

    whole, bands = dict.fromkeys(signs, 1.0), {y: ends for s in network for y, ends in s.bands.items()}
    if forecast.model is None:
        if bands:
            raise InputError(
                f"The log gives no model that could keep {listing(bands)} within bands. {KEEP_LOOPS}"
            )
        return Plan(planned(whole), {}, None, [NO_FORECAST])
    allowed = {} if amplitudes else _near_the_log(forecast, BEYOND[not is_fed_back])
    return _cut_to_fit(
        forecast, planned, lambda own: forecast.with_inputs(np.array([*own.values()])), allowed, whole
    )


def _near_the_log(forecast: Forecast, share: float) -> dict[str, tuple[float, float]]:
    seen = {y: forecast.logged[y] for y in forecast.network.states}
    return {y: (own.min() - share * np.ptp(own), own.max() + share * np.ptp(own)) for y, own in seen.items()}


def _cut_to_fit(
    forecast: Forecast,
    planned: Callable[[Mapping[str, float]], dict[str, Array]],
    simulate: Callable[[dict[str, Array]], Array],
    preferred: Mapping[str, tuple[float, float]],
    shares: dict[str, float],
) -> Plan:
    """Cut the swings of each subsystem whose outputs leave their bands, or else the ``preferred`` ranges."""
    network, notes, is_open = forecast.network, list[str](), {*shares} <= {*forecast.network.inputs}
    bands, first = {y: ends for s in network for y, ends in s.bands.items()}, dict[str, Array]()
    for _ in range(CUTS):
        simulated = simulate(values := planned(shares))
        ranges = dict(zip(network.states, map(tuple, forecast.ranges(simulated).tolist())))
        beyond = [
            y
            for y, (low, high) in ({**preferred} | bands).items()
            if not low <= ranges[y][0] <= ranges[y][1] <= high
        ]
        if not beyond:
            cut = [name for name in shares if shares[name] < 1]
            notes += [f"The swing of {listing(cut)} is cut, to keep the outputs in range."] * bool(cut)
            return Plan(values, ranges, simulated, notes)
        first = first or values
        near = {x for s in network if {*s.neighborhood} & {*beyond} for x in (*s.inputs, *s.states)}
        own = {x for s in network if {*s.states} & {*beyond} for x in (*s.inputs, *s.states)} & {*shares}
        moved = own if any(shares[name] > CUT ** (CUTS // 2) for name in own) else near
        shares = {name: share * CUT ** (name in moved) for name, share in shares.items()}
    remedy = KEEP_LOOPS if is_open else "Widen the bands."
    if banded := [y for y in beyond if y in bands]:
        raise InputError(LEAVES.format(listing(banded), "the bands", remedy))
    return Plan(first, {}, None, [ONLY_ADDED.format(listing(beyond))])


def set_point_plan(
    forecast: Forecast, signs: Mapping[str, Array], amplitudes: Mapping[str, float], pairs: Mapping[str, str]
) -> Plan:
    """Each set point keeps its logged schedule, moved into any band, and swings about that."""
    bands = {y: ends for s in forecast.network for y, ends in s.bands.items()}
    halves = {y: amplitudes.get(y) or NUDGE * float(forecast.logged[y].std()) for y in signs}
    usual = {y: forecast.wanted(y, len(own)) for y, own in signs.items()}

    def planned(shares: Mapping[str, float]) -> dict[str, Array]:
        found = {}
        for y, half in halves.items():
            low, high = bands.get(y, (-np.inf, np.inf))
            # The room that a cut frees is left for the loop's errors.
            room = min((1 + 2 * OVERSHOOT) * half, (high - low) / 2)
            swing = float(f"{min(half, room / (1 + 2 * OVERSHOOT)) * shares[y]:.3g}")
            middle = np.clip(usual[y], low + room, high - room)
            found[y] = np.array(
                [float(f"{value:.6g}") for value in middle + np.where(signs[y], swing, -swing)]
            )
        return found

    whole = dict.fromkeys(signs, 1.0)
    if forecast.model is not None and (loops := forecast.loops(pairs)):
        return _cut_to_fit(
            forecast, planned, lambda own: forecast.with_set_points(own, pairs, loops), {}, whole
        )
    values, ranges = planned(whole), {}
    for y, own in values.items():
        errors = forecast.logged[y] - forecast.wanted(y, len(forecast.logged[y]))
        more = OVERSHOOT * np.abs(np.diff(own - usual[y])).max()
        ranges[y] = float(own.min() + errors.min() - more), float(own.max() + errors.max() + more)
    if banded := [
        y
        for y, (low, high) in bands.items()
        if y in ranges and not low <= ranges[y][0] <= ranges[y][1] <= high
    ]:
        raise InputError(
            f"With the errors of its loop in the log, {listing(banded)} could leave the bands. "
            "Widen them, or state a smaller amplitude."
        )
    note = f"The ranges take the loops' errors as in the log, and an overshoot of at most {OVERSHOOT:.0%}."
    return Plan(values, ranges, None, [note])
