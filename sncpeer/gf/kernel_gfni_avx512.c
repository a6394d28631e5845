/* One instruction multiplies 64 bytes by a constant. */
#include "gf.h"
#if defined(__x86_64__)
#include <immintrin.h>

#define TARGET __attribute__((target("gfni,avx512f,avx512bw")))
#define INLINE TARGET static inline __attribute__((always_inline))

typedef __m512i vector, operand, factor;
enum { ROWS = 8, LANES = 2, DEPTH = 2 }; /* two XORs fuse into one ternary instruction */
enum { INPUTS = 32, TILE = 4096, PACKS = false };

#include "masked.h"

INLINE operand operand_of(vector v) { return v; }
INLINE factor factor_of(uint8_t c) { return _mm512_set1_epi64((long long)gf_affine[c]); }
INLINE vector times(factor f, operand v) { return _mm512_gf2p8affine_epi64_epi8(v, f, 0); }

#include "tiles.h"

static bool supported(void)
{
    return __builtin_cpu_supports("gfni") && __builtin_cpu_supports("avx512bw");
}

const gf_kernel gf_gfni_avx512 = {"gfni-avx512", supported, multiply};
#endif
