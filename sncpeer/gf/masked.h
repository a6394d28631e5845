/* Loads and stores for AVX-512BW, which masks off the bytes beyond a row's tail. */
INLINE vector load(const uint8_t *p, size_t n)
{
    return n == 64 ? _mm512_loadu_si512(p) : _mm512_maskz_loadu_epi8((1ULL << n) - 1, p);
}

INLINE void store(uint8_t *p, vector v, size_t n)
{
    if (n == 64)
        _mm512_storeu_si512(p, v);
    else
        _mm512_mask_storeu_epi8(p, (1ULL << n) - 1, v);
}

INLINE vector zero(void) { return _mm512_setzero_si512(); }
INLINE vector add(vector a, vector b) { return _mm512_xor_si512(a, b); }
