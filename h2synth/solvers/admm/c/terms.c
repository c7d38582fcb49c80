#include "terms.h"

#include <string.h>

size_t terms_scratch(const Terms *terms) {
    size_t n = terms->blocks.side, vectors = terms->vector_count, count = padded(terms->term_count);
    return count + vectors * (2 * n + vectors + 2 * count);
}

WIDE void combine(const Terms *terms, const double *x, double *out, Scratch scratch) {
    int n = terms->blocks.side;
    double *weights = take_zeros(&scratch, terms->term_count);
    for (int e = 0; e < terms->entry_count; e++)
        weights[terms->entries[e][1]] += terms->values[e] * x[terms->entries[e][0]];
    memset(out, 0, sizeof(double) * n * n);
    for (int t = 0; t < terms->term_count; t++) {
        const int *pair = terms->pairs[t], longer = terms->spans[pair[1]].count > terms->spans[pair[0]].count;
        Span p = terms->spans[pair[longer]], q = terms->spans[pair[!longer]];
        for (int i = 0; i < q.count; i++)
            add_multiple(p.count, weights[t] * terms->vectors[q.offset + i], terms->vectors + p.offset,
                         out + (q.first + i) * n + p.first);
    }
    for (int i = 0; i < n; i++) {
        for (int j = 0; j <= i; j++) out[i * n + j] = out[j * n + i] = out[i * n + j] + out[j * n + i];
        out[i * n + i] += x[0];
    }
}

/* Multiply each vector, as a row, by a matrix of this width. A run with equal spans is a matrix itself. */
static void apply(const Terms *terms, const double *matrix, int width, double *out) {
    const Span *spans = terms->spans;
    for (int v = 0, next = 0; v < terms->vector_count; v = next) {
        while (next < terms->vector_count && spans[next].first == spans[v].first && spans[next].count == spans[v].count)
            next++;
        multiply("NN", next - v, spans[v].count, width, terms->vectors + spans[v].offset,
                 matrix + spans[v].first * width, out + v * width);
    }
}

/* Given a number for each term, add each variable's share of twice these. */
static void add_over_terms(const Terms *terms, const double *own, double *out, int stride) {
    for (int e = 0; e < terms->entry_count; e++)
        out[terms->entries[e][0] * stride] += 2 * terms->values[e] * own[terms->entries[e][1]];
}

WIDE void traces(const Terms *terms, const double *matrix, double *out, Scratch scratch) {
    int n = terms->blocks.side;
    double *images = take(&scratch, terms->vector_count * n), *own = take(&scratch, terms->term_count);
    apply(terms, matrix, n, images);
    for (int t = 0; t < terms->term_count; t++) {
        Span q = terms->spans[terms->pairs[t][1]];
        own[t] = dot(q.count, images + terms->pairs[t][0] * n + q.first, terms->vectors + q.offset);
    }
    memset(out, 0, terms->variables * sizeof(double));
    add_over_terms(terms, own, out, 1);
    for (int i = 0; i < n; i++) out[0] += matrix[i * n + i];
}

WIDE static void add_slack_column(const Terms *terms, const double *N, const double *images, double *hessian,
                                  Scratch scratch) {
    int n = terms->blocks.side;
    double *own = take(&scratch, terms->term_count);
    for (int t = 0; t < terms->term_count; t++)
        own[t] = dot(n, images + terms->pairs[t][0] * n, images + terms->pairs[t][1] * n);
    add_over_terms(terms, own, hessian, terms->variables);
    hessian[0] += dot(n * n, N, N);
}

WIDE void add_hessian(const Terms *terms, const double *N, double *hessian, Scratch scratch) {
    size_t n = terms->blocks.side, vectors = terms->vector_count, count = terms->term_count, width = padded(count);
    double *images = take(&scratch, vectors * n), *turned = take(&scratch, vectors * n);
    double *gram = take(&scratch, vectors * vectors);
    apply(terms, N, n, images);
    add_slack_column(terms, N, images, hessian, scratch);
    transpose(vectors, n, images, n, turned);
    apply(terms, turned, vectors, gram);
    /* Each vector's product with every p and every q, so that the inner loop runs along rows. */
    double *with_p = take(&scratch, vectors * width), *with_q = take(&scratch, vectors * width);
    for (size_t t = 0; t < width; t += LANES) {
        const double *ps[LANES], *qs[LANES];
        for (size_t k = 0; k < LANES; k++) {
            const int *pair = terms->pairs[t + k < count ? t + k : 0];
            ps[k] = gram + pair[0] * vectors, qs[k] = gram + pair[1] * vectors;
        }
        for (size_t v = 0; v < vectors; v++)
            for (size_t k = 0; k < LANES; k++)
                with_p[v * width + t + k] = ps[k][v], with_q[v * width + t + k] = qs[k][v];
    }
    double *sum = take(&scratch, width);
    const int(*entries)[2] = terms->entries;
    /* The variables so far use the first `used` terms only. */
    for (int first = 0, stop = 0, used = 0; first < terms->entry_count; first = stop) {
        for (; stop < terms->entry_count && entries[stop][0] == entries[first][0]; stop++)
            if (entries[stop][1] >= used) used = entries[stop][1] + 1;
        for (int e = first; e < stop; e++) {
            size_t p = terms->pairs[entries[e][1]][0] * width, q = terms->pairs[entries[e][1]][1] * width;
            const double *pp = with_p + p, *qq = with_q + q, *pq = with_q + p, *qp = with_p + q;
            double value = 2 * terms->values[e];
            for (int t = 0; t < used; t += LANES)
                AT(sum + t) = (e > first ? AT(sum + t) : (Lanes){0}) +
                              value * (AT(pp + t) * AT(qq + t) + AT(pq + t) * AT(qp + t));
        }
        double *row = hessian + entries[first][0] * terms->variables;
        for (int e = 0; e < stop;) {
            int variable = entries[e][0];
            double total = 0;
            do total += terms->values[e] * sum[entries[e][1]];
            while (++e < stop && entries[e][0] == variable);
            row[variable] += total;
        }
    }
}
