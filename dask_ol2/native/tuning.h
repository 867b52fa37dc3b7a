/* The constants that C shares with Python. tuning.py gives their values and explains them. */

#pragma once

#include <stddef.h>

/* Each has the name that it has in tuning.py. module.c reads them through these two lists. */
#define TUNED_REALS(EACH)                                                                          \
    EACH(ROUND_GAP) EACH(ROUGH_SHARE) EACH(SET_SHARE) EACH(COMPILED_NEARLY)                        \
    EACH(TIGHT) EACH(DAMPING)                                                                      \
    EACH(EASING) EACH(OVERSTEP) EACH(RETRY_MARGIN) EACH(TRIAL) EACH(PATIENCE)                      \
    EACH(HEADROOM) EACH(FRESH) EACH(COMPILED_FORCING)                                              \
    EACH(LONGEST) EACH(ENOUGH) EACH(SHORTER) EACH(MOST_EXPONENT)                                   \
    EACH(CALL_COST)
#define TUNED_COUNTS(EACH)                                                                         \
    EACH(COMPILED_LEAST_ADDED) EACH(MOST_CLUSTERS) EACH(FEW_CLUSTERS) EACH(MOST_TRIES)

#define REAL_FIELD(name) double name;
#define COUNT_FIELD(name) ptrdiff_t name;
typedef struct {
    TUNED_REALS(REAL_FIELD)
    TUNED_COUNTS(COUNT_FIELD)
} Tuning;
#undef REAL_FIELD
#undef COUNT_FIELD

/* Set when the module is loaded, and only read after that. Copy a field into a local before a loop
 * over rows or features: the compiler must assume that any store could change it. */
extern Tuning tuning;

/* choice.c counts clusters in a hash table of this many slots, so MOST_CLUSTERS must be less. */
enum { CLUSTER_BITS = 10, CLUSTER_SLOTS = 1 << CLUSTER_BITS };
