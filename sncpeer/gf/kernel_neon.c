/* The nibble look-ups of kernel_avx2.c, 16 bytes at a time. Every AArch64 CPU has NEON. */
#include "gf.h"
#if defined(__aarch64__)
#include <arm_neon.h>

#define TARGET
#define INLINE static inline __attribute__((always_inline))

typedef uint8x16_t vector;
typedef struct { vector low, high; } operand, factor;
enum { ROWS = 4, LANES = 4, DEPTH = 1 };
enum { INPUTS = 32, TILE = 4096, PACKS = false };

#include "unmasked.h"

INLINE operand operand_of(vector v) { return (operand){v & vdupq_n_u8(15), vshrq_n_u8(v, 4)}; }

INLINE factor factor_of(uint8_t c)
{
    return (factor){vld1q_u8(gf_nibbles[c]), vld1q_u8(gf_nibbles[c] + 16)};
}

INLINE vector times(factor f, operand v)
{
    return vqtbl1q_u8(f.low, v.low) ^ vqtbl1q_u8(f.high, v.high);
}

#include "tiles.h"

static bool supported(void) { return true; }

const gf_kernel gf_neon = {"neon", supported, multiply};
#endif
