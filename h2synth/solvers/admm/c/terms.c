#include "terms.h"

#include <string.h>

size_t terms_scratch(const Terms *terms) {
    size_t n = terms->blocks.side, vectors = terms->vector_count, count = terms->term_count;
    return n * n + terms->variables + 2 * count + vectors * (2 * n + vectors + 2 * count);
}

void combine(const Terms *terms, const double *x, double *out, Scratch scratch) {
    int n = terms->blocks.side;
    double *weights = take_zeros(&scratch, terms->term_count);
    double *partners = take_zeros(&scratch, terms->vector_count * n);
    for (int e = 0; e < terms->entry_count; e++)
        weights[terms->entries[e][1]] += terms->values[e] * x[terms->entries[e][0]];
    for (int t = 0; t < terms->term_count; t++) {
        double *restrict partner = partners + terms->pairs[t][0] * n, weight = weights[t];
        const double *q = terms->vectors + terms->pairs[t][1] * n;
        for (int i = 0; i < n; i++) partner[i] += weight * q[i];
    }
    multiply("TN", n, terms->vector_count, n, terms->vectors, partners, out);
    for (int i = 0; i < n; i++) {
        for (int j = 0; j <= i; j++) out[i * n + j] = out[j * n + i] = out[i * n + j] + out[j * n + i];
        out[i * n + i] += x[0];
    }
}

void traces(const Terms *terms, const double *matrix, double *out, Scratch scratch) {
    int n = terms->blocks.side;
    double *images = take(&scratch, terms->vector_count * n), *own = take(&scratch, terms->term_count);
    multiply("NN", terms->vector_count, n, n, terms->vectors, matrix, images);
    for (int t = 0; t < terms->term_count; t++)
        own[t] = 2 * dot(n, images + terms->pairs[t][0] * n, terms->vectors + terms->pairs[t][1] * n);
    memset(out, 0, terms->variables * sizeof(double));
    for (int e = 0; e < terms->entry_count; e++)
        out[terms->entries[e][0]] += terms->values[e] * own[terms->entries[e][1]];
    for (int i = 0; i < n; i++) out[0] += matrix[i * n + i];
}

static void add_slack_column(const Terms *terms, const double *N, double *hessian, Scratch scratch) {
    int n = terms->blocks.side, size = terms->variables;
    double *square = take_zeros(&scratch, n * n), *column = take(&scratch, size);
    multiply_blocks(terms->blocks, "NN", N, N, square);
    traces(terms, square, column, scratch);
    for (int k = 0; k < size; k++) hessian[k * size] += column[k];
}

void add_hessian(const Terms *terms, const double *N, double *hessian, Scratch scratch) {
    add_slack_column(terms, N, hessian, scratch);
    size_t n = terms->blocks.side, vectors = terms->vector_count, count = terms->term_count;
    double *images = take(&scratch, vectors * n), *gram = take(&scratch, vectors * vectors);
    multiply("NN", vectors, n, n, terms->vectors, N, images);
    multiply("NT", vectors, n, vectors, images, terms->vectors, gram);
    /* Each vector's product with every p and every q, so that the inner loop runs along rows. */
    double *with_p = take(&scratch, vectors * count), *with_q = take(&scratch, vectors * count);
    for (size_t v = 0; v < vectors; v++)
        for (size_t t = 0; t < count; t++) {
            with_p[v * count + t] = gram[v * vectors + terms->pairs[t][0]];
            with_q[v * count + t] = gram[v * vectors + terms->pairs[t][1]];
        }
    double *restrict sum = take(&scratch, count);
    const int(*entries)[2] = terms->entries;
    /* The variables so far use the first `used` terms only. */
    for (int first = 0, stop = 0, used = 0; first < terms->entry_count; first = stop) {
        for (; stop < terms->entry_count && entries[stop][0] == entries[first][0]; stop++)
            if (entries[stop][1] >= used) used = entries[stop][1] + 1;
        memset(sum, 0, used * sizeof(double));
        for (int e = first; e < stop; e++) {
            size_t p = terms->pairs[entries[e][1]][0] * count, q = terms->pairs[entries[e][1]][1] * count;
            const double *pp = with_p + p, *qq = with_q + q, *pq = with_q + p, *qp = with_p + q;
            double value = 2 * terms->values[e];
            for (int t = 0; t < used; t++) sum[t] += value * (pp[t] * qq[t] + pq[t] * qp[t]);
        }
        double *restrict row = hessian + entries[first][0] * terms->variables;
        for (int e = 0; e < stop; e++) row[entries[e][0]] += terms->values[e] * sum[entries[e][1]];
    }
}
