#include "newton.h"

#include <math.h>
#include <string.h>

/* What the parts of a step hand to each other. In the coordinates G, F is the identity and Z is diagonal. */
typedef struct {
    double aim, *balance, *G, *stretched, *dx, *dw, *dF, *relative;
} Step;

size_t agent_scratch(const Agent *agent) {
    size_t n = agent->terms.blocks.side, size = agent->terms.variables, mixed = agent->mixed;
    return terms_scratch(&agent->terms) + 12 * (n + 2) * (n + 2) + 2 * size * (size + 3) + 2 * mixed * (mixed + 2) +
           (mixed + 4) * agent->weights;
}

static double least(int count, const double *values) {
    double found = 0;
    for (int i = 0; i < count; i++) found = values[i] < found ? values[i] : found;
    return found;
}

static double safe_length(const Tuning *tuning, double least_eigenvalue) {
    return tuning->to_boundary / fmax(-least_eigenvalue, tuning->to_boundary);
}

WIDE static int is_long(const Tuning *tuning, Blocks blocks, const double *relative, Scratch scratch) {
    int n = blocks.side;
    if (!(dot(n * n, relative, relative) > tuning->to_boundary * tuning->to_boundary)) return 0;
    double *shifted = take_copy(&scratch, relative, n * n);
    for (int i = 0; i < n; i++) shifted[i * n + i] += tuning->to_boundary;
    return !factor_blocks(blocks, shifted);
}

WIDE static int is_nearly_diagonal(const Tuning *tuning, int n, const double *matrix, double *diagonal,
                                   Scratch scratch) {
    double *inverse = take(&scratch, n), *squares = take(&scratch, n * n), rest = -n;
    for (int i = 0; i < n; i++)
        if (!((inverse[i] = 1 / (diagonal[i] = matrix[i * n + i])) > 0)) return 0;
    for (int i = 0; i < n * n; i++) squares[i] = matrix[i] * matrix[i];
    for (int i = 0; i < n; i++) rest += inverse[i] * dot(n, squares + i * n, inverse);
    return rest < tuning->balanced * tuning->balanced;
}

WIDE static int find_scaling(const Agent *agent, const Tuning *tuning, Step *step, Scratch scratch) {
    Blocks blocks = agent->terms.blocks;
    int n = blocks.side;
    double *root = take(&scratch, n * n), *half = take(&scratch, n * n);
    double *rotation = take_zeros(&scratch, n * n), total = 0;
    multiply_blocks(blocks, "NT", agent->F, agent->W, root);
    multiply_blocks(blocks, "TN", root, agent->Z, half);
    multiply_blocks(blocks, "NN", half, root, rotation);
    if (is_nearly_diagonal(tuning, n, rotation, step->balance, scratch))
        memcpy(step->G, agent->W, n * n * sizeof(double));
    else if (eigenvalues(blocks, rotation, step->balance, 1, scratch))
        multiply_blocks(blocks, "NN", rotation, agent->W, step->G);
    else
        return 0;
    for (int i = 0; i < n; i++) {
        total += step->balance[i] = fmax(step->balance[i], 1e-6);
        double stretch = sqrt(step->balance[i]);
        for (int j = 0; j < n; j++) step->stretched[i * n + j] = stretch * step->G[i * n + j];
    }
    step->aim = fmax(tuning->centering * total / n, 1);
    return 1;
}

