"""The C that makes the exported controller a co-simulation FMU, by the calls of FMI 2.0."""

# Each is refused: the FMU has no such variables, and declares none of these capabilities.
UNSUPPORTED = {
    "GetInteger SetInteger": "const unsigned r[], size_t n, int v[]",
    "GetString SetString": "const unsigned r[], size_t n, const char *v[]",
    "GetFMUstate FreeFMUstate": "void **s",
    "SetFMUstate": "void *s",
    "SerializedFMUstateSize": "void *s, size_t *n",
    "SerializeFMUstate": "void *s, char b[], size_t n",
    "DeSerializeFMUstate": "const char b[], size_t n, void **s",
    "GetDirectionalDerivative": "unsigned a[], size_t m, unsigned b[], size_t n, double c[], double d[]",
    "SetRealInputDerivatives GetRealOutputDerivatives": "const unsigned r[], size_t n, int o[], double v[]",
    "GetStatus GetIntegerStatus GetBooleanStatus": "int kind, int *v",
    "GetRealStatus": "int kind, double *v",
    "GetStringStatus": "int kind, const char **v",
}
RUNTIME = """
#include <stdlib.h>
#include <string.h>
#include "controller.c"

#define JOINED(a, b) a##b
#define PREFIXED(a, b) JOINED(a, b)
#ifdef FMI2_FUNCTION_PREFIX
#define FMI(type, name) type PREFIXED(FMI2_FUNCTION_PREFIX, fmi2##name)
#elif defined(_WIN32)
#define FMI(type, name) __declspec(dllexport) type fmi2##name
#else
#define FMI(type, name) __attribute__((visibility("default"))) type fmi2##name
#endif

enum { FINE = 0, REFUSED = 3, CO_SIMULATION = 1 };
/* A time within this share of the period of a sampling instant is on it. */
#define ON_TIME 1e-6

typedef struct {
    void (*log)(void *, const char *, int, const char *, const char *, ...);
    void *(*allocate)(size_t, size_t);
    void (*release)(void *);
    void (*finished)(void *, int);
    void *environment;
} callbacks;

typedef struct {
    controller c, ahead;
    /* Reals and flags alike, by their value references. */
    double pins[PINS];
    double start, now, period;
    long steps;
    int is_fresh;
    callbacks calls;
    char name[100];
} instance;

static int refuse(instance *one, const char *why)
{
    if (one->calls.log)
        one->calls.log(one->calls.environment, one->name, REFUSED, "logStatusError", "%s", why);
    return REFUSED;
}

static double next_instant(const instance *one) { return one->start + (double)one->steps * one->period; }
static int is_due(const instance *one) { return one->now >= next_instant(one) - ON_TIME * one->period; }

/* One step of the controller, from the input pins to the output pins. */
static void sample(double pins[], controller *c)
{
    controller_real measured[CONTROLLER_MEASURED + 1];
    controller_real applied[CONTROLLER_INPUTS + 1], given[CONTROLLER_INPUTS + 1];
    long k;
    for (k = 0; k < CONTROLLER_MEASURED; k++)
        measured[k] = (controller_real)pins[MEASURED + k];
    for (k = 0; k < CONTROLLER_INPUTS; k++)
        applied[k] = (controller_real)pins[APPLIED + k];
    if (pins[TAKE_OVER] != 0)
        pins[FAILED] = controller_reset_to(c, measured, applied);
    else {
        c->predicts = pins[PREDICTS] != 0;
        for (k = 0; k < CONTROLLER_SETPOINTS; k++)
            c->setpoints[k] = (controller_real)pins[SETPOINT + k];
        for (k = 0; k < CONTROLLER_INPUTS; k++) {
            c->is_manual[k] = pins[IS_MANUAL + k] != 0;
            c->manual[k] = (controller_real)pins[MANUAL + k];
        }
        for (k = 0; k < CONTROLLER_BAND_ROWS; k++) {
            c->lowest[k] = (controller_real)pins[LOWEST + k / AHEAD];
            c->highest[k] = (controller_real)pins[HIGHEST + k / AHEAD];
        }
        if (pins[HAS_APPLIED] != 0)
            controller_applied(c, applied);
        pins[FAILED] = controller_step(c, measured, given);
    }
    for (k = 0; k < CONTROLLER_INPUTS; k++) {
        pins[COMMAND + k] = c->inputs[k];
        pins[SATURATED + k] = c->saturated[k] != 0;
    }
    for (k = 0; k < CONTROLLER_MEASURED; k++) {
        pins[LOST + k] = controller_is_lost(measured, k);
        pins[ALARM + k] = c->alarms[k];
    }
}

/* An output that is read after new inputs, on a sampling instant, answers them at once. */
static int get(instance *one, unsigned reference, double *value)
{
    if (reference >= PINS)
        return refuse(one, "No variable has this value reference.");
    if (reference >= COMMAND && one->is_fresh && is_due(one)) {
        one->ahead = one->c;
        sample(one->pins, &one->ahead);
        one->is_fresh = 0;
    }
    *value = one->pins[reference];
    return FINE;
}

static int set(instance *one, unsigned reference, double value)
{
    if (reference >= COMMAND)
        return refuse(one, "Only an input can be set.");
    one->pins[reference] = value;
    one->is_fresh = 1;
    return FINE;
}

static int begin(instance *one)
{
    controller_reset(&one->c);
    memcpy(one->pins, STARTS, sizeof one->pins);
    one->start = one->now = 0;
    one->period = PERIOD;
    one->steps = one->is_fresh = 0;
    return FINE;
}

FMI(const char *, GetTypesPlatform)(void) { return "default"; }
FMI(const char *, GetVersion)(void) { return "2.0"; }

FMI(void *, Instantiate)(const char *name, int type, const char *guid, const char *resources,
                         const callbacks *calls, int visible, int logging)
{
    instance *one = type == CO_SIMULATION && guid && !strcmp(guid, GUID) ? calloc(1, sizeof *one) : 0;
    if (one) {
        if (calls)
            one->calls = *calls;
        strncpy(one->name, name ? name : "", sizeof one->name - 1);
        begin(one);
    }
    return one;
}

FMI(void, FreeInstance)(void *one) { free(one); }
FMI(int, SetDebugLogging)(void *one, int logging, size_t count, const char *const kinds[]) { return FINE; }
FMI(int, EnterInitializationMode)(void *one) { return FINE; }
FMI(int, ExitInitializationMode)(void *one) { return FINE; }
FMI(int, Terminate)(void *one) { return FINE; }
FMI(int, Reset)(void *one) { return begin(one); }
FMI(int, CancelStep)(void *one) { return refuse(one, "No step is ever pending."); }

FMI(int, SetupExperiment)(void *one, int tolerant, double tolerance, double start, int stops, double stop)
{
    ((instance *)one)->start = ((instance *)one)->now = start;
    return FINE;
}

FMI(int, GetReal)(void *one, const unsigned references[], size_t count, double values[])
{
    while (count--)
        if (get(one, references[count], &values[count]))
            return REFUSED;
    return FINE;
}

FMI(int, GetBoolean)(void *one, const unsigned references[], size_t count, int values[])
{
    double value;
    while (count--) {
        if (get(one, references[count], &value))
            return REFUSED;
        values[count] = value != 0;
    }
    return FINE;
}

FMI(int, SetReal)(void *one, const unsigned references[], size_t count, const double values[])
{
    while (count--)
        if (set(one, references[count], values[count]))
            return REFUSED;
    return FINE;
}

FMI(int, SetBoolean)(void *one, const unsigned references[], size_t count, const int values[])
{
    while (count--)
        if (set(one, references[count], values[count] != 0))
            return REFUSED;
    return FINE;
}

FMI(int, DoStep)(void *component, double time, double size, int is_final)
{
    instance *one = component;
    int due;
    one->now = time;
    due = is_due(one);
    if (!(size > 0 && time + size <= next_instant(one) + (due + ON_TIME) * one->period))
        return refuse(one, "A step passes a sampling instant. Its size must divide the period.");
    if (due)
        sample(one->pins, &one->c);
    one->steps += due;
    one->now = time + size;
    one->is_fresh = 0;
    return FINE;
}
"""
