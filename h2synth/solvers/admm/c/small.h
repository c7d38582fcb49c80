/* Linear algebra on small row-major matrices, where BLAS and LAPACK take longer to prepare than to compute. */
#include <limits.h>
#include <stddef.h>

/* A function so marked is compiled twice on x86, and the loader picks the one that the processor can run. */
#if defined(__x86_64__) && defined(__GLIBC__) && __GNUC__ >= 12 && !defined(__clang__)
#define WIDE __attribute__((target_clones("arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__GLIBC__) && __GNUC__ >= 8 && !defined(__clang__)
#define WIDE __attribute__((target_clones("fma", "default")))
#else
#define WIDE
#endif

/* As many doubles as one instruction takes, at any address. */
#ifdef __GNUC__
#define LANES 4
typedef double Lanes __attribute__((vector_size(LANES * sizeof(double)), aligned(sizeof(double)), may_alias));
#define INLINED static inline __attribute__((always_inline))
#else
#define LANES 1
typedef double Lanes;
#define INLINED static inline
#endif
#define AT(address) (*(Lanes *)(address))

INLINED int padded(int width) { return (width + LANES - 1) / LANES * LANES; }

INLINED double dot(int size, const double *a, const double *b) {
    Lanes sums = {0};
    double total = 0;
    int i = 0;
    for (; i + LANES <= size; i += LANES) sums += AT(a + i) * AT(b + i);
    for (; i < size; i++) total += a[i] * b[i];
    for (i = 0; i < LANES; i++) total += ((double *)&sums)[i];
    return total;
}

INLINED void add_multiple(int size, double factor, const double *source, double *target) {
    int i = 0;
    for (; i + LANES <= size; i += LANES) AT(target + i) += factor * AT(source + i);
    for (; i < size; i++) target[i] += factor * source[i];
}

/* out = the sum over k < count of weights[k * step] times the row at rows + k * stride. */
void sum_rows(int width, int count, const double *weights, int step, const double *rows, int stride, double *out);
/* Entry (i, k) of the first factor is a[i * down + k * along]. */
void small_product(int rows, int inner, int columns, const double *a, int down, int along, const double *b,
                   int stride_b, double *out, int stride);
void transpose(int rows, int columns, const double *matrix, int stride, double *out);

/* In place on a lower triangle: its Cholesky factor L, the inverse of L, and L' L. */
int small_factor(int n, double *lower, int stride);
void small_inverse(int n, double *lower, int stride);
void small_square(int n, double *lower, int stride);
/* Of a symmetric matrix, in no order. With `vectors`, its rows become the eigenvectors.
   `work` has room for (2 n + 2) padded(n) doubles. */
int small_eigenvalues(int n, double *matrix, int stride, double *values, int vectors, double *work);