/* On entry dx is minus the gradient. The many weights, if any, are eliminated. */
WIDE static int find_direction(const Agent *agent, const Tuning *tuning, Step *step, double *hessian, double *factor,
                          Scratch scratch) {
    int size = agent->terms.variables, mixed = agent->mixed, count = agent->weights, first = size - mixed;
    double *spread = take(&scratch, mixed * count), *pull = take(&scratch, mixed), *force = take(&scratch, mixed);
    double *compliance = take(&scratch, mixed * mixed), *stiffness = take(&scratch, mixed * mixed);
    if (count) {
        for (int k = 0; k < mixed; k++)
            for (int i = 0; i < count; i++)
                spread[k * count + i] = agent->mixing[k * count + i] * (agent->w[i] / agent->dual[i]);
        multiply("NT", mixed, count, mixed, spread, agent->mixing, compliance);
        if (!positive_inverse(mixed, compliance, stiffness)) return 0;
        for (int i = 0; i < count; i++) step->dw[i] = step->aim * tuning->share / agent->dual[i];
        for (int k = 0; k < mixed; k++) force[k] = dot(count, agent->mixing + k * count, step->dw);
        for (int k = 0; k < mixed; k++) {
            step->dx[first + k] += pull[k] = dot(mixed, stiffness + k * mixed, force);
            for (int l = 0; l <= k; l++) hessian[(first + k) * size + first + l] += stiffness[k * mixed + l];
        }
    }
    if (!factor_with_ridge(size, hessian, factor)) return 0;
    solve_with_factor(size, factor, step->dx);
    for (int k = 0; k < mixed; k++) {
        double pressed = dot(mixed, stiffness + k * mixed, step->dx + first) - pull[k];
        for (int i = 0; i < count; i++) step->dw[i] += spread[k * count + i] * pressed;
    }
    for (int k = 0; k < mixed; k++) step->dx[first + k] = dot(count, agent->mixing + k * count, step->dw);
    return 1;
}

/* Return the share of the step to take, or NAN if precision is lost. */
WIDE static double find_length(const Agent *agent, const Tuning *tuning, const Step *step, const double *smooth,
                          const double *M, Scratch scratch) {
    Blocks blocks = agent->terms.blocks;
    int n = blocks.side, size = agent->terms.variables, count = agent->weights;
    double *ratios = take(&scratch, count), *values = take(&scratch, n);
    for (int i = 0; i < count; i++) ratios[i] = step->dw[i] / agent->w[i];
    if (least(count, ratios) >= -0.5 && !is_long(tuning, blocks, step->relative, scratch)) return 1;
    double slope = dot(size, smooth, step->dx) / step->aim, curvature = 0;
    for (int k = 0; k < size; k++) curvature += step->dx[k] * dot(size, M + k * size, step->dx) / step->aim;
    double *relative = take_copy(&scratch, step->relative, n * n);
    if (!eigenvalues(blocks, relative, values, 0, scratch)) return NAN;
    double longest = safe_length(tuning, fmin(least(n, values), least(count, ratios))), best = 0, lowest = 0;
    for (int trial = 0; trial < tuning->trial_count; trial++) {
        double length = longest * tuning->trial_lengths[trial];
        double change = length * slope + length * length * curvature / 2;
        for (int i = 0; i < n; i++) change -= log1p(length * values[i]);
        for (int i = 0; i < count; i++) change -= tuning->share * log1p(length * ratios[i]);
        if (!trial || change < lowest) best = length, lowest = change;
    }
    return best;
}

WIDE static int advance_dual(Agent *agent, const Tuning *tuning, const Step *step, Scratch scratch) {
    Blocks blocks = agent->terms.blocks;
    int n = blocks.side;
    double *change = take(&scratch, n * n), *half = take(&scratch, n * n), *values = take(&scratch, n);
    for (int i = 0; i < n * n; i++) change[i] = -step->relative[i];
    for (int i = 0; i < n; i++) change[i * n + i] += step->aim / step->balance[i] - 1;
    if (is_long(tuning, blocks, change, scratch)) {
        double *copy = take_copy(&scratch, change, n * n);
        if (!eigenvalues(blocks, copy, values, 0, scratch)) return 0;
        double length = safe_length(tuning, least(n, values));
        for (int i = 0; i < n * n; i++) change[i] *= length;
    }
    for (int i = 0; i < n; i++) change[i * n + i] += 1;
    multiply_blocks(blocks, "TN", step->stretched, change, half);
    multiply_blocks(blocks, "NN", half, step->stretched, agent->Z);
    return 1;
}

