/* Loads and stores for instruction sets that cannot mask bytes: a row's tail goes by the stack. */
#include <string.h>

INLINE vector zero(void) { return (vector){0}; }
INLINE vector add(vector a, vector b) { return a ^ b; }

INLINE vector load(const uint8_t *p, size_t n)
{
    vector v = zero();
    memcpy(&v, p, n);
    return v;
}

INLINE void store(uint8_t *p, vector v, size_t n) { memcpy(p, &v, n); }
