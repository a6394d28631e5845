/* Products whose matrix has many zeros, as when most packets are uncoded.
 *
 * A kernel is quick because its outputs share each input that it loads, and so it cannot skip one
 * coefficient. Here the rows and columns that are well filled, the core, go to it as one product.
 * What else a row holds goes to it as a product with one output, or is a copy.
 */
#include <string.h>

#include "gf.h"

enum {
    SHORT = 2048, /* in rows of fewer bytes, looking for zeros costs more than it saves */
    ALONE = 3,    /* how much dearer a coefficient is outside the core */
    OUTPUTS = 64, /* a larger matrix is taken in parts, so that all notes fit on the stack */
    INPUTS = 256,
};

static size_t at_most(size_t n, size_t limit) { return n < limit ? n : limit; }

/* Marks the core, and returns whether there is one. Rows of the matrix lie `stride` apart. */
static bool find_core(const gf_product *p, size_t stride, bool *core_row, bool *core_column)
{
    size_t used = 0, rows = 0;
    bool found = false;
    for (size_t j = 0; j < p->n_in; j++) {
        size_t i = 0;
        while (i < p->n_out && !p->matrix[i * stride + j])
            i++;
        used += i < p->n_out;
    }
    for (size_t i = 0; i < p->n_out; i++) {
        size_t filled = 0;
        for (size_t j = 0; j < p->n_in; j++)
            filled += p->matrix[i * stride + j] != 0;
        rows += core_row[i] = filled > 1 && filled * ALONE > used;
    }
    for (size_t j = 0; j < p->n_in; j++) {
        size_t filled = 0;
        for (size_t i = 0; i < p->n_out; i++)
            filled += core_row[i] && p->matrix[i * stride + j];
        found |= core_column[j] = filled * ALONE > rows;
    }
    return found;
}

static void multiply_core(const gf_kernel *kernel, const gf_product *p, size_t stride,
                          const bool *core_row, const bool *core_column)
{
    uint8_t matrix[OUTPUTS * INPUTS], *entry = matrix, *in[INPUTS], *out[OUTPUTS];
    gf_product core = {matrix, in, out, 0, 0, p->width, p->accumulate};
    for (size_t j = 0; j < p->n_in; j++)
        if (core_column[j])
            in[core.n_in++] = p->in[j];
    for (size_t i = 0; i < p->n_out; i++) {
        if (!core_row[i])
            continue;
        out[core.n_out++] = p->out[i];
        for (size_t j = 0; j < p->n_in; j++)
            if (core_column[j])
                *entry++ = p->matrix[i * stride + j];
    }
    kernel->multiply(&core);
}

static void multiply_part(const gf_kernel *kernel, const gf_product *p, size_t stride)
{
    bool core_row[OUTPUTS], core_column[INPUTS];
    bool has_core = find_core(p, stride, core_row, core_column);
    if (has_core)
        multiply_core(kernel, p, stride, core_row, core_column);
    for (size_t i = 0; i < p->n_out; i++) {
        bool begun = has_core && core_row[i];
        uint8_t factors[INPUTS], *in[INPUTS];
        gf_product rest = {factors, in, p->out + i, 0, 1, p->width, p->accumulate || begun};
        for (size_t j = 0; j < p->n_in; j++) {
            if (p->matrix[i * stride + j] && !(begun && core_column[j])) {
                factors[rest.n_in] = p->matrix[i * stride + j];
                in[rest.n_in++] = p->in[j];
            }
        }
        if (!rest.accumulate && rest.n_in == 1 && factors[0] == 1)
            memmove(p->out[i], in[0], p->width);
        else if (!rest.accumulate || rest.n_in)
            kernel->multiply(&rest);
    }
}

void gf_multiply(const gf_kernel *kernel, const gf_product *whole)
{
    if (whole->width < SHORT || !whole->n_in) {
        kernel->multiply(whole);
        return;
    }
    for (size_t i = 0; i < whole->n_out; i += OUTPUTS) {
        for (size_t j = 0; j < whole->n_in; j += INPUTS) {
            gf_product part = {
                whole->matrix + i * whole->n_in + j,
                whole->in + j,
                whole->out + i,
                at_most(whole->n_in - j, INPUTS),
                at_most(whole->n_out - i, OUTPUTS),
                whole->width,
                whole->accumulate || j > 0,
            };
            multiply_part(kernel, &part, whole->n_in);
        }
    }
}
