/* A sparse matrix times many columns, for sweep.py alone. It works without the interpreter's lock. */
#include <Python.h>
#include <string.h>

#if defined(__x86_64__) && defined(__GLIBC__) && __GNUC__ >= 12 && !defined(__clang__)
#define WIDE __attribute__((target_clones("arch=x86-64-v3", "default")))
#else
#define WIDE
#endif
/* Responses that die out would slow down in subnormal numbers. */
#ifdef __SSE2__
#include <xmmintrin.h>
#define FLUSHING(work) do { unsigned old = _mm_getcsr(); _mm_setcsr(old | 0x8040); work; _mm_setcsr(old); } while (0)
#else
#define FLUSHING(work) work
#endif

/* As in sweep.py. */
enum { SET, ADD, ADD_SQUARES, CORRELATE };
enum { TARGETS, STARTS, COLUMNS, VALUES, SOURCE, OUT, ARRAYS };
#define LANES 32
/* LANES numbers are so many vectors. Once the loops over them are unrolled, their sums stay in registers. */
#ifdef __GNUC__
#define VECTOR(Real) Real __attribute__((vector_size(32), aligned(sizeof(Real)), may_alias))
#define EACH _Pragma("GCC unroll 8") for (size_t c = 0; c < LANES * sizeof(Real) / sizeof(Vector); c++)
#else
#define VECTOR(Real) Real
#define EACH for (size_t c = 0; c < LANES; c++)
#endif
#define AT(numbers, place) ((Vector *)((numbers) + (place)))[c]

#define SWEEP(name, Number)                                                                                  \
    WIDE static void name(const Py_buffer *views, int mode, Number weight) {                                 \
        typedef Number Real;                                                                                 \
        typedef VECTOR(Number) Vector;                                                                       \
        const int *targets = views[TARGETS].buf, *starts = views[STARTS].buf, *columns = views[COLUMNS].buf; \
        Real *values = views[VALUES].buf, *sources = views[SOURCE].buf, *outs = views[OUT].buf;              \
        const Py_ssize_t rows = views[TARGETS].shape[0], width = views[SOURCE].shape[1];                     \
        const int varies = views[VALUES].ndim == 2;                                                          \
        for (Py_ssize_t row = 0; row < rows; row++)                                                          \
            for (Py_ssize_t first = 0; first < width; first += LANES) {                                      \
                Real *source = sources + first, *out = outs + targets[row] * width + first;                  \
                const Py_ssize_t begin = starts[row], end = starts[row + 1];                                 \
                Vector sum[LANES * sizeof(Real) / sizeof(Vector)];                                           \
                EACH sum[c] = (Vector){0};                                                                   \
                if (mode == CORRELATE)                                                                       \
                    for (Py_ssize_t k = begin; k < end; k++)                                                 \
                        EACH AT(values, k * LANES) += AT(out, 0) * AT(source, columns[k] * width);           \
                else if (varies)                                                                             \
                    for (Py_ssize_t k = begin; k < end; k++)                                                 \
                        EACH sum[c] += AT(values, k * width + first) * AT(source, columns[k] * width);       \
                else                                                                                         \
                    for (Py_ssize_t k = begin; k < end; k++)                                                 \
                        EACH sum[c] += values[k] * AT(source, columns[k] * width);                           \
                if (mode == SET) EACH AT(out, 0) = sum[c];                                                   \
                if (mode == ADD) EACH AT(out, 0) += weight * sum[c];                                         \
                if (mode == ADD_SQUARES) EACH AT(out, 0) += weight * sum[c] * sum[c];                        \
            }                                                                                                \
    }
SWEEP(sweep_floats, float)
SWEEP(sweep_doubles, double)

static int agree(const Py_buffer *views, int mode) {
    const char real = views[SOURCE].format[0];
    for (int k = 0; k < ARRAYS; k++)
        if (views[k].format[0] != (k < VALUES ? 'i' : real) || !views[k].ndim) return 0;
    if (!strchr("fd", real) || views[SOURCE].ndim != 2 || views[OUT].ndim != 2) return 0;
    const Py_ssize_t width = views[SOURCE].shape[1], each = views[VALUES].ndim == 2 ? views[VALUES].shape[1] : 0;
    return width % LANES == 0 && views[OUT].shape[1] == width && views[VALUES].shape[0] == views[COLUMNS].shape[0] &&
           views[STARTS].shape[0] == views[TARGETS].shape[0] + 1 && (mode == CORRELATE ? each == LANES : !each || each == width);
}

static PyObject *sweep(PyObject *module, PyObject *arguments) {
    PyObject *given[ARRAYS];
    Py_buffer views[ARRAYS];
    int mode, count = 0;
    double weight;
    if (!PyArg_ParseTuple(arguments, "OOOOOOid", given, given + 1, given + 2, given + 3, given + 4, given + 5, &mode, &weight))
        return NULL;
    while (count < ARRAYS && !PyObject_GetBuffer(given[count], views + count, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)) count++;
    if (count == ARRAYS && !agree(views, mode)) PyErr_SetString(PyExc_TypeError, "the arrays do not suit the kernel");
    if (!PyErr_Occurred()) {
        Py_BEGIN_ALLOW_THREADS
        if (views[SOURCE].format[0] == 'f') FLUSHING(sweep_floats(views, mode, (float)weight));
        else FLUSHING(sweep_doubles(views, mode, weight));
        Py_END_ALLOW_THREADS
    }
    while (count) PyBuffer_Release(views + --count);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyMethodDef functions[] = {{"sweep", sweep, METH_VARARGS, NULL}, {NULL, NULL, 0, NULL}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_sweep", .m_methods = functions};

PyMODINIT_FUNC PyInit__sweep(void) { return PyModule_Create(&definition); }
