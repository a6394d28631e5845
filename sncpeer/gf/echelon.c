/* Gauss-Jordan elimination, phrased as matrix products so that the kernels do the work.
 * Rows come in batches: the old rows are then read twice per batch, not twice per row. */
#include "gf.h"

enum { CHUNK = 64 };

static size_t at_most(size_t n, size_t limit) { return n < limit ? n : limit; }

/* Zeroes `rows` in the pivot columns of the echelon's rows from `first` on. Those are zero in
 * each other's pivots, so every factor can be read off before any is applied. */
static void clear(const gf_kernel *kernel, const gf_echelon *e, size_t first,
                  uint8_t *const *rows, size_t count)
{
    uint8_t factors[CHUNK * CHUNK];
    for (size_t i = 0; i < count; i += CHUNK) {
        for (size_t j = first; j < e->rank; j += CHUNK) {
            size_t n_out = at_most(count - i, CHUNK), n_in = at_most(e->rank - j, CHUNK);
            for (size_t r = 0; r < n_out; r++)
                for (size_t c = 0; c < n_in; c++)
                    factors[r * n_in + c] = rows[i + r][e->pivots[j + c]];
            kernel->multiply(
                &(gf_product){factors, e->rows + j, rows + i, n_in, n_out, e->width, true});
        }
    }
}

void gf_reduce(const gf_kernel *kernel, const gf_echelon *e, uint8_t *const *rows, size_t count)
{
    clear(kernel, e, 0, rows, count);
}

void gf_absorb(const gf_kernel *kernel, gf_echelon *e, uint8_t *const *rows, size_t count,
               long *pivots)
{
    size_t old = e->rank;
    clear(kernel, e, 0, rows, count);
    for (size_t i = 0; i < count; i++) {
        uint8_t *const *row = rows + i;
        clear(kernel, e, old, row, 1);
        size_t pivot = 0;
        while (pivot < e->columns && !(*row)[pivot])
            pivot++;
        pivots[i] = pivot < e->columns ? (long)pivot : GF_DEPENDENT;
        if (pivots[i] == GF_DEPENDENT)
            continue;
        kernel->multiply(&(gf_product){&gf_inverse[(*row)[pivot]], row, row, 1, 1, e->width, false});
        size_t last = e->rank++;
        e->rows[last] = *row;
        e->pivots[last] = (uint32_t)pivot;
        clear(kernel, e, last, e->rows + old, last - old);
    }
    clear(kernel, e, old, e->rows, old);
}
