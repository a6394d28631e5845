/* The field's tables, and the list of kernels built for this architecture. */
#include "gf.h"

uint8_t gf_products[256][256];
_Alignas(64) uint8_t gf_nibbles[256][32];
uint64_t gf_affine[256];
uint8_t gf_inverse[256];

const gf_kernel *const gf_kernels[] = {
#if defined(__x86_64__)
    &gf_gfni_avx512, &gf_gfni_avx2, &gf_avx512, &gf_avx2,
#elif defined(__aarch64__)
    &gf_neon,
#endif
    &gf_portable, NULL,
};

void gf_init(void)
{
    /* x generates the field, so a product is a sum of logarithms. */
    uint8_t power[2 * 255], logarithm[256];
    for (unsigned n = 0, a = 1; n < 255; n++, a = (a << 1) ^ (a & 0x80 ? 0x11D : 0)) {
        power[n] = power[n + 255] = (uint8_t)a;
        logarithm[a] = (uint8_t)n;
    }
    for (int a = 1; a < 256; a++) {
        gf_inverse[a] = power[255 - logarithm[a]];
        for (int b = 1; b < 256; b++)
            gf_products[a][b] = power[logarithm[a] + logarithm[b]];
        for (int n = 0; n < 16; n++) {
            gf_nibbles[a][n] = gf_products[a][n];
            gf_nibbles[a][16 + n] = gf_products[a][n << 4];
        }
        /* GFNI's own product uses another polynomial, but its affine map serves any:
         * byte 7 - i of the matrix selects the input bits whose parity is output bit i. */
        for (int i = 0; i < 8; i++)
            for (int j = 0; j < 8; j++)
                gf_affine[a] |= (uint64_t)(gf_products[a][1 << j] >> i & 1) << (8 * (7 - i) + j);
    }
}
