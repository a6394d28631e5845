/* The loops of a matrix product, written once and compiled for each instruction set.
 *
 * The including file defines:
 *   TARGET                   the function attribute that enables its instructions
 *   vector, operand, factor  a register; an input made ready to multiply; a coefficient likewise
 *   ROWS, LANES              a strip of ROWS outputs by LANES vectors must fit in the registers
 *   DEPTH                    inputs taken in each turn of the inner loop
 *   INPUTS                   rows read side by side: too many streams defeat the prefetcher
 *   TILE                     bytes of each row that stay in cache while all the outputs use them
 *   PACKS                    whether a product with many outputs packs its inputs first
 *   load, store              of the first n bytes of a vector, touching none beyond them
 *   zero, add, operand_of, factor_of, times
 * and gets `multiply`.
 */
#define UNROLLED _Pragma("GCC unroll 8")

enum {
    AHEAD = 384, /* bytes between a prefetch and the use */
    STRIP = LANES * sizeof(vector),
    PACK_FROM = 16,   /* outputs; fewer do not repay the packing */
    PACK_INPUTS = 32, /* a pack must leave room in the first-level cache */
    PACK_BYTES = 256,
    PACK_TILE = 4096,
};

/* A slice of one input, made ready once for all the outputs. Rows that lie a power of two apart,
 * as a segment's do, push each other out of the cache; slices side by side do not. */
typedef struct { operand at[PACK_BYTES / sizeof(vector)]; } slice;

/* Once for each cache line of a full strip. A prefetch past a row's end is harmless. */
INLINE void prefetch(const uint8_t *at, int lane, int lanes)
{
    if (lanes == LANES && lane * sizeof(vector) % 64 == 0)
        __builtin_prefetch((const void *)((uintptr_t)at + AHEAD), 0, 2);
}

/* Adds to a strip's sums the products of `depth` inputs from j on, from `pack` if not NULL. */
INLINE void add_inputs(vector sum[ROWS][LANES], const gf_product *p, size_t stride, size_t j,
                       int depth, const slice *pack, size_t x, int rows, int lanes, size_t bytes)
{
    operand in[DEPTH][LANES];
    UNROLLED for (int d = 0; d < depth; d++) {
        UNROLLED for (int l = 0; l < lanes; l++) {
            const uint8_t *source = p->in[j + d] + x + l * bytes;
            if (pack) {
                in[d][l] = pack[j + d].at[x % PACK_BYTES / sizeof(vector) + l];
            } else {
                prefetch(source, l, lanes);
                in[d][l] = operand_of(load(source, bytes));
            }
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
INLINE void strip(const gf_product *p, size_t stride, const slice *pack, size_t x, int rows,
                  int lanes, size_t bytes)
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
        add_inputs(sum, p, stride, j, DEPTH, pack, x, rows, lanes, bytes);
    for (; j < p->n_in; j++)
        add_inputs(sum, p, stride, j, 1, pack, x, rows, lanes, bytes);
    UNROLLED for (int r = 0; r < rows; r++)
        UNROLLED for (int l = 0; l < lanes; l++)
            store(p->out[r] + x + l * bytes, sum[r][l], bytes);
}

/* The next `rows` outputs from x to `end`. A pack holds whole strips only. */
INLINE void band(gf_product *p, size_t stride, const slice *pack, size_t x, size_t end, int rows)
{
    for (; x + STRIP <= end; x += STRIP)
        strip(p, stride, pack, x, rows, LANES, sizeof(vector));
    for (; !pack && x + sizeof(vector) <= end; x += sizeof(vector))
        strip(p, stride, NULL, x, rows, 1, sizeof(vector));
    if (!pack && x < end)
        strip(p, stride, NULL, x, rows, 1, end - x);
    p->matrix += rows * stride;
    p->out += rows;
    p->n_out -= rows;
}

INLINE void all_bands(gf_product p, size_t stride, const slice *pack, size_t x, size_t end)
{
    while (p.n_out >= ROWS)
        band(&p, stride, pack, x, end, ROWS);
    if (ROWS > 4 && p.n_out >= 4)
        band(&p, stride, pack, x, end, 4);
    if (p.n_out == 3)
        band(&p, stride, pack, x, end, 3);
    else if (p.n_out == 2)
        band(&p, stride, pack, x, end, 2);
    else if (p.n_out == 1)
        band(&p, stride, pack, x, end, 1);
}

/* The part of a product that takes up to `count` inputs from j on. */
INLINE gf_product part_of(const gf_product *whole, size_t j, size_t count)
{
    gf_product p = *whole;
    p.matrix += j;
    p.in += j;
    p.n_in = whole->n_in - j < count ? whole->n_in - j : count;
    p.accumulate |= j > 0;
    return p;
}

/* The tile of PACK_TILE bytes from `start`. */
INLINE void packed_tile(const gf_product *whole, size_t start)
{
    slice pack[PACK_INPUTS];
    for (size_t j = 0; j == 0 || j < whole->n_in; j += PACK_INPUTS) {
        gf_product p = part_of(whole, j, PACK_INPUTS);
        for (size_t x = start; x < start + PACK_TILE; x += PACK_BYTES) {
            for (size_t i = 0; i < p.n_in; i++) {
                UNROLLED for (int v = 0; v < (int)(PACK_BYTES / sizeof(vector)); v++) {
                    const uint8_t *source = p.in[i] + x + v * sizeof(vector);
                    prefetch(source, v, LANES);
                    pack[i].at[v] = operand_of(load(source, sizeof(vector)));
                }
            }
            all_bands(p, whole->n_in, pack, x, x + PACK_BYTES);
        }
    }
}

TARGET static void multiply(const gf_product *whole)
{
    size_t x = 0;
    if (PACKS && whole->n_out >= PACK_FROM)
        for (; x + PACK_TILE <= whole->width; x += PACK_TILE)
            packed_tile(whole, x);
    for (; x < whole->width; x += TILE) {
        size_t end = x + TILE < whole->width ? x + TILE : whole->width;
        for (size_t j = 0; j == 0 || j < whole->n_in; j += INPUTS)
            all_bands(part_of(whole, j, INPUTS), whole->n_in, NULL, x, end);
    }
}
