/* The loops of a matrix product, written once and compiled for each instruction set.
 *
 * The including file defines:
 *   TARGET                   the function attribute that enables its instructions
 *   vector, operand, factor  a register; an input made ready to multiply; a coefficient likewise
 *   ROWS, LANES              a strip of ROWS outputs by LANES vectors must fit in the registers
 *   DEPTH                    inputs taken in each turn of the inner loop
 *   FEW                      up to so many outputs, a product takes the narrow walk
 *   load, store              of the first n bytes of a vector, touching none beyond them
 *   zero, add, operand_of, factor_of, times
 * and gets `multiply`.
 */
#define UNROLLED _Pragma("GCC unroll 8")

/* A product is walked in pieces of `inputs` rows, read side by side, by `bytes` of each, which stay
 * in cache while all the outputs use them. Few outputs wait for memory, which serves a few long
 * streams best. Many wait for arithmetic, and a wide piece saves loading and storing their sums. */
typedef struct { size_t inputs, bytes; } walk;
static const walk NARROW = {8, 16384}, WIDE = {32, 4096};

enum { AHEAD = 384 }; /* bytes between a prefetch and the use */

/* Once for each cache line of a full strip. A prefetch past a row's end is harmless. */
INLINE void prefetch(const uint8_t *at, int lane, int lanes)
{
    if (lanes == LANES && lane * sizeof(vector) % 64 == 0)
        __builtin_prefetch((const void *)((uintptr_t)at + AHEAD), 0, 2);
}

/* Adds to a strip's sums the products of `depth` inputs from j on. */
INLINE void add_inputs(vector sum[ROWS][LANES], const gf_product *p, size_t stride, size_t j,
                       int depth, size_t x, int rows, int lanes, size_t bytes)
{
    operand in[DEPTH][LANES];
    UNROLLED for (int d = 0; d < depth; d++) {
        UNROLLED for (int l = 0; l < lanes; l++) {
            const uint8_t *source = p->in[j + d] + x + l * bytes;
            prefetch(source, l, lanes);
            in[d][l] = operand_of(load(source, bytes));
        }
    }
    UNROLLED for (int r = 0; r < rows; r++) {
        UNROLLED for (int d = 0; d < depth; d++) {
            factor f = factor_of(p->matrix[r * stride + j + d]);
            UNROLLED for (int l = 0; l < lanes; l++)
                sum[r][l] = add(sum[r][l], times(f, in[d][l]));
        }
    }
}

/* `rows` outputs by `lanes` vectors at offset x, summed in registers and stored once.
 * Both counts are constants after inlining. Each vector holds `bytes` bytes. */
INLINE void strip(const gf_product *p, size_t stride, size_t x, int rows, int lanes, size_t bytes)
{
    vector sum[ROWS][LANES];
    UNROLLED for (int r = 0; r < rows; r++) {
        UNROLLED for (int l = 0; l < lanes; l++) {
            const uint8_t *target = p->out[r] + x + l * bytes;
            prefetch(target, l, lanes);
            sum[r][l] = p->accumulate ? load(target, bytes) : zero();
        }
    }
    size_t j = 0;
    for (; j + DEPTH <= p->n_in; j += DEPTH)
        add_inputs(sum, p, stride, j, DEPTH, x, rows, lanes, bytes);
    for (; j < p->n_in; j++)
        add_inputs(sum, p, stride, j, 1, x, rows, lanes, bytes);
    UNROLLED for (int r = 0; r < rows; r++)
        UNROLLED for (int l = 0; l < lanes; l++)
            store(p->out[r] + x + l * bytes, sum[r][l], bytes);
}

INLINE void band(gf_product *p, size_t stride, size_t x, size_t end, int rows)
{
    for (; x + LANES * sizeof(vector) <= end; x += LANES * sizeof(vector))
        strip(p, stride, x, rows, LANES, sizeof(vector));
    for (; x + sizeof(vector) <= end; x += sizeof(vector))
        strip(p, stride, x, rows, 1, sizeof(vector));
    if (x < end)
        strip(p, stride, x, rows, 1, end - x);
    p->matrix += rows * stride;
    p->out += rows;
    p->n_out -= rows;
}

TARGET static void multiply(const gf_product *whole)
{
    size_t stride = whole->n_in;
    walk piece = whole->n_out <= FEW ? NARROW : WIDE;
    for (size_t x = 0; x < whole->width; x += piece.bytes) {
        size_t end = x + piece.bytes < whole->width ? x + piece.bytes : whole->width;
        for (size_t j = 0; j == 0 || j < whole->n_in; j += piece.inputs) {
            gf_product p = *whole;
            p.matrix += j;
            p.in += j;
            p.n_in = whole->n_in - j < piece.inputs ? whole->n_in - j : piece.inputs;
            p.accumulate |= j > 0;
            while (p.n_out >= ROWS)
                band(&p, stride, x, end, ROWS);
            if (ROWS > 4 && p.n_out >= 4)
                band(&p, stride, x, end, 4);
            if (p.n_out == 3)
                band(&p, stride, x, end, 3);
            else if (p.n_out == 2)
                band(&p, stride, x, end, 2);
            else if (p.n_out == 1)
                band(&p, stride, x, end, 1);
        }
    }
}
