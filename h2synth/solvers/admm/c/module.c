/* The Python side of the kernel, for kernel.py alone. Every array has one row per agent or per matrix, and the
   last one receives each row's outcome. The work is done without the interpreter's lock. */
#include <Python.h>
#include <string.h>

#include "newton.h"

/* A batch's arrays come first, in the order of CompiledBatch._arrays, and then those of the call. */
enum {
    COUNTS, BOUNDS, PAIRS, SPANS, ENTRIES, VALUES, VECTORS, F0, COST, RESTRAINT, MIXING, X, WEIGHTS, DUAL, F, W, Z, OWN
};
#define BATCH "iiiiidddddddddddd"
#define MOST_ARRAYS 24

typedef struct {
    Py_buffer views[MOST_ARRAYS];
    int count, invert;
    Tuning tuning;
} Call;

static void *row(const Call *call, int array, Py_ssize_t index) {
    const Py_buffer *view = &call->views[array];
    return (char *)view->buf + index * (view->len / view->shape[0]);
}

static Agent agent_at(const Call *call, Py_ssize_t k) {
    const int *counts = row(call, COUNTS, k);
    Blocks blocks = {(int)call->views[F0].shape[1], counts[0], row(call, BOUNDS, k)};
    Terms terms = {blocks, (int)call->views[COST].shape[1], counts[1], counts[2], counts[3],
                   row(call, VECTORS, k), row(call, PAIRS, k), row(call, SPANS, k), row(call, ENTRIES, k),
                   row(call, VALUES, k)};
    return (Agent){terms, (int)call->views[MIXING].shape[1], (int)call->views[MIXING].shape[2],
                   row(call, F0, k), row(call, COST, k), row(call, RESTRAINT, k), row(call, MIXING, k),
                   row(call, X, k), row(call, WEIGHTS, k), row(call, DUAL, k),
                   row(call, F, k), row(call, W, k), row(call, Z, k)};
}

static size_t scratch_for_agent(const Call *call, Py_ssize_t k) {
    Agent agent = agent_at(call, k);
    return agent_scratch(&agent);
}

static size_t scratch_for_matrix(const Call *call, Py_ssize_t k) {
    size_t side = call->views[0].shape[1];
    (void)k;
    return 5 * (side + 2) * (side + 2);
}

static int improve_row(const Call *call, Py_ssize_t k, Scratch scratch) {
    Agent agent = agent_at(call, k);
    double mu = *(double *)row(call, OWN, k);
    return improve(&agent, &call->tuning, mu, row(call, OWN + 1, k), row(call, OWN + 2, k), call->invert, scratch);
}

static int holds_row(const Call *call, Py_ssize_t k, Scratch scratch) {
    Agent agent = agent_at(call, k);
    return *(int *)row(call, OWN + 1, k) || holds(&agent, row(call, OWN, k), scratch);
}

static int inverse_row(const Call *call, Py_ssize_t k, Scratch scratch) {
    (void)scratch;
    return positive_inverse((int)call->views[0].shape[1], row(call, 0, k), row(call, 1, k)) ? REACHED : IMPRECISE;
}

static int mean_row(const Call *call, Py_ssize_t k, Scratch scratch) {
    int side = (int)call->views[0].shape[1];
    const double *tilt = row(call, 2, k);
    int found = asymmetric_means(side, row(call, 0, k), row(call, 1, k), tilt[0], tilt[1], row(call, 3, k), scratch);
    return found ? REACHED : IMPRECISE;
}

/* `types` has "d" for each array of doubles and "i" for each of ints. */
static int borrow(Call *call, PyObject *arrays, const char *types) {
    for (int k = 0; types[k]; k++) {
        PyObject *array = PyTuple_GetItem(arrays, k);
        Py_buffer *view = &call->views[k];
        if (!array || PyObject_GetBuffer(array, view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)) return 0;
        call->count++;
        if (view->format[0] != types[k] || !view->ndim || view->shape[0] != call->views[0].shape[0]) {
            PyErr_Format(PyExc_TypeError, "array %d has the wrong type or length for the kernel", k);
            return 0;
        }
    }
    return 1;
}

