#include "small.h"

#include <math.h>
#include <string.h>

/* The sums that the registers hold. */
#define MOST_SUMS 8
#define TILE_ROWS 4
#define TILE_SUMS 3
#define LEAST(a, b) ((a) < (b) ? (a) : (b))
/* An entry beside the diagonal counts as zero below this share of its two neighbours there. */
#define NEGLIGIBLE 1e-12
/* The values alone are off by only about its square. */
#define NEGLIGIBLE_FOR_VALUES 1e-7
#define MOST_SWEEPS 40

/* The last sum overlaps the one before, so that nothing is left over. */
INLINED void sum_columns(const int sums, int width, int count, const double *weights, int step, const double *rows,
                         int stride, double *out) {
    Lanes total[MOST_SUMS];
    for (int j = 0; j < sums; j++) total[j] = (Lanes){0};
    for (; count; count--, weights += step, rows += stride)
        for (int j = 0; j < sums; j++) total[j] += *weights * AT(rows + (j < sums - 1 ? j * LANES : width - LANES));
    for (int j = 0; j < sums; j++) AT(out + (j < sums - 1 ? j * LANES : width - LANES)) = total[j];
}

WIDE void sum_rows(int width, int count, const double *weights, int step, const double *rows, int stride, double *out) {
    for (int part = (MOST_SUMS - 2) * LANES; width > MOST_SUMS * LANES; width -= part, rows += part, out += part)
        sum_columns(MOST_SUMS - 2, part, count, weights, step, rows, stride, out);
#define SUMS(sums) case sums: sum_columns(sums, width, count, weights, step, rows, stride, out); break;
    switch (width < LANES ? 0 : padded(width) / LANES) {
        SUMS(1) SUMS(2) SUMS(3) SUMS(4) SUMS(5) SUMS(6) SUMS(7) SUMS(8)
    default:
        for (int j = 0; j < width; j++) {
            double total = 0;
            for (int k = 0; k < count; k++) total += weights[k * step] * rows[k * stride + j];
            out[j] = total;
        }
    }
}

/* A tile of the product stays in the registers. Tiles overlap at the edges, as above. */
INLINED void multiply_tile(const int sums, int inner, const double *a, int down, int along, const double *b,
                           int stride_b, double *out, int stride) {
    Lanes total[TILE_ROWS][TILE_SUMS];
    for (int i = 0; i < TILE_ROWS; i++)
        for (int j = 0; j < sums; j++) total[i][j] = (Lanes){0};
    for (; inner; inner--, a += along, b += stride_b)
        for (int i = 0; i < TILE_ROWS; i++)
            for (int j = 0; j < sums; j++) total[i][j] += a[i * down] * AT(b + j * LANES);
    for (int i = 0; i < TILE_ROWS; i++)
        for (int j = 0; j < sums; j++) AT(out + i * stride + j * LANES) = total[i][j];
}

WIDE void small_product(int rows, int inner, int columns, const double *a, int down, int along, const double *b,
                        int stride_b, double *out, int stride) {
    if (rows < TILE_ROWS || columns < TILE_SUMS * LANES) {
        for (int i = 0; i < rows; i++) sum_rows(columns, inner, a + i * down, along, b, stride_b, out + i * stride);
        return;
    }
    for (int j = 0; j < columns; j += TILE_SUMS * LANES) {
        int sums = LEAST(padded(columns - j) / LANES, TILE_SUMS), column = LEAST(j, columns - sums * LANES);
        for (int i = 0; i < rows; i += TILE_ROWS) {
            int row = LEAST(i, rows - TILE_ROWS);
            double *tile = out + row * stride + column;
#define TILE(count) \
    case count: multiply_tile(count, inner, a + row * down, down, along, b + column, stride_b, tile, stride); break;
            switch (sums) { TILE(1) TILE(2) TILE(3) }
        }
    }
}

WIDE void transpose(int rows, int columns, const double *matrix, int stride, double *out) {
    int i = 0;
    for (; i + LANES <= rows; i += LANES)
        for (int j = 0; j < columns; j++)
            for (int k = i; k < i + LANES; k++) out[j * rows + k] = matrix[k * stride + j];
    for (; i < rows; i++)
        for (int j = 0; j < columns; j++) out[j * rows + i] = matrix[i * stride + j];
}

/* The upper triangle holds the factor's columns as rows, until the end. */
WIDE int small_factor(int n, double *lower, int stride) {
    for (int j = 0; j < n; j++) {
        double *corner = lower + j * (stride + 1), pivot = *corner;
        sum_rows(n - j, j, lower + j, stride, lower + j, stride, corner);
        if (!((pivot -= *corner) > 0)) return 0;
        double inverse = 1 / (*corner = sqrt(pivot));
        for (int i = 1; i < n - j; i++) corner[i] = corner[i * stride] = (corner[i * stride] - corner[i]) * inverse;
    }
    return 1;
}

