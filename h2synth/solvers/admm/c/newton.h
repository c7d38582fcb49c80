/* One agent's Newton steps. newton.py is the same method in NumPy, and explains it. */
#include "terms.h"

typedef struct {
    double to_boundary, centering, good_step, balanced, share;
    int most_steps, trial_count;
    const double *trial_lengths;
} Tuning;

typedef struct {
    Terms terms;
    int mixed, weights;
    const double *F0, *cost, *restraint, *mixing;
    double *x, *w, *dual, *F, *W, *Z;
} Agent;

typedef enum { REACHED, BEHIND, IMPRECISE } Outcome;

/* The most scratch that either of these takes. */
size_t agent_scratch(const Agent *agent);
/* With `invert`, M becomes the inverse of the last step's Hessian. */
Outcome improve(Agent *agent, const Tuning *tuning, double mu, double *M, const double *h, int invert, Scratch scratch);
int holds(const Agent *agent, const double *x, Scratch scratch);
