/* LAPACK reads a row-major matrix as its transpose, so lower triangles here are its upper ones. */
#include "dense.h"

#include <math.h>
#include <string.h>

/* The sides up to which small.c is the faster. */
#define SMALL_PRODUCT 48
#define SMALL_FACTOR 128
#define SMALL_EIGENVALUES 200

Routines routines;

double *take(Scratch *scratch, size_t count) {
    scratch->next += count;
    return scratch->next - count;
}

double *take_zeros(Scratch *scratch, size_t count) {
    return memset(take(scratch, count), 0, count * sizeof(double));
}

double *take_copy(Scratch *scratch, const double *source, size_t count) {
    return memcpy(take(scratch, count), source, count * sizeof(double));
}

static void product(const char *turns, int rows, int inner, int columns, const double *a, int stride_a, const double *b,
                    int stride_b, double *out, int stride) {
    char turn_a = turns[0], turn_b = turns[1];
    double one = 1, zero = 0, turned[SMALL_PRODUCT * SMALL_PRODUCT];
    /* BLAS first copies b, which pays only over many rows. */
    int large = rows > SMALL_PRODUCT && inner > SMALL_PRODUCT;
    if (turn_b == 'T' ? inner * columns > SMALL_PRODUCT * SMALL_PRODUCT : large) {
        routines.dgemm(&turn_b, &turn_a, &columns, &rows, &inner, &one, b, &stride_b, a, &stride_a, &zero, out,
                       &stride);
        return;
    }
    if (turn_b == 'T') transpose(columns, inner, b, stride_b, turned), b = turned, stride_b = columns;
    int down = turn_a == 'T' ? 1 : stride_a, along = turn_a == 'T' ? stride_a : 1;
    small_product(rows, inner, columns, a, down, along, b, stride_b, out, stride);
}

void multiply(const char *turns, int rows, int inner, int columns, const double *a, const double *b, double *out) {
    int stride_a = turns[0] == 'T' ? rows : inner, stride_b = turns[1] == 'T' ? inner : columns;
    product(turns, rows, inner, columns, a, stride_a, b, stride_b, out, columns);
}

void multiply_blocks(Blocks blocks, const char *turns, const double *a, const double *b, double *out) {
    for (int k = 0, side = blocks.side; k < blocks.count; k++) {
        int n = blocks.bounds[k + 1] - blocks.bounds[k], at = blocks.bounds[k] * (side + 1);
        product(turns, n, n, n, a + at, side, b + at, side, out + at, side);
    }
}

int factor_blocks(Blocks blocks, double *matrix) {
    for (int k = 0; k < blocks.count; k++) {
        int n = blocks.bounds[k + 1] - blocks.bounds[k], side = blocks.side, failed;
        double *block = matrix + blocks.bounds[k] * (side + 1);
        if (n <= SMALL_FACTOR)
            failed = !small_factor(n, block, side);
        else
            routines.dpotrf("U", &n, block, &side, &failed);
        if (failed || !isfinite(block[(n - 1) * (side + 1)])) return 0;
        for (int i = 0; i < n; i++) memset(block + i * side + i + 1, 0, (n - i - 1) * sizeof(double));
    }
    return 1;
}

int factor_with_ridge(int side, const double *matrix, double *factor) {
    int bounds[] = {0, side};
    for (int attempt = 0; attempt <= 13; attempt++) {
        memcpy(factor, matrix, sizeof(double) * side * side);
        for (int i = 0; attempt && i < side; i++) {
            double entry = fabs(matrix[i * (side + 1)]);
            factor[i * (side + 1)] += pow(10, -14 + 17 * (attempt - 1) / 12.0) * (entry ? entry : 1e6);
        }
        if (factor_blocks((Blocks){side, 1, bounds}, factor)) return 1;
    }
    return 0;
}

/* By halves, which puts the work into products: LAPACK's own routine is several times slower at these sizes.
   The upper triangle, which is zero before and after, holds the intermediate product. */
