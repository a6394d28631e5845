/* GFNI on CPUs without AVX-512: 32 bytes at a time, and half as many registers. */
#include "gf.h"
#if defined(__x86_64__)
#include <immintrin.h>

#define TARGET __attribute__((target("gfni,avx2")))
#define INLINE TARGET static inline __attribute__((always_inline))

typedef __m256i vector, operand, factor;
enum { ROWS = 4, LANES = 2, DEPTH = 1 };
enum { INPUTS = 32, TILE = 4096, PACKS = false };

#include "unmasked.h"

INLINE operand operand_of(vector v) { return v; }
INLINE factor factor_of(uint8_t c) { return _mm256_set1_epi64x((long long)gf_affine[c]); }
INLINE vector times(factor f, operand v) { return _mm256_gf2p8affine_epi64_epi8(v, f, 0); }

#include "tiles.h"

static bool supported(void)
{
    return __builtin_cpu_supports("gfni") && __builtin_cpu_supports("avx2");
}

const gf_kernel gf_gfni_avx2 = {"gfni-avx2", supported, multiply};
#endif
