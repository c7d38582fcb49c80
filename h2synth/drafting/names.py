"""What a column's name suggests. It is a hint, which the data may overrule."""

import re
from enum import Enum, auto

from h2synth.core.text import fold


class Hint(Enum):
    COMMAND = auto()
    # An actuator's speed or power may be what is set, or what is measured.
    ACTUATOR = auto()
    # A PID block calls the plant's output its input, and U may be a voltage.
    EITHER_SIDE = auto()
    SENSOR = auto()
    WEATHER = auto()
    # T_out may be outdoors, or at an outlet.
    MAYBE_WEATHER = auto()
    SET_POINT = auto()
    FLAG = auto()
    COUNTER = auto()
    NONE = auto()


INPUT_HINTS = (Hint.COMMAND, Hint.ACTUATOR)


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


COMMANDS = _words("cmd command pwm duty mv op throttle actuator actuation ctrl control stellgrösse stellwert")
ACTUATORS = _words(
    "heater heat heating valve pump fan damper drive motor compressor cooler cooling boiler burner relay "
    "gate blower vfd heizung ventil pumpe"
)
SETTINGS = _words(
    "position pos speed rpm power voltage current opening level on status state freq frequency torque"
)
MEASUREMENTS = _words(
    "t temp temperature temperatur pressure press druck flow humidity rh ph conc concentration sensor meas "
    "measured pv fb feedback readback actual ist tt pt ft lt ti tc"
)
MOTIONS = _words(
    "y x level position pos speed velocity angle theta omega height rpm room zone wall tank power current"
)
WEATHER = _words(
    "outdoor outdoors outside ambient weather solar sun sunshine irradiance irradiation radiation ghi dni "
    "dhi wind rain oat tamb amb disturbance dist occupancy occupants people aussen aussentemperatur"
)
MAYBE_WEATHER = _words("door window load")
SET_POINTS = _words("sp ref reference target soll sollwert setpoint setpt set")
FLAGS = _words("status quality flag flags alarm valid ok mode fault enable enabled")
DERIVED = _words("filt filtered smooth smoothed avg average mean ema lp lpf diff delta err error sum total")
COUNTER = re.compile(
    r"k|#|no\.?|idx|(sample|step|row|record|scan|frame|seq)[ _]?(no|nr|number|id|index)?|index"
)
# Numbered names that say nothing of what their signals have in common.
ANONYMOUS = _words(
    "column col c ch chan channel ai a v var variable tag sig signal s data x val value field untitled"
)


def words_of(name: str) -> list[str]:
    return re.findall(
        r"[^\W\d_]+",
        fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
        .replace("set point", "setpoint")
        .replace("set_point", "setpoint"),
    )


def hint_of(name: str) -> Hint:
    # In a smart home's sensor.room_power, the first word is a kind of entity.
    listed = words_of(re.sub(r"^(binary_)?sensor\.", "", name))
    words = set(listed)
    if COUNTER.fullmatch(fold(name)):
        return Hint.COUNTER
    if words & SET_POINTS or listed == ["r"]:
        return Hint.COMMAND if words & ACTUATORS and not words & MEASUREMENTS else Hint.SET_POINT
    if words & WEATHER and not words & (COMMANDS | ACTUATORS):
        return Hint.WEATHER
    if listed == ["u"] or (words & COMMANDS and not words & FLAGS and listed[-1] not in MEASUREMENTS):
        return Hint.COMMAND
    if "".join(listed) in ("tout", "text", "to", "ta", "te", "tempout", "tempext", "exttemp", "d", "w"):
        return Hint.MAYBE_WEATHER
    if words & MEASUREMENTS or re.fullmatch(r"T[a-z]\d*", name):
        return Hint.SENSOR
    if words & ACTUATORS and not words & (FLAGS - SETTINGS):
        return Hint.ACTUATOR if words & (SETTINGS | {"out", "output", "load"}) else Hint.COMMAND
    if words & FLAGS:
        return Hint.FLAG
    if words & MAYBE_WEATHER:
        return Hint.MAYBE_WEATHER
    if listed[:1] == ["u"] or "input" in words:
        return Hint.EITHER_SIDE
    return Hint.SENSOR if words & MOTIONS and listed != ["x"] else Hint.NONE


def family_of(name: str) -> str:
    """Return what heat1 and heat2 have in common. Any other name is a family by itself."""
    return name if set(words_of(name)) <= ANONYMOUS else re.sub(r"\d+", "#", fold(name))


def is_named_as_derived(name: str) -> bool:
    return not DERIVED.isdisjoint(words_of(name))


def may_read_back(name: str) -> bool:
    """Tell whether a signal is named as what an actuator does, such as its power or position."""
    return not (SETTINGS | {"fb", "feedback", "readback", "actual", "flow"}).isdisjoint(words_of(name))


def number_in(name: str) -> str:
    found = re.search(r"\d+", name)
    return found[0] if found else ""
