/* The nibble look-ups of kernel_avx2.c, 64 bytes at a time, for AVX-512 without GFNI. */
#include "gf.h"
#if defined(__x86_64__)
#include <immintrin.h>

#define TARGET __attribute__((target("avx512f,avx512bw")))
#define INLINE TARGET static inline __attribute__((always_inline))

typedef __m512i vector;
typedef struct { vector low, high; } operand, factor;
enum { ROWS = 8, LANES = 2, DEPTH = 1 };
enum { INPUTS = 8, TILE = 16384, PACKS = true };

#include "masked.h"

INLINE operand operand_of(vector v)
{
    vector nibble = _mm512_set1_epi8(15);
    return (operand){v & nibble, _mm512_srli_epi64(v, 4) & nibble};
}

INLINE factor factor_of(uint8_t c)
{
    const __m128i *tables = (const __m128i *)gf_nibbles[c];
    return (factor){_mm512_broadcast_i32x4(tables[0]), _mm512_broadcast_i32x4(tables[1])};
}

INLINE vector times(factor f, operand v)
{
    return add(_mm512_shuffle_epi8(f.low, v.low), _mm512_shuffle_epi8(f.high, v.high));
}

#include "tiles.h"

static bool supported(void) { return __builtin_cpu_supports("avx512bw"); }

const gf_kernel gf_avx512 = {"avx512", supported, multiply};
#endif
