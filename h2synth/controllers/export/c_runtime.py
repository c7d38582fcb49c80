"""The fixed text of the exported C file."""

HEADING = """\
/* A feedback controller, written by h2synth. It is C99 and C++, and needs no library.
 *
 *     controller c;
 *     controller_reset(&c);                          at the operating point; or
 *     controller_reset_to(&c, measured, inputs);     to take over a plant, or to return from manual control
 *     controller_step(&c, measured, inputs);         once every CONTROLLER_DT, in the log's own units
 *
 * The arrays follow the order of the controller_..._names below, and so does c.setpoints, which may be
 * changed at any time. Taking over makes the present values the set points and the operating point, so the
 * inputs stay as they are until the plant or a set point moves.
 *
 * A lost reading is one that is not finite, is beyond CONTROLLER_LARGEST, or is the log's marker for that.
 * The function then returns 1 and not 0, and changes nothing: keep the last inputs, and go on in the next
 * period. After a longer loss, take over again. The guarantee does not cover such periods.
 *
 * To use this file as its own header, define CONTROLLER_DECLARATIONS_ONLY before including it.
 * To link several controllers into one program, export each with a --prefix of its own.
 *
"""
DEVICE = """\
 * This is one subsystem's device. In each period it calls controller_sense, passes `sent` to the devices that
 * list those names as received, and then calls controller_act with what they sent {when}.
 *
 * If controller_sense fails, send nothing and skip controller_act. If a message is lost, pass its last values
 * again, or a null pointer for all: the device goes on with the last that it has, and c.stale counts such
 * periods. Switch to manual control when that grows too long for your plant. To return from it while the
 * neighbours run on, call controller_resume, which does not upset them.
 *
"""
WHOLE_AND_LATE = """\
 * Pass the present readings. Between subsystems, this controller delays them by {delay} periods itself.
 *
"""
DOUBLE = """\
 * Where double has 32 bits this works, but its coefficients are not the certified ones. Export with --single.
 *
"""
DECLARATIONS = """
#ifdef __cplusplus
extern "C" {
#endif

/* Each array has one spare entry, since C allows no empty ones. */
typedef struct {
    controller_real setpoints[CONTROLLER_SETPOINTS + 1];
    int saturated[CONTROLLER_INPUTS + 1];
    /* The states, and then the inputs as applied, each measured from its level. */
    controller_real values[CONTROLLER_STATES + CONTROLLER_INPUTS + 1];
    controller_real next[CONTROLLER_UPDATES + 1];
    controller_real levels[CONTROLLER_STATES + CONTROLLER_INPUTS + 1];
    controller_real sent_levels[CONTROLLER_SENT + 1];
    unsigned long stale;
    /* Whether the next message is to give the levels of what is received. */
    int joining;
} controller;

extern const char *const controller_measured_names[], *const controller_input_names[];
extern const char *const controller_setpoint_names[], *const controller_sent_names[];
extern const char *const controller_received_names[];

void controller_reset(controller *c);
int controller_reset_to(controller *c, const controller_real measured[], const controller_real inputs[]);
int controller_resume(controller *c, const controller_real measured[], const controller_real inputs[]);
int controller_sense(controller *c, const controller_real measured[], controller_real sent[]);
int controller_act(controller *c, const controller_real received[], controller_real inputs[]);
#if CONTROLLER_RECEIVED == 0
int controller_step(controller *c, const controller_real measured[], controller_real inputs[]);
#endif

#ifdef __cplusplus
}
#endif

#endif
#if !defined(CONTROLLER_DECLARATIONS_ONLY) && !defined(CONTROLLER_DEFINED)
#define CONTROLLER_DEFINED

/* This fails under -fsingle-precision-constant, which would round the certified coefficients. */
typedef char controller_needs_full_precision[sizeof(CONTROLLER_LARGEST) >= sizeof(controller_real) ? 1 : -1];

typedef struct { long signal; controller_real weight; } controller_term;
typedef struct { long state, measured; controller_real level; } controller_reading;
typedef struct { controller_real level, low, high; long first, last; } controller_input;
typedef struct { long state, first, last; } controller_update;
typedef struct { long state, tracked, input; controller_real gain; } controller_integrator;
typedef struct { long state, integrator; } controller_reference;
typedef struct { long measured; controller_real value; } controller_marker;
"""
RUNTIME = """
/* Under -ffast-math a compiler assumes that all numbers are finite, so this reads the bytes. In any order of
 * those, the bits of 1 and of 2 together are the exponent's, and all of them are set in infinity and NaN. */
static int controller_is_number(const controller_real *value)
{
    static const controller_real one = 1, two = 2;
    const volatile unsigned char *bytes = (const volatile unsigned char *)value;
    const unsigned char *first = (const unsigned char *)&one, *second = (const unsigned char *)&two;
    unsigned k, unset = 0;
    for (k = 0; k < sizeof one; k++)
        unset |= (unsigned)((first[k] | second[k]) & ~bytes[k]);
    return unset != 0 && *value >= -CONTROLLER_LARGEST && *value <= CONTROLLER_LARGEST;
}

static int controller_finite(const controller_real values[], long count)
{
    long k;
    for (k = 0; k < count; k++)
        if (!controller_is_number(&values[k]))
            return 0;
    return 1;
}

static int controller_readable(const controller_real measured[])
{
    long k;
    for (k = 0; k < CONTROLLER_MARKERS; k++)
        if (measured[controller_markers[k].measured] == controller_markers[k].value)
            return 0;
    return controller_finite(measured, CONTROLLER_MEASURED);
}

static controller_real controller_sum(const controller *c, long first, long last)
{
    controller_real sum = 0;
    long k;
    for (k = first; k < last; k++)
        sum += controller_terms[k].weight * c->values[controller_terms[k].signal];
    return sum;
}

/* With null pointers, the plant is taken to rest at the operating point. */
static void controller_rest(controller *c, const controller_real measured[], const controller_real inputs[])
{
    long k;
    for (k = 0; k <= CONTROLLER_STATES + CONTROLLER_INPUTS; k++)
        c->values[k] = c->levels[k] = 0;
    for (k = 0; k < CONTROLLER_READINGS; k++) {
        const controller_reading *one = &controller_readings[k];
        c->levels[one->state] = measured ? measured[one->measured] : one->level;
    }
    for (k = 0; k < CONTROLLER_INPUTS; k++)
        c->levels[CONTROLLER_STATES + k] = inputs ? inputs[k] : controller_inputs[k].level;
    for (k = 0; k <= CONTROLLER_INPUTS; k++)
        c->saturated[k] = 0;
    for (k = 0; k < CONTROLLER_SETPOINTS; k++)
        c->setpoints[k] = c->levels[controller_integrators[k].tracked];
    c->stale = 0;
    c->joining = measured != 0;
}

void controller_reset(controller *c)
{
    long k;
    for (k = 0; k <= CONTROLLER_SENT; k++)
        c->sent_levels[k] = 0;
    controller_rest(c, 0, 0);
}

int controller_reset_to(controller *c, const controller_real measured[], const controller_real inputs[])
{
    if (!controller_readable(measured) || !controller_finite(inputs, CONTROLLER_INPUTS))
        return 1;
    controller_reset(c);
    controller_rest(c, measured, inputs);
    return 0;
}

int controller_resume(controller *c, const controller_real measured[], const controller_real inputs[])
{
    long k;
    if (!controller_readable(measured) || !controller_finite(inputs, CONTROLLER_INPUTS))
        return 1;
    for (k = 0; k < CONTROLLER_SENT; k++)
        c->sent_levels[k] += c->values[controller_sent[k]];
    controller_rest(c, measured, inputs);
    return 0;
}

int controller_sense(controller *c, const controller_real measured[], controller_real sent[])
{
    long k;
    if (!controller_readable(measured) || !controller_finite(c->setpoints, CONTROLLER_SETPOINTS))
        return 1;
    for (k = 0; k < CONTROLLER_REFERENCES; k++) {
        const controller_reference *one = &controller_references[k];
        controller_real level = c->levels[controller_integrators[one->integrator].tracked];
        c->values[one->state] = c->setpoints[one->integrator] - level;
    }
    for (k = 0; k < CONTROLLER_READINGS; k++) {
        const controller_reading *one = &controller_readings[k];
        c->values[one->state] = measured[one->measured] - c->levels[one->state];
    }
    for (k = 0; k < CONTROLLER_SENT; k++)
        sent[k] = c->values[controller_sent[k]] + c->sent_levels[k];
    return 0;
}

int controller_act(controller *c, const controller_real received[], controller_real inputs[])
{
    long k;
    if ((received && !controller_finite(received, CONTROLLER_RECEIVED))
        || !controller_finite(c->setpoints, CONTROLLER_SETPOINTS))
        return 1;
    for (k = 0; received && k < CONTROLLER_RECEIVED; k++) {
        long state = CONTROLLER_STATES - CONTROLLER_RECEIVED + k;
        if (c->joining)
            c->levels[state] = received[k];
        c->values[state] = received[k] - c->levels[state];
    }
    c->stale = received ? 0 : c->stale + 1;
    c->joining = c->joining && !received;
    for (k = 0; k < CONTROLLER_INPUTS; k++) {
        const controller_input *one = &controller_inputs[k];
        controller_real level = c->levels[CONTROLLER_STATES + k];
        controller_real wanted = level + controller_sum(c, one->first, one->last);
        c->saturated[k] = (wanted > one->high) - (wanted < one->low);
        inputs[k] = wanted > one->high ? one->high : wanted < one->low ? one->low : wanted;
        /* The lags follow the inputs as applied, so they do not wind up. */
        c->values[CONTROLLER_STATES + k] = inputs[k] - level;
    }
    for (k = 0; k < CONTROLLER_UPDATES; k++)
        c->next[k] = controller_sum(c, controller_updates[k].first, controller_updates[k].last);
    for (k = 0; k < CONTROLLER_UPDATES; k++)
        c->values[controller_updates[k].state] = c->next[k];
    for (k = 0; k < CONTROLLER_SETPOINTS; k++) {
        const controller_integrator *one = &controller_integrators[k];
        controller_real error = c->values[one->tracked] + (c->levels[one->tracked] - c->setpoints[k]);
        /* An integrator waits while it would push its input further beyond a limit. */
        if ((controller_real)c->saturated[one->input] * one->gain * error <= 0)
            c->values[one->state] += error;
    }
    return 0;
}

#if CONTROLLER_RECEIVED == 0
int controller_step(controller *c, const controller_real measured[], controller_real inputs[])
{
    controller_real sent[CONTROLLER_SENT + 1] = {0};
    return controller_sense(c, measured, sent) || controller_act(c, sent, inputs);
}
#endif

#endif
"""
