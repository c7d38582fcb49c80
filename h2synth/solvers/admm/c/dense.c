/* LAPACK reads a row-major matrix as its transpose, so lower triangles here are its upper ones. */
#include "dense.h"

#include <math.h>
#include <string.h>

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

void multiply(const char *turns, int rows, int inner, int columns, const double *a, const double *b, double *out) {
    char turn_a = turns[0], turn_b = turns[1];
    int stride_a = turn_a == 'T' ? rows : inner, stride_b = turn_b == 'T' ? inner : columns;
    double one = 1, zero = 0;
    routines.dgemm(&turn_b, &turn_a, &columns, &rows, &inner, &one, b, &stride_b, a, &stride_a, &zero, out, &columns);
}

void multiply_blocks(Blocks blocks, const char *turns, const double *a, const double *b, double *out) {
    char turn_a = turns[0], turn_b = turns[1];
    int side = blocks.side;
    double one = 1, zero = 0;
    for (int k = 0; k < blocks.count; k++) {
        int n = blocks.bounds[k + 1] - blocks.bounds[k], at = blocks.bounds[k] * (side + 1);
        routines.dgemm(&turn_b, &turn_a, &n, &n, &n, &one, b + at, &side, a + at, &side, &zero, out + at, &side);
    }
}

double dot(int size, const double *a, const double *b) {
    /* Separate sums do not wait for each other. */
    double sums[4] = {0, 0, 0, 0};
    int i = 0;
    for (; i + 4 <= size; i += 4)
        for (int j = 0; j < 4; j++) sums[j] += a[i + j] * b[i + j];
    for (; i < size; i++) sums[0] += a[i] * b[i];
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

int factor_blocks(Blocks blocks, double *matrix) {
    for (int k = 0; k < blocks.count; k++) {
        int n = blocks.bounds[k + 1] - blocks.bounds[k], side = blocks.side, failed;
        double *block = matrix + blocks.bounds[k] * (side + 1);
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
    int first = n / 2, second = n - first, failed;
    double one = 1, minus_one = -1, zero = 0;
    double *left = lower + first * stride, *last = left + first, *spare = lower + first;
    if (n <= 12) {
        routines.dtrtri("U", "N", &n, lower, &stride, &failed);
        return;
    }
    invert_triangle(first, lower, stride);
    invert_triangle(second, last, stride);
    routines.dgemm("T", "T", &second, &first, &first, &one, left, &stride, lower, &stride, &zero, spare, &stride);
    routines.dgemm("T", "N", &first, &second, &second, &minus_one, spare, &stride, last, &stride, &zero, left, &stride);
    for (int i = 0; i < first; i++) memset(spare + i * stride, 0, second * sizeof(double));
}

void invert_factor_blocks(Blocks blocks, double *factor) {
    for (int k = 0; k < blocks.count; k++)
        invert_triangle(blocks.bounds[k + 1] - blocks.bounds[k], factor + blocks.bounds[k] * (blocks.side + 1), blocks.side);
}

void invert_from_factor(int side, double *factor) {
    int failed;
    invert_triangle(side, factor, side);
    routines.dlauum("U", &side, factor, &side, &failed);
    for (int i = 0; i < side; i++)
        for (int j = 0; j < i; j++) factor[j * side + i] = factor[i * side + j];
}

void solve_with_factor(int side, const double *factor, double *vector) {
    int one = 1, failed;
    routines.dpotrs("U", &side, &one, factor, &side, vector, &side, &failed);
}

int eigenvalues(Blocks blocks, double *matrix, double *values, int vectors, Scratch scratch) {
    int side = blocks.side, reals = 1 + 6 * side + 2 * side * side, integers = 3 + 5 * side, failed = 0;
    double *work = take(&scratch, reals);
    int *integer_work = (int *)take(&scratch, integers);
    if (!isfinite(dot(side * side, matrix, matrix))) return 0;
    for (int k = 0; k < blocks.count && !failed; k++) {
        int first = blocks.bounds[k], n = blocks.bounds[k + 1] - first;
        routines.dsyevd(vectors ? "V" : "N", "L", &n, matrix + first * (side + 1), &side, values + first, work,
                        &reals, integer_work, &integers, &failed);
    }
    return !failed;
}

int positive_inverse(int side, const double *matrix, double *out) {
    if (!factor_with_ridge(side, matrix, out)) return 0;
    invert_from_factor(side, out);
    return 1;
}

int asymmetric_means(int side, const double *first, const double *second, double asymmetry, double most, double *means,
                  Scratch scratch) {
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
