/* Runs a kernel without Python, for emulators. Rows are allocated one by one, at odd addresses.
 *
 * driver KERNEL reads cases from stdin, each a header that ends in ";" and then its bytes:
 *   m n_out n_in width accumulate, then matrix, inputs and outputs: writes the outputs
 *   e count 0 width 0, then the rows: writes them eliminated
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "gf.h"

static uint8_t **read_rows(size_t count, size_t width)
{
    uint8_t **rows = malloc((count + 1) * sizeof *rows);
    for (size_t i = 0; i < count; i++) {
        rows[i] = (uint8_t *)malloc(width + i % 16 + 1) + i % 16 + 1;
        if (fread(rows[i], 1, width, stdin) != width)
            exit(1);
    }
    return rows;
}

int main(int argc, char **argv)
{
    const gf_kernel *const *kernel = gf_kernels;
    while (argc == 2 && *kernel && strcmp((*kernel)->name, argv[1]))
        kernel++;
    if (argc != 2 || !*kernel)
        return 2;
    gf_init();
    char job;
    size_t n_out, n_in, width, accumulate;
    while (scanf("%c %zu %zu %zu %zu;", &job, &n_out, &n_in, &width, &accumulate) == 5) {
        uint8_t *matrix = *read_rows(1, n_out * n_in);
        uint8_t **in = read_rows(n_in, width), **out = read_rows(n_out, width);
        if (job == 'm')
            gf_multiply(*kernel, &(gf_product){matrix, in, out, n_in, n_out, width, accumulate});
        gf_echelon e = {calloc(n_out, sizeof *out), calloc(n_out, 4), 0, width, width};
        for (size_t i = 0; job == 'e' && i < n_out; i += GF_BATCH) {
            long pivots[GF_BATCH];
            gf_absorb(*kernel, &e, out + i, n_out - i < GF_BATCH ? n_out - i : GF_BATCH, pivots);
        }
        for (size_t i = 0; i < n_out; i++)
            fwrite(out[i], 1, width, stdout);
    }
    return 0;
}
