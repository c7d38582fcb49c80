/* One agent's linear map, as in terms.py: A_k = sum over t of C[k, t] (p_t q_t' + q_t p_t'), and A_0 = I. */
#include "dense.h"

/* A vector is zero but for `count` entries from `first` on, which lie at `offset` among those of all vectors. */
typedef struct {
    int first, count, offset;
} Span;

typedef struct {
    Blocks blocks;
    int variables, vector_count, term_count, entry_count;
    /* The distinct ones among all p and q, and the two that each term takes. */
    const double *vectors;
    const int (*pairs)[2];
    const Span *spans;
    /* The entries of C, sorted by variable: (variable, term), and their values. */
    const int (*entries)[2];
    const double *values;
} Terms;

/* The most scratch that any of these takes. */
size_t terms_scratch(const Terms *terms);
void combine(const Terms *terms, const double *x, double *out, Scratch scratch);
void traces(const Terms *terms, const double *matrix, double *out, Scratch scratch);
/* Add trace(A_k N A_l N) to the lower triangle. */
void add_hessian(const Terms *terms, const double *N, double *hessian, Scratch scratch);