/* A row's weights are overwritten only where they meet zeros. */
WIDE void small_inverse(int n, double *lower, int stride) {
    for (int i = 0; i < n; i++) {
        double *row = lower + i * stride, inverse = 1 / row[i];
        sum_rows(i, i, row, 1, lower, stride, row);
        for (int j = 0; j < i; j++) row[j] *= -inverse;
        row[i] = inverse;
    }
}

void small_square(int n, double *lower, int stride) {
    for (int i = 0; i < n; i++) {
        double *row = lower + i * stride;
        sum_rows(i + 1, n - i, row + i, stride, row, stride, row);
    }
}

/* Householder's reduction, from the last row up. Each row is left holding the v of its reflection I - v v'. */
INLINED void tridiagonalize(int n, double *A, double *diagonal, double *beside, double *p) {
    int stride = padded(n);
    for (int m = n - 1; m >= 0; m--) {
        double *v = A + m * stride;
        int width = padded(m);
        diagonal[m] = v[m];
        for (int i = m; i < width; i++) v[i] = 0;
        if (!m) break;
        double square = dot(width, v, v), length = copysign(sqrt(square), v[m - 1]);
        beside[m - 1] = -length;
        if (square < 1e-280) continue;
        double scale = 1 / sqrt(square + length * v[m - 1]);
        v[m - 1] += length;
        for (int j = 0; j < width; j += LANES) AT(v + j) *= scale;
        sum_rows(width, m, v, 1, A, stride, p);
        add_multiple(width, -dot(width, p, v) / 2, v, p);
        for (int i = 0; i < m; i++) {
            double *row = A + i * stride, v_i = v[i], p_i = p[i];
            for (int j = 0; j < width; j += LANES) AT(row + j) = AT(row + j) - v_i * AT(p + j) - p_i * AT(v + j);
        }
    }
}

INLINED void multiply_reflections(int n, const double *A, double *Q) {
    int stride = padded(n);
    memset(Q, 0, sizeof(double) * n * stride);
    for (int m = 0; m < n; m++) {
        const double *v = A + m * stride;
        for (int i = 0; i < m; i++) add_multiple(padded(m), -dot(padded(m), Q + i * stride, v), v, Q + i * stride);
        Q[m * (stride + 1)] = 1;
    }
}

/* One implicit QL sweep with Wilkinson's shift over first..last. It also rotates `width` columns of Q. */
INLINED void sweep(int first, int last, double *d, double *e, double *Q, int width) {
    double half = (d[first + 1] - d[first]) / (2 * e[first]), s = 1, c = 1, moved = 0;
    double g = d[last] - d[first] + e[first] / (half + copysign(sqrt(half * half + 1), half));
    for (int i = last - 1; i >= first; i--) {
        double f = s * e[i], b = c * e[i], r = e[i + 1] = sqrt(f * f + g * g);
        if (r == 0) {
            d[i + 1] -= moved, e[last] = 0;
            return;
        }
        s = f / r, c = g / r, g = d[i + 1] - moved;
        r = (d[i] - g) * s + 2 * b * c;
        d[i + 1] = g + (moved = s * r), g = c * r - b;
        for (double *row = Q + i * width, *stop = row + width; row < stop; row += LANES) {
            Lanes upper = AT(row), lower = AT(row + width);
            AT(row) = c * upper - s * lower, AT(row + width) = s * upper + c * lower;
        }
    }
    d[first] -= moved, e[first] = g, e[last] = 0;
}

WIDE int small_eigenvalues(int n, double *matrix, int stride, double *values, int vectors, double *work) {
    int width = padded(n);
    double *A = work, *Q = A + n * width, *beside = Q + n * width, *spare = beside + width, largest = 0;
    for (int i = 0; i < n; i++) {
        AT(A + (i + 1) * width - LANES) = (Lanes){0};
        memcpy(A + i * width, matrix + i * stride, n * sizeof(double));
    }
    tridiagonalize(n, A, values, beside, spare);
    if (vectors) multiply_reflections(n, A, Q);
    for (int i = 0; i < n; i++) largest = fabs(values[i]) > largest ? fabs(values[i]) : largest;
    double share = vectors ? NEGLIGIBLE : NEGLIGIBLE_FOR_VALUES;
    for (int first = 0, sweeps = 0; first < n - 1;) {
        int last = first;
        while (last < n - 1 &&
               fabs(beside[last]) > share * (fabs(values[last]) + fabs(values[last + 1]) + 1e-6 * largest))
            last++;
        if (last == first)
            first++, sweeps = 0;
        else if (sweeps++ == MOST_SWEEPS)
            return 0;
        else
            sweep(first, last, values, beside, Q, vectors ? width : 0);
    }
    for (int i = 0; vectors && i < n; i++) memcpy(matrix + i * stride, Q + i * width, n * sizeof(double));
    return 1;
}
