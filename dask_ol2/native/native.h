/* The compiled routines. They know nothing of Python; module.c checks their arguments. */

#include <stdbool.h>
#include <stddef.h>
#include <stdlib.h> /* defines __GLIBC__ */

/* Where the loader can choose, a routine is also compiled for wider registers. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define WIDE_REGISTERS __attribute__((flatten, target_clones("avx2", "default")))
#else
#define WIDE_REGISTERS
#endif

enum { NO_MEMORY = -1, BAD_INDEX = -2 };

/* Minimise ½‖b − Ax‖² + penalty(x) over `size` features. */
typedef struct {
    ptrdiff_t size, width;
    /* Of shape (size, width): AᵀA if `is_gram`, and otherwise Aᵀ. */
    const double *rows;
    bool is_gram;
    /* Weights by rank if `by_rank`, and otherwise by feature. */
    const double *l1, *l2;
    bool by_rank;
    /* A pull within this share of its penalty weight counts as balanced. */
    double tol;
    ptrdiff_t most_atoms, most_rounds;
} Problem;

/* Improves x, where y = Aᵀ(b − Ax), and spoils y. Returns the rounds taken, or NO_MEMORY. */
ptrdiff_t walk_active_set(const Problem *problem, double *x, double *y);

/* A CSR matrix. Its two index arrays have 64 bits if `long_indices`, and otherwise 32. */
typedef struct {
    ptrdiff_t height, width, stored;
    const double *values;
    const void *columns, *starts;
    bool long_indices;
} SparseRows;

/* Sets `gram`, of shape (width, width) and zero on entry, to AᵀA. Returns 0 or BAD_INDEX. */
int sparse_gram(const SparseRows *matrix, double *gram);
