"""The controller's step. The Python export holds this text, C is printed from it, and simulations run it.

``c`` is the controller's memory and ``t`` its constants; layout.py lists both. So that any language can take
it, a function has only calls and loops over ``k``, whose passes are independent. A loop has only assignments.
"""

from typing import Any


def dot(rows: Any, k: int, values: Any) -> Any:
    return sum(weight * values[place] for place, weight in rows[k])


def start(c: Any, t: Any) -> None:
    """Take the plant to rest at the operating point, or if joining, at the present values."""
    for k in range(t.READINGS):
        c.levels[t.read[k]] = c.measured[t.source[k]] if c.joining else t.reading_level[k]
    for k in range(t.INPUTS):
        c.inputs[k] = c.inputs[k] if c.joining else t.input_level[k]
        c.levels[t.acted[k]] = c.inputs[k]
    for k in range(t.SETPOINTS):
        c.setpoints[k] = c.levels[t.tracked[k]]
    for k in range(t.WATCHED):
        c.quiet[k] = t.warming[k]
    for k in range(t.BAND_ROWS):
        c.lowest[k] = t.band_low[t.band[k]]
        c.highest[k] = t.band_high[t.band[k]]


def follow(c: Any, t: Any) -> None:
    """Correct the filters for what really acted in the last period."""
    for k in range(t.INPUTS):
        c.misses[t.acted[k]] = c.applied[k] - c.inputs[k]
        c.values[t.acted[k]] = c.applied[k] - c.levels[t.acted[k]]
        c.inputs[k] = c.applied[k]
    for k in range(t.UPDATES):
        c.values[t.updated[k]] += dot(t.update, k, c.misses)


def sense(c: Any, t: Any) -> None:
    """Take the set points and the readings. A lost one is predicted, and on its return the gap fades."""
    for k in range(t.SETPOINTS):
        c.values[t.target[k]] = c.setpoints[k] - c.levels[t.tracked[k]]
    for k in range(t.KEPT):
        # A set point beyond its output's band is moved to the edge.
        own = t.kept[k]
        wanted = min(max(c.setpoints[own], c.lowest[t.next_band[k]]), c.highest[t.next_band[k]])
        c.values[t.target[own]] = wanted - c.levels[t.tracked[own]]
    for k in range(t.READINGS):
        lost = c.lost[t.source[k]]
        predicted = c.values[t.predicted[k]]
        reading = c.measured[t.source[k]] - c.levels[t.read[k]]
        c.gaps[k] = predicted - reading if c.was_lost[k] else t.FADE * c.gaps[k]
        c.values[t.read[k]] = predicted if lost else reading + c.gaps[k]
        c.was_lost[k] = lost
    watch(c, t)


def watch(c: Any, t: Any) -> None:
    """Sum up by how much each prediction's error exceeds its usual size, and count repeated readings."""
    for k in range(t.WATCHED):
        own = t.watched[k]
        source = t.source[own]
        # A drifting disturbance is no fault. So the errors' recent mean is taken off, and the more that has
        # wandered, the larger they may be.
        c.errors[k] = c.values[t.read[own]] - c.values[t.predicted[own]] - c.drifts[k]
        c.drifts[k] += t.FORGETTING * c.errors[k]
        away = c.drifts[k] - c.offsets[k]
        c.offsets[k] += t.LASTING * away
        c.unrest[k] += t.SETTLING * (away * away - c.unrest[k])
        usual = t.variance[k] + t.WANDERING * c.unrest[k] + dot(t.doubt, k, c.activity)
        surprise = c.errors[k] * c.errors[k] / usual
        score = min(max(c.scores[k] + min(surprise, t.MOST_SURPRISE) - t.ALLOWED, 0), 2 * t.threshold[k])
        c.scores[k] = c.scores[k] if c.lost[source] or c.quiet[k] > 0 else score
        c.quiet[k] = min(c.quiet[k] + 1, t.warming[k]) if c.lost[source] else max(c.quiet[k] - 1, 0)
        c.repeats[k] = c.repeats[k] + 1 if c.measured[source] == c.previous[k] and not c.lost[source] else 0
        c.previous[k] = c.measured[source]
        c.alarms[source] = c.alarms[source] or c.scores[k] > t.threshold[k] or c.repeats[k] > t.frozen[k]


