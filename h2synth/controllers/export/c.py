"""The exported C file: C99, with no allocation and no library.

Users' names appear only as string literals.
"""

import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from h2synth.controllers.export.tables import Row, Tables

HEADING = """\
/* A feedback controller, written by h2synth. It is C99, and needs no library.
 *
 *     controller c;
 *     controller_reset(&c);
 *     controller_step(&c, measured, inputs);    once every CONTROLLER_DT, in the log's own units
 *
 * The arrays follow the order of the controller_..._names below, and so does c.setpoints, which may be
 * changed at any time. Each function returns 0; or 1, with nothing changed, if a number is not finite.
 *
 * A subsystem's device calls controller_sense instead, passes `sent` to the devices that list those names
 * as received, and then calls controller_act with what it has received in the same period.
 *
 * To use this file as its own header, define CONTROLLER_DECLARATIONS_ONLY before including it.
 *
"""
DECLARATIONS = """
/* Each array has one spare entry, since C allows no empty ones. */
typedef struct {
    double setpoints[CONTROLLER_SETPOINTS + 1];
    int saturated[CONTROLLER_INPUTS + 1];
    /* The states, and then the inputs as applied, measured from the operating point. */
    double signals[CONTROLLER_STATES + CONTROLLER_INPUTS + 1];
    double next[CONTROLLER_UPDATES + 1];
} controller;

extern const char *const controller_measured_names[], *const controller_input_names[];
extern const char *const controller_setpoint_names[], *const controller_sent_names[];
extern const char *const controller_received_names[];

void controller_reset(controller *c);
int controller_sense(controller *c, const double measured[], double sent[]);
int controller_act(controller *c, const double received[], double inputs[]);
#if CONTROLLER_RECEIVED == 0
int controller_step(controller *c, const double measured[], double inputs[]);
#endif

#ifndef CONTROLLER_DECLARATIONS_ONLY

typedef struct { long signal; double weight; } controller_term;
typedef struct { long state, measured; double level; } controller_reading;
typedef struct { double level, low, high; long first, last; } controller_input;
typedef struct { long state, first, last; } controller_update;
typedef struct { long state, tracked, input; double gain, level; } controller_integrator;
typedef struct { long state, integrator; } controller_reference;
"""
RUNTIME = """
static int controller_finite(const double values[], long count)
{
    long k;
    for (k = 0; k < count; k++)
        if (!(values[k] >= -CONTROLLER_LARGEST && values[k] <= CONTROLLER_LARGEST))
            return 0;
    return 1;
}

static double controller_sum(const controller *c, long first, long last)
{
    double sum = 0.0;
    long k;
    for (k = first; k < last; k++)
        sum += controller_terms[k].weight * c->signals[controller_terms[k].signal];
    return sum;
}

/* Start as if the plant had been at rest at the operating point, which is the set point. */
void controller_reset(controller *c)
{
    long k;
    for (k = 0; k <= CONTROLLER_STATES + CONTROLLER_INPUTS; k++)
        c->signals[k] = 0.0;
    for (k = 0; k <= CONTROLLER_INPUTS; k++)
        c->saturated[k] = 0;
    for (k = 0; k <= CONTROLLER_SETPOINTS; k++)
        c->setpoints[k] = controller_integrators[k].level;
}

int controller_sense(controller *c, const double measured[], double sent[])
{
    long k;
    if (!controller_finite(measured, CONTROLLER_MEASURED)
        || !controller_finite(c->setpoints, CONTROLLER_SETPOINTS))
        return 1;
    for (k = 0; k < CONTROLLER_REFERENCES; k++) {
        const controller_reference *one = &controller_references[k];
        double level = controller_integrators[one->integrator].level;
        c->signals[one->state] = c->setpoints[one->integrator] - level;
    }
    for (k = 0; k < CONTROLLER_READINGS; k++) {
        const controller_reading *one = &controller_readings[k];
        c->signals[one->state] = measured[one->measured] - one->level;
    }
    for (k = 0; k < CONTROLLER_SENT; k++)
        sent[k] = c->signals[controller_sent[k]];
    return 0;
}

int controller_act(controller *c, const double received[], double inputs[])
{
    long k;
    if (!controller_finite(received, CONTROLLER_RECEIVED)
        || !controller_finite(c->setpoints, CONTROLLER_SETPOINTS))
        return 1;
    for (k = 0; k < CONTROLLER_RECEIVED; k++)
        c->signals[CONTROLLER_STATES - CONTROLLER_RECEIVED + k] = received[k];
    for (k = 0; k < CONTROLLER_INPUTS; k++) {
        const controller_input *one = &controller_inputs[k];
        double wanted = one->level + controller_sum(c, one->first, one->last);
        c->saturated[k] = (wanted > one->high) - (wanted < one->low);
        inputs[k] = wanted > one->high ? one->high : wanted < one->low ? one->low : wanted;
        /* The lags follow the inputs as applied, so they do not wind up. */
        c->signals[CONTROLLER_STATES + k] = inputs[k] - one->level;
    }
    for (k = 0; k < CONTROLLER_UPDATES; k++)
        c->next[k] = controller_sum(c, controller_updates[k].first, controller_updates[k].last);
    for (k = 0; k < CONTROLLER_UPDATES; k++)
        c->signals[controller_updates[k].state] = c->next[k];
    for (k = 0; k < CONTROLLER_SETPOINTS; k++) {
        const controller_integrator *one = &controller_integrators[k];
        double error = c->signals[one->tracked] + one->level - c->setpoints[k];
        /* An integrator waits while it would push its input further beyond a limit. */
        if (c->saturated[one->input] * one->gain * error <= 0.0)
            c->signals[one->state] += error;
    }
    return 0;
}

#if CONTROLLER_RECEIVED == 0
int controller_step(controller *c, const double measured[], double inputs[])
{
    double sent[CONTROLLER_SENT + 1] = {0.0};
    return controller_sense(c, measured, sent) || controller_act(c, sent, inputs);
}
#endif

#endif
"""


