/* GF(2^8) with polynomial 0x11D. Nothing here knows Python, allocates or checks its arguments. */
#ifndef SNCPEER_GF_H
#define SNCPEER_GF_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Multiplication by a constant, in the form that each kind of kernel wants. Set by gf_init. */
extern uint8_t gf_products[256][256];
extern uint8_t gf_nibbles[256][32]; /* times each low nibble, then times each high nibble */
extern uint64_t gf_affine[256];     /* as an 8 x 8 matrix of bits */
extern uint8_t gf_inverse[256];

/* out = matrix x in, or out += matrix x in, over rows of `width` bytes.
 * Outputs overlap nothing, except that a 1 x 1 product may be done in place. */
typedef struct {
    const uint8_t *matrix; /* n_out x n_in, row by row */
    uint8_t *const *in;
    uint8_t *const *out;
    size_t n_in, n_out, width;
    bool accumulate;
} gf_product;

typedef struct {
    const char *name;
    bool (*supported)(void);
    void (*multiply)(const gf_product *);
} gf_kernel;

extern const gf_kernel gf_gfni_avx512, gf_gfni_avx2, gf_avx512, gf_avx2, gf_neon, gf_portable;
extern const gf_kernel *const gf_kernels[]; /* fastest first, then NULL */

void gf_init(void);

/* The kernel's own product, less the work that zeros and unit rows in the matrix do not need. */
void gf_multiply(const gf_kernel *, const gf_product *);

/* Rows in reduced echelon form: row i has 1 at pivots[i], where all the others have 0.
 * Pivots lie in the first `columns` of the `width` entries; the rest are carried along. */
typedef struct {
    uint8_t **rows;
    uint32_t *pivots;
    size_t rank, columns, width;
} gf_echelon;

enum { GF_BATCH = 16, GF_DEPENDENT = -1 };

/* Reduces rows in place, best GF_BATCH at a time, in order, and appends the innovative ones to the
 * echelon, which must have room. Reports each row's pivot, or GF_DEPENDENT. */
void gf_absorb(const gf_kernel *, gf_echelon *, uint8_t *const *rows, size_t count, long *pivots);

/* Takes from the rows whatever the echelon's span explains, and leaves the echelon as it is. */
void gf_reduce(const gf_kernel *, const gf_echelon *, uint8_t *const *rows, size_t count);

#endif
