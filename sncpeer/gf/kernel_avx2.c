/* c * x = c * (low nibble of x) + c * (high nibble of x): two look-ups in 16-byte tables. */
#include "gf.h"
#if defined(__x86_64__)
#include <immintrin.h>

#define TARGET __attribute__((target("avx2")))
#define INLINE TARGET static inline __attribute__((always_inline))

typedef __m256i vector;
typedef struct { vector low, high; } operand, factor;
enum { ROWS = 4, LANES = 2, DEPTH = 1 };
enum { INPUTS = 8, TILE = 16384, PACKS = true };

#include "unmasked.h"

INLINE operand operand_of(vector v)
{
    vector nibble = _mm256_set1_epi8(15);
    return (operand){v & nibble, _mm256_srli_epi64(v, 4) & nibble};
}

INLINE factor factor_of(uint8_t c)
{
    const __m128i *tables = (const __m128i *)gf_nibbles[c];
    return (factor){_mm256_broadcastsi128_si256(tables[0]), _mm256_broadcastsi128_si256(tables[1])};
}

INLINE vector times(factor f, operand v)
{
    return _mm256_shuffle_epi8(f.low, v.low) ^ _mm256_shuffle_epi8(f.high, v.high);
}

#include "tiles.h"

static bool supported(void) { return __builtin_cpu_supports("avx2"); }

const gf_kernel gf_avx2 = {"avx2", supported, multiply};
#endif