def c_source(tables: Tables, remarks: Sequence[str]) -> str:
    measured = list(dict.fromkeys(signal for _, signal, _ in tables.readings))
    place = {signal: k for k, signal in enumerate(measured)}
    levels = {k: level for k, _, level in tables.readings}
    terms: Row = []

    def stored(row: Row) -> tuple[int, int]:
        terms.extend(row)
        return len(terms) - len(row), len(terms)

    inputs = [(*map(float, numbers), *stored(row)) for _, *numbers, row in tables.inputs]
    updates = [(state, *stored(row)) for state, row in tables.updates]
    names: dict[str, Sequence[str]] = {
        "measured": measured,
        "input": [entry[0] for entry in tables.inputs],
        "setpoint": [tables.states[entry[1]] for entry in tables.integrators],
        "sent": [tables.states[state] for state in tables.sent],
        "received": tables.states[len(tables.states) - tables.received :],
    }
    sizes = dict(zip(["MEASURED", "INPUTS", "SETPOINTS", "SENT", "RECEIVED"], map(len, names.values())))
    sizes |= {"STATES": len(tables.states), "READINGS": len(tables.readings), "UPDATES": len(updates)}
    sizes["REFERENCES"] = len(tables.references)
    constants = sizes | {"LARGEST": sys.float_info.max, "DT": float(tables.dt or 1)}
    readings = [(state, place[signal], float(level)) for state, signal, level in tables.readings]
    integrators = [(*entry, float(levels[entry[1]])) for entry in tables.integrators]
    lines = [HEADING + "".join(f" * {_comment(line)}\n" for line in remarks) + " */", ""]
    lines += [
        *(f"#define CONTROLLER_{name} {_literal(value)}" for name, value in constants.items()),
        DECLARATIONS,
    ]
    lines += [_array(f"const char *const controller_{kind}_names", own, "0") for kind, own in names.items()]
    arrays: list[tuple[str, Sequence[Any], int]] = [
        ("term", terms, 2),
        ("reading", readings, 3),
        ("input", inputs, 5),
        ("update", updates, 3),
        ("integrator", integrators, 5),
        ("reference", tables.references, 2),
    ]
    for kind, entries, width in arrays:
        lines.append(
            _array(f"static const controller_{kind} controller_{kind}s", entries, _literal((0,) * width))
        )
    return "\n".join([*lines, _array("static const long controller_sent", tables.sent, "0"), RUNTIME])


def _array(declaration: str, entries: Iterable[Any], spare: str) -> str:
    return "\n".join(
        [f"{declaration}[] = {{", *(f"    {_literal(entry)}," for entry in entries), f"    {spare}", "};"]
    )


def _literal(value: Any) -> str:
    if isinstance(value, tuple):
        return f"{{{', '.join(map(_literal, value))}}}"
    if isinstance(value, str):
        # Octal, because a hexadecimal escape would run on into the next letter. No ? is left for a trigraph.
        plain = re.sub(
            rb"[^\w .,:;()\[\]%+-]", lambda byte: b"\\%03o" % ord(byte[0]), value.encode("utf-8", "replace")
        )
        return f'"{plain.decode()}"'
    return str(value) if isinstance(value, int) else repr(float(value)).replace("inf", "CONTROLLER_LARGEST")


def _comment(text: str) -> str:
    """Keep text from ending a comment, or joining it to the next line."""
    return re.sub(r"[*?\\]", "_", text)
