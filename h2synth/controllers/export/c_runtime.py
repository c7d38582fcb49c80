"""The fixed text of the exported C file."""

HEADING = """\
/* A feedback controller, written by h2synth. It is C99 and C++, and needs no other file.
 *
 *     controller c;
 *     controller_reset(&c);                          at the operating point; or
 *     controller_reset_to(&c, measured, inputs);     to take over a running plant
 *     controller_step(&c, measured, inputs);         once every CONTROLLER_DT, in the log's own units
 *
 * The arrays follow the order of the controller_..._names below, and so does c.setpoints, which may be
 * changed at any time. Taking over makes the present values the set points and the operating point, so the
 * inputs stay as they are until the plant or a set point moves.
 *
 * A lost reading is one that is not finite, is beyond CONTROLLER_LARGEST, or is the log's marker for that.
 * The function then returns 1 and not 0, and changes nothing: keep the last inputs, and go on in the next
 * period. After a longer loss, take over again. Or set c.predicts to 1 after each reset: the step then goes
 * on with the model's prediction.
 *
 * To hold an input, set its c.is_manual and c.manual; it returns without a kick. If what acted was not what
 * the last step gave, pass that to controller_applied before the next. The structure shows what else to read.
 * The guarantee covers no period with a lost reading, a held input or a limit that acts.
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
PROGRAMS = """\
 * Near a limit or a band, a quadratic program corrects the inputs. It allocates nothing, and its iterations
 * are bounded. All instances of this controller share its workspace, so step one of them at a time.
 * Its solver compiles only as C; the declarations serve C++ too.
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
@FIELDS
    controller_real sent_levels[CONTROLLER_SENT + 1];
    unsigned long stale;
    int predicts;
    /* Whether the next message is to give the levels of what is received. */
    int joining;
} controller;

extern const char *const controller_measured_names[], *const controller_input_names[];
extern const char *const controller_setpoint_names[], *const controller_band_names[];
extern const char *const controller_sent_names[], *const controller_received_names[];

void controller_reset(controller *c);
int controller_reset_to(controller *c, const controller_real measured[], const controller_real inputs[]);
int controller_resume(controller *c, const controller_real measured[], const controller_real inputs[]);
void controller_applied(controller *c, const controller_real inputs[]);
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

"""
TYPES = """\
typedef struct { controller_index place; controller_real weight; } controller_term;
typedef struct { controller_index first, count, begin, end; } controller_program;
"""
ARITHMETIC = """
static controller_real controller_min(controller_real a, controller_real b) { return b < a ? b : a; }
static controller_real controller_max(controller_real a, controller_real b) { return b > a ? b : a; }

static controller_real controller_dot(const controller_term terms[], const controller_index *start,
                                      const controller_real values[])
{
    controller_real sum = 0;
    long k;
    for (k = start[0]; k < start[1]; k++)
        sum += terms[k].weight * values[terms[k].place];
    return sum;
}
"""
RUNTIME = """\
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

static int controller_is_lost(const controller_real measured[], long place)
{
    long k;
    for (k = 0; k < CONTROLLER_MARKERS; k++)
        if (controller_markers[k].place == place && measured[place] == controller_markers[k].weight)
            return 1;
    return !controller_is_number(&measured[place]);
}

static int controller_readable(const controller_real measured[])
{
    long k;
    for (k = 0; k < CONTROLLER_MEASURED; k++)
        if (controller_is_lost(measured, k))
            return 0;
    return 1;
}

/* Whether all that the user may set is a number. A band's open side is CONTROLLER_LARGEST. */
static int controller_is_set(const controller *c)
{
    long k;
    for (k = 0; k < CONTROLLER_INPUTS; k++)
        if (c->is_manual[k] && !controller_is_number(&c->manual[k]))
            return 0;
#if CONTROLLER_PROGRAMS > 0
    if (!controller_finite(c->later, CONTROLLER_LATER) || !controller_finite(c->lowest, CONTROLLER_BAND_ROWS)
        || !controller_finite(c->highest, CONTROLLER_BAND_ROWS))
        return 0;
    for (k = 0; k < CONTROLLER_BAND_ROWS; k++)
        if (c->lowest[k] > c->highest[k])
            return 0;
#endif
    return controller_finite(c->setpoints, CONTROLLER_SETPOINTS);
}

/* With null pointers, the plant is taken to rest at the operating point. */
static void controller_rest(controller *c, const controller_real measured[], const controller_real inputs[])
{
    long k;
@CLEARING
    for (k = 0; measured && k < CONTROLLER_MEASURED; k++)
        c->measured[k] = measured[k];
    for (k = 0; inputs && k < CONTROLLER_INPUTS; k++)
        c->inputs[k] = inputs[k];
    c->stale = 0;
    c->joining = measured != 0;
    controller_do_start(c);
}

void controller_reset(controller *c)
{
    long k;
    for (k = 0; k <= CONTROLLER_SENT; k++)
        c->sent_levels[k] = 0;
    c->predicts = 0;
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

/* An entry that is no number is taken to have acted as the last step gave it. */
void controller_applied(controller *c, const controller_real inputs[])
{
    long k;
    for (k = 0; k < CONTROLLER_INPUTS; k++)
        c->applied[k] = controller_is_number(&inputs[k]) ? inputs[k] : c->inputs[k];
    controller_do_follow(c);
}

int controller_sense(controller *c, const controller_real measured[], controller_real sent[])
{
    long k;
    if (!(c->predicts || controller_readable(measured)) || !controller_is_set(c))
        return 1;
    for (k = 0; k < CONTROLLER_MEASURED; k++) {
        c->lost[k] = controller_is_lost(measured, k);
        c->measured[k] = c->lost[k] ? 0 : measured[k];
    }
    controller_do_sense(c);
    for (k = 0; k < CONTROLLER_SENT; k++)
        sent[k] = c->values[controller_sent[k]] + c->sent_levels[k];
    return 0;
}

#if CONTROLLER_PROGRAMS > 0
static void controller_correct(controller *c);
#endif

int controller_act(controller *c, const controller_real received[], controller_real inputs[])
{
    long k;
    if ((received && !controller_finite(received, CONTROLLER_RECEIVED)) || !controller_is_set(c))
        return 1;
    for (k = 0; received && k < CONTROLLER_RECEIVED; k++) {
        long state = CONTROLLER_STATES - CONTROLLER_RECEIVED + k;
        if (c->joining)
            c->levels[state] = received[k];
        c->values[state] = received[k] - c->levels[state];
    }
    c->stale = received ? 0 : c->stale + 1;
    c->joining = c->joining && !received;
    controller_do_propose(c);
#if CONTROLLER_PROGRAMS > 0
    controller_do_frame(c);
    controller_correct(c);
#endif
    controller_do_act(c);
    for (k = 0; k < CONTROLLER_INPUTS; k++)
        inputs[k] = c->inputs[k];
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