static PyObject *each_row(Call *call, PyObject *arrays, const char *types, size_t (*needs)(const Call *, Py_ssize_t),
                          int (*work)(const Call *, Py_ssize_t, Scratch)) {
    if (borrow(call, arrays, types)) {
        Py_ssize_t rows = call->views[0].shape[0];
        size_t most = 1;
        for (Py_ssize_t k = 0; k < rows; k++) most = Py_MAX(most, needs(call, k));
        Scratch scratch = {PyMem_Malloc(most * sizeof(double))};
        if (scratch.next) {
            int *outcomes = call->views[call->count - 1].buf;
            Py_BEGIN_ALLOW_THREADS
            for (Py_ssize_t k = 0; k < rows; k++) outcomes[k] = work(call, k, scratch);
            Py_END_ALLOW_THREADS
            PyMem_Free(scratch.next);
        } else
            PyErr_NoMemory();
    }
    while (call->count) PyBuffer_Release(&call->views[--call->count]);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *improve_agents(PyObject *module, PyObject *arguments) {
    Call call = {0};
    Tuning *tuning = &call.tuning;
    PyObject *arrays;
    Py_buffer lengths;
    if (!PyArg_ParseTuple(arguments, "Opdddddiy*", &arrays, &call.invert, &tuning->to_boundary, &tuning->centering,
                          &tuning->good_step, &tuning->balanced, &tuning->share, &tuning->most_steps, &lengths))
        return NULL;
    tuning->trial_lengths = lengths.buf, tuning->trial_count = (int)(lengths.len / sizeof(double));
    PyObject *result = each_row(&call, arrays, BATCH "dddi", scratch_for_agent, improve_row);
    PyBuffer_Release(&lengths);
    return result;
}

static PyObject *agents_hold(PyObject *module, PyObject *arrays) {
    return each_row(&(Call){0}, arrays, BATCH "dii", scratch_for_agent, holds_row);
}

static PyObject *positive_inverses(PyObject *module, PyObject *arrays) {
    return each_row(&(Call){0}, arrays, "ddi", scratch_for_matrix, inverse_row);
}

static PyObject *pairs_of_means(PyObject *module, PyObject *arrays) {
    return each_row(&(Call){0}, arrays, "ddddi", scratch_for_matrix, mean_row);
}

/* Find a routine in SciPy's Cython interface. Its capsule's name is its signature, which shows the integers' size. */
static void *scipy_routine(const char *library, const char *name) {
    if (PyErr_Occurred()) return NULL;
    PyObject *module = PyImport_ImportModule(library);
    PyObject *table = module ? PyObject_GetAttrString(module, "__pyx_capi__") : NULL;
    PyObject *capsule = table ? PyDict_GetItemString(table, name) : NULL;
    const char *signature = capsule ? PyCapsule_GetName(capsule) : NULL;
    void *routine = signature && strstr(signature, ", int *") ? PyCapsule_GetPointer(capsule, signature) : NULL;
    Py_XDECREF(table);
    Py_XDECREF(module);
    if (!routine) PyErr_Format(PyExc_ImportError, "%s has no %s with 32-bit integers", library, name);
    return routine;
}

static PyMethodDef functions[] = {
    {"improve", improve_agents, METH_VARARGS, NULL},
    {"holds", agents_hold, METH_O, NULL},
    {"positive_inverses", positive_inverses, METH_O, NULL},
    {"asymmetric_means", pairs_of_means, METH_O, NULL},
    {NULL, NULL, 0, NULL},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_kernel", .m_methods = functions};

PyMODINIT_FUNC PyInit__kernel(void) {
    const char *lapack = "scipy.linalg.cython_lapack";
    routines.dgemm = scipy_routine("scipy.linalg.cython_blas", "dgemm");
    routines.dpotrf = scipy_routine(lapack, "dpotrf");
    routines.dlauum = scipy_routine(lapack, "dlauum");
    routines.dsyevd = scipy_routine(lapack, "dsyevd");
    return PyErr_Occurred() ? NULL : PyModule_Create(&definition);
}