def propose(c: Any, t: Any) -> None:
    """Find what the law wants of each input, and what it may be. After manual control, the kick fades."""
    for k in range(t.INPUTS):
        wanted = c.levels[t.acted[k]] + dot(t.law, k, c.values)
        c.kicks[k] = c.inputs[k] - wanted if c.was_manual[k] else t.FADE * c.kicks[k]
        c.wanted[k] = wanted + c.kicks[k]
        c.least[k] = c.manual[k] if c.is_manual[k] else min(max(t.low[k], c.inputs[k] - t.rate[k]), t.high[k])
        c.most[k] = c.manual[k] if c.is_manual[k] else max(min(t.high[k], c.inputs[k] + t.rate[k]), t.low[k])


def frame(c: Any, t: Any) -> None:
    """Forecast the loop with no limits. The programs' bounds are the room that each limit then leaves."""
    for k in range(t.LATER):
        c.changes[k] = c.later[k]
    for k in range(t.KEPT_ROWS):
        own = t.planned[k]
        wanted = c.setpoints[own] + c.later[t.plan_row[k]]
        inside = min(max(wanted, c.lowest[t.plan_band[k]]), c.highest[t.plan_band[k]])
        c.changes[t.plan_row[k]] = inside - c.levels[t.tracked[own]] - c.values[t.target[own]]
    for k in range(t.LIMIT_ROWS):
        own = t.limited[k]
        free = dot(t.input_forecast, k, c.values) + dot(t.input_preview, k, c.changes)
        c.forecast[k] = c.levels[t.acted[own]] + c.kicks[own] + free
        low = c.least[own] if t.is_first[k] or c.is_manual[own] else t.low[own]
        high = c.most[own] if t.is_first[k] or c.is_manual[own] else t.high[own]
        c.lower[t.limit_row[k]] = max(low - c.forecast[k], -t.OPEN * t.size[own]) / t.size[own]
        c.upper[t.limit_row[k]] = min(high - c.forecast[k], t.OPEN * t.size[own]) / t.size[own]
    for k in range(t.RATE_ROWS):
        own = t.limited[t.after[k]]
        move = (c.forecast[t.after[k]] - c.forecast[t.before[k]]) / t.size[own]
        c.lower[t.rate_row[k]] = -t.rate[own] / t.size[own] - move
        c.upper[t.rate_row[k]] = t.rate[own] / t.size[own] - move
    for k in range(t.BAND_ROWS):
        own = t.band[k]
        free = dot(t.output_forecast, k, c.values) + dot(t.output_preview, k, c.changes)
        expected = c.levels[t.banded[own]] + free
        c.lower[t.band_row[k]] = max(c.lowest[k] - expected, -t.OPEN * t.softness[own]) / t.softness[own]
        c.upper[t.band_row[k]] = min(c.highest[k] - expected, t.OPEN * t.softness[own]) / t.softness[own]


def act(c: Any, t: Any) -> None:
    """Set the inputs, and advance the states."""
    for k in range(t.INPUTS):
        given = min(max(c.wanted[k] + t.size[k] * c.corrections[k], c.least[k]), c.most[k])
        c.saturated[k] = (
            0 if c.is_manual[k] else 1 if c.wanted[k] > c.most[k] else -1 if c.wanted[k] < c.least[k] else 0
        )
        # An input that falls far short of what it was told is as good as at a limit.
        missed = c.misses[t.acted[k]]
        c.excess[k] = -missed if max(missed, -missed) > t.STUCK * t.size[k] else c.wanted[k] - given
        c.misses[t.acted[k]] = 0
        c.activity[k] = t.FADE * c.activity[k] + (given - c.inputs[k]) * (given - c.inputs[k])
        c.was_manual[k] = c.is_manual[k]
        c.inputs[k] = given
        # The filters follow the inputs as applied, so they do not wind up.
        c.values[t.acted[k]] = given - c.levels[t.acted[k]]
    for k in range(t.UPDATES):
        c.next[k] = dot(t.update, k, c.values)
    for k in range(t.UPDATES):
        c.values[t.updated[k]] = c.next[k]
    for k in range(t.SETPOINTS):
        error = c.values[t.tracked[k]] - c.values[t.target[k]]
        push = t.main_gain[k] * error
        # An integrator waits while it is blind, has no say, or would push its input further beyond a limit.
        is_idle = c.lost[t.sensor[k]] or (c.is_manual[t.main[k]] and push != 0)
        c.values[t.summed[k]] += 0 if is_idle or c.excess[t.main[k]] * push > 0 else error
