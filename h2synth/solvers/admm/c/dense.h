/* Dense linear algebra on row-major matrices, through the BLAS and LAPACK that SciPy ships if they are large. */
#include "small.h"

typedef struct {
    void (*dgemm)(char *, char *, int *, int *, int *, double *, const double *, int *, const double *, int *,
                  double *, double *, int *);
    void (*dpotrf)(char *, int *, double *, int *, int *);
    void (*dlauum)(char *, int *, double *, int *, int *);
    void (*dsyevd)(char *, char *, int *, double *, int *, double *, double *, int *, int *, int *, int *);
} Routines;
extern Routines routines;

/* Scratch memory, handed out in order. A copy of it gives back what it took when it goes out of scope. */
typedef struct {
    double *next;
} Scratch;
double *take(Scratch *scratch, size_t count);
double *take_zeros(Scratch *scratch, size_t count);
double *take_copy(Scratch *scratch, const double *source, size_t count);

/* A square matrix of this side, which is zero outside the blocks bounds[k]:bounds[k + 1] of its diagonal. */
typedef struct {
    int side, count;
    const int *bounds;
} Blocks;

/* "N" takes a factor as it is, and "T" its transpose. */
void multiply(const char *turns, int rows, int inner, int columns, const double *a, const double *b, double *out);
void multiply_blocks(Blocks blocks, const char *turns, const double *a, const double *b, double *out);

/* These work in place, and return whether they succeeded. Factors are lower triangular. */
int factor_blocks(Blocks blocks, double *matrix);
int factor_with_ridge(int side, const double *matrix, double *factor);
void invert_factor_blocks(Blocks blocks, double *factor);
void invert_from_factor(int side, double *factor);
void solve_with_factor(int side, const double *factor, double *vector);
/* In no order. With `vectors`, the matrix's rows become its eigenvectors. It takes up to 2 side^2 + 12 side + 4 of
   scratch. */
int eigenvalues(Blocks blocks, double *matrix, double *values, int vectors, Scratch scratch);

int positive_inverse(int side, const double *matrix, double *out);
/* As in stacks.py. `means` receives two matrices. */
int asymmetric_means(int side, const double *first, const double *second, double asymmetry, double most, double *means,
                  Scratch scratch);