/* Return the length taken, which is zero if rounding has spoilt the step. */
WIDE static double advance(Agent *agent, const Tuning *tuning, const Step *step, double length, Scratch scratch) {
    Blocks blocks = agent->terms.blocks;
    int area = blocks.side * blocks.side;
    double *F = take(&scratch, area);
    for (int i = 0; i < area; i++) F[i] = agent->F[i] + length * step->dF[i];
    double *W = take_copy(&scratch, F, area);
    if (factor_blocks(blocks, W)) {
        invert_factor_blocks(blocks, W);
        memcpy(agent->F, F, area * sizeof(double));
        memcpy(agent->W, W, area * sizeof(double));
    } else
        length = 0;
    for (int i = 0; i < agent->weights; i++) {
        double share = step->aim * tuning->share, dual = agent->dual[i];
        double change = share / agent->w[i] - dual * (1 + step->dw[i] / agent->w[i]);
        double central = share / (agent->w[i] += length * step->dw[i]);
        agent->dual[i] = fmin(fmax(fmax(dual + change, 0.1 * dual), central / 100), central * 100);
    }
    for (int k = 0; k < agent->terms.variables; k++) agent->x[k] += length * step->dx[k];
    return length;
}

WIDE static Outcome take_step(Agent *agent, const Tuning *tuning, double mu, const double *M, const double *h,
                         double *factor, Scratch scratch) {
    const Terms *terms = &agent->terms;
    int n = terms->blocks.side, size = terms->variables;
    Step step = {0};
    step.balance = take(&scratch, n), step.dx = take(&scratch, size), step.dw = take(&scratch, agent->weights);
    step.G = take_zeros(&scratch, n * n), step.relative = take_zeros(&scratch, n * n);
    step.stretched = take(&scratch, n * n), step.dF = take(&scratch, n * n);
    double *product = take_zeros(&scratch, n * n), *smooth = take(&scratch, size);
    double *hessian = take_copy(&scratch, M, size * size);
    if (!find_scaling(agent, tuning, &step, scratch)) return IMPRECISE;

    multiply_blocks(terms->blocks, "TN", step.G, step.G, product);
    traces(terms, product, step.dx, scratch);
    for (int k = 0; k < size; k++) {
        smooth[k] = agent->cost[k] / mu + agent->restraint[k] + dot(size, M + k * size, agent->x) - h[k];
        step.dx[k] = step.aim * step.dx[k] - smooth[k];
    }
    multiply_blocks(terms->blocks, "TN", step.G, step.stretched, product);
    add_hessian(terms, product, hessian, scratch);
    if (!find_direction(agent, tuning, &step, hessian, factor, scratch)) return IMPRECISE;

    combine(terms, step.dx, step.dF, scratch);
    multiply_blocks(terms->blocks, "NN", step.G, step.dF, product);
    multiply_blocks(terms->blocks, "NT", product, step.G, step.relative);
    double length = find_length(agent, tuning, &step, smooth, M, scratch);
    if (isnan(length) || !advance_dual(agent, tuning, &step, scratch)) return IMPRECISE;
    return advance(agent, tuning, &step, length, scratch) / step.aim < tuning->good_step ? BEHIND : REACHED;
}

Outcome improve(Agent *agent, const Tuning *tuning, double mu, double *M, const double *h, int invert,
                Scratch scratch) {
    int size = agent->terms.variables;
    double *factor = take(&scratch, size * size);
    Outcome outcome = BEHIND;
    for (int steps = 0; steps < tuning->most_steps && outcome == BEHIND; steps++)
        outcome = take_step(agent, tuning, mu, M, h, factor, scratch);
    if (invert && outcome != IMPRECISE) {
        invert_from_factor(size, factor);
        memcpy(M, factor, sizeof(double) * size * size);
    }
    return outcome;
}

int holds(const Agent *agent, const double *x, Scratch scratch) {
    Blocks blocks = agent->terms.blocks;
    int area = blocks.side * blocks.side;
    double *unaided = take_copy(&scratch, x, agent->terms.variables), *F = take(&scratch, area);
    for (int k = 0; k < agent->terms.variables; k++)
        if (!isfinite(x[k])) return 0;
    unaided[0] = 0;
    combine(&agent->terms, unaided, F, scratch);
    for (int i = 0; i < area; i++) F[i] += agent->F0[i];
    /* The last block only keeps the slack positive. */
    blocks.count--;
    return factor_blocks(blocks, F);
}
