/* Stands in for the compiler's header: SIMDe computes each instruction in plain C, on any CPU. */
#define SIMDE_NO_NATIVE
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>
#include <simde/x86/gfni.h>

/* The compiler must not use the real instructions either, nor unroll the emulated ones. */
#define target(features) unused
#define always_inline unused

/* SIMDe 0.7 lacks these two. */
#ifndef _mm512_maskz_loadu_epi8
static inline __m512i _mm512_maskz_loadu_epi8(uint64_t mask, const uint8_t *from)
{
    uint8_t bytes[64];
    for (int i = 0; i < 64; i++)
        bytes[i] = mask >> i & 1 ? from[i] : 0;
    return _mm512_loadu_si512(bytes);
}
#endif

#ifndef _mm512_mask_storeu_epi8
static inline void _mm512_mask_storeu_epi8(uint8_t *to, uint64_t mask, __m512i v)
{
    uint8_t bytes[64];
    _mm512_storeu_si512(bytes, v);
    for (int i = 0; i < 64; i++)
        if (mask >> i & 1)
            to[i] = bytes[i];
}
#endif