static void invert_triangle(int n, double *lower, int stride) {
    int first = n / 2, second = n - first;
    double *left = lower + first * stride, *last = left + first, *spare = lower + first;
    if (n <= SMALL_PRODUCT) {
        small_inverse(n, lower, stride);
        return;
    }
    invert_triangle(first, lower, stride);
    invert_triangle(second, last, stride);
    product("TT", first, first, second, lower, stride, left, stride, spare, stride);
    for (int i = 0; i < first; i++)
        for (int j = 0; j < second; j++) spare[i * stride + j] *= -1;
    product("NT", second, second, first, last, stride, spare, stride, left, stride);
    for (int i = 0; i < first; i++) memset(spare + i * stride, 0, second * sizeof(double));
}

void invert_factor_blocks(Blocks blocks, double *factor) {
    for (int k = 0; k < blocks.count; k++)
        invert_triangle(blocks.bounds[k + 1] - blocks.bounds[k], factor + blocks.bounds[k] * (blocks.side + 1), blocks.side);
}

void invert_from_factor(int side, double *factor) {
    int failed;
    invert_triangle(side, factor, side);
    if (side <= SMALL_FACTOR)
        small_square(side, factor, side);
    else
        routines.dlauum("U", &side, factor, &side, &failed);
    for (int i = 0; i < side; i++)
        for (int j = 0; j < i; j++) factor[j * side + i] = factor[i * side + j];
}

WIDE void solve_with_factor(int side, const double *factor, double *vector) {
    for (int i = 0; i < side; i++) vector[i] = (vector[i] - dot(i, factor + i * side, vector)) / factor[i * (side + 1)];
    for (int i = side - 1; i >= 0; i--) {
        vector[i] /= factor[i * (side + 1)];
        add_multiple(i, -vector[i], factor + i * side, vector);
    }
}

WIDE int eigenvalues(Blocks blocks, double *matrix, double *values, int vectors, Scratch scratch) {
    int side = blocks.side, reals = 1 + 6 * side + 2 * side * side, integers = 3 + 5 * side, failed = 0;
    double *work = scratch.next;
    int *integer_work = (int *)(work + reals);
    if (!isfinite(dot(side * side, matrix, matrix))) return 0;
    for (int k = 0; k < blocks.count && !failed; k++) {
        int first = blocks.bounds[k], n = blocks.bounds[k + 1] - first;
        double *block = matrix + first * (side + 1);
        if (n <= SMALL_EIGENVALUES)
            failed = !small_eigenvalues(n, block, side, values + first, vectors, work);
        else
            routines.dsyevd(vectors ? "V" : "N", "L", &n, block, &side, values + first, work, &reals, integer_work,
                            &integers, &failed);
    }
    return !failed;
}

int positive_inverse(int side, const double *matrix, double *out) {
    if (!factor_with_ridge(side, matrix, out)) return 0;
    invert_from_factor(side, out);
    return 1;
}

WIDE int asymmetric_means(int side, const double *first, const double *second, double asymmetry, double most,
                          double *means, Scratch scratch) {
    int bounds[] = {0, side}, area = side * side;
    Blocks whole = {side, 1, bounds};
    double *factor = take(&scratch, area), *rotation = take(&scratch, area), *values = take(&scratch, side);
    if (!factor_with_ridge(side, first, factor)) return 0;
    double *root = take_copy(&scratch, factor, area), *half = means;
    invert_factor_blocks(whole, root);
    multiply_blocks(whole, "NN", root, second, half);
    multiply_blocks(whole, "NT", half, root, rotation);
    if (!eigenvalues(whole, rotation, values, 1, scratch)) return 0;
    multiply_blocks(whole, "NT", rotation, factor, root);
    for (int end = 0; end < 2; end++) {
        for (int i = 0; i < side; i++) {
            double ratio = fmax(values[i], 1e-8), tilt = fmin(fmax(pow(ratio, asymmetry), 1 / most), most);
            double scale = sqrt(sqrt(ratio) * (end ? 1 / tilt : tilt));
            for (int j = 0; j < side; j++) rotation[i * side + j] = scale * root[i * side + j];
        }
        multiply_blocks(whole, "TN", rotation, rotation, means + end * area);
    }
    return 1;
}
