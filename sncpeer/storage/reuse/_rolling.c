/* The rolling checksum of rolling.py, which documents it and has the same functions in NumPy. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#define MULTIPLIER 0x9E3779B97F4A7C15u
#define WORD 8

static inline uint64_t word_at(const uint8_t *at) {
    uint64_t word;
    memcpy(&word, at, WORD);
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    word = __builtin_bswap64(word);
#endif
    return word ^ word >> 32;
}

static uint64_t power(size_t exponent) {
    uint64_t result = 1;
    for (uint64_t factor = MULTIPLIER; exponent; exponent >>= 1, factor *= factor)
        if (exponent & 1) result *= factor;
    return result;
}

/* Four words at a time, so that no multiplication waits for the one before. */
static uint64_t sum_of(const uint8_t *data, size_t width) {
    uint64_t lanes[4] = {0}, step = power(4), sum = 0;
    for (size_t at = 0; at < width; at += 4 * WORD)
        for (int lane = 0; lane < 4; lane++)
            lanes[lane] = lanes[lane] * step + word_at(data + at + lane * WORD);
    for (int lane = 0; lane < 4; lane++) sum = (sum + lanes[lane]) * MULTIPLIER;
    return sum;
}

typedef struct {
    const uint64_t *sums; /* ascending */
    size_t count;
    const uint64_t *filter;
    int shift; /* that leaves an index into the filter */
    int64_t *places;
    int64_t origin; /* the place of the data's first byte */
    bool has_found; /* any but zeros */
} Table;

static inline bool may_have(const Table *table, uint64_t sum) {
    uint64_t word = table->filter[sum >> table->shift];
    return word >> (sum >> 20 & 63) & word >> (sum >> 26 & 63) & 1;
}

static bool note(Table *table, uint64_t sum, size_t at) {
    size_t low = 0, high = table->count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (table->sums[middle] < sum) low = middle + 1;
        else high = middle;
    }
    if (low == table->count || table->sums[low] != sum) return false;
    /* Other threads may note the same sum, and any one place will do. */
    __atomic_store_n(&table->places[low], table->origin + (int64_t)at, __ATOMIC_RELAXED);
    table->has_found |= sum != 0;
    return true;
}

/* Look at every window from `at` on. Returns the first match from `ends_from` on, or `count`. */
static size_t slide(Table *table, const uint8_t *data, size_t count, size_t width, size_t at,
                    size_t ends_from) {
    uint64_t sums[WORD], leaving = power(width / WORD), noted = 0;
    for (size_t lane = 0; lane < WORD && at + lane < count; lane++)
        sums[(at + lane) % WORD] = sum_of(data + at + lane, width);
    for (; at < count; at++) {
        uint64_t sum = sums[at % WORD];
        if (may_have(table, sum)) {
            bool is_match = (noted && sum == noted) || note(table, sum, at);
            if (is_match && at >= ends_from) return at;
            if (is_match) noted = sum;
        }
        if (at + WORD < count) {
            sum += word_at(data + at + width) - word_at(data + at) * leaving;
            sums[at % WORD] = sum * MULTIPLIER;
        }
    }
    return count;
}

/* After a match the next window mostly matches too, so that one is tried at once. If it does not,
 * sliding goes on from the last match. That happens at most once in a window's length, so the time
 * is linear whatever the data. */
static void search(Table *table, const uint8_t *data, size_t size, size_t width) {
    size_t count = size < width ? 0 : size - width + 1, at = 0;
    if (count && !note(table, sum_of(data, width), 0)) at = slide(table, data, count, width, 1, 1);
    while (at < count) {
        while (at + width < count && note(table, sum_of(data + at + width, width), at + width))
            at += width;
        at = slide(table, data, count, width, at + 1, at + width);
    }
}

static bool is_width(Py_ssize_t width) { return width > 0 && width % (4 * WORD) == 0; }

static PyObject *py_checksums(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer data, into;
    Py_ssize_t width;
    if (!PyArg_ParseTuple(arguments, "y*nw*", &data, &width, &into)) return NULL;
    bool good = is_width(width) && data.len / width == into.len / WORD;
    if (good) {
        Py_BEGIN_ALLOW_THREADS
        for (Py_ssize_t i = 0; i < into.len / WORD; i++)
            ((uint64_t *)into.buf)[i] = sum_of((const uint8_t *)data.buf + i * width, (size_t)width);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&data);
    PyBuffer_Release(&into);
    if (!good) return PyErr_Format(PyExc_ValueError, "the sizes do not agree");
    Py_RETURN_NONE;
}

static PyObject *py_search(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer data, sums, filter, places;
    Py_ssize_t width;
    long long origin;
    if (!PyArg_ParseTuple(arguments, "y*ny*y*w*L", &data, &width, &sums, &filter, &places, &origin))
        return NULL;
    Table table = {sums.buf, (size_t)sums.len / WORD, filter.buf, 0, places.buf, origin, false};
    size_t words = (size_t)filter.len / WORD;
    bool good = is_width(width) && sums.len == places.len && words > 1 && !(words & (words - 1));
    if (good) {
        table.shift = 64 - __builtin_ctzll(words);
        Py_BEGIN_ALLOW_THREADS
        search(&table, data.buf, (size_t)data.len, (size_t)width);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&data);
    PyBuffer_Release(&sums);
    PyBuffer_Release(&filter);
    PyBuffer_Release(&places);
    if (!good) return PyErr_Format(PyExc_ValueError, "the sizes do not agree");
    return PyBool_FromLong(table.has_found);
}

static PyMethodDef methods[] = {
    {"checksums", py_checksums, METH_VARARGS, NULL},
    {"search", py_search, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "_rolling",
    .m_methods = methods,
};

PyMODINIT_FUNC PyInit__rolling(void) { return PyModule_Create(&definition); }
