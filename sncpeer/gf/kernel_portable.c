/* The product as it is defined, one table look-up for each byte. Runs anywhere. */
#include "gf.h"

static void multiply(const gf_product *p)
{
    size_t width = p->width;
    for (size_t i = 0; i < p->n_out; i++) {
        uint8_t *out = p->out[i];
        for (size_t x = 0; x < width && !p->n_in && !p->accumulate; x++)
            out[x] = 0;
        for (size_t j = 0; j < p->n_in; j++) {
            const uint8_t *in = p->in[j], *times = gf_products[p->matrix[i * p->n_in + j]];
            if (j == 0 && !p->accumulate)
                for (size_t x = 0; x < width; x++)
                    out[x] = times[in[x]];
            else
                for (size_t x = 0; x < width; x++)
                    out[x] ^= times[in[x]];
        }
    }
}

static bool supported(void) { return true; }

const gf_kernel gf_portable = {"portable", supported, multiply};
