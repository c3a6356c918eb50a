/* The envelope search's prefilter, compiled. It is optional: without it, envelope_search.py gives the same answers.
 *
 * The search waits on memory, not on arithmetic. So it works in stages, and each stage asks for what the next will read.
 * The library's arrays are not trusted: an index that points outside them is an IndexError.
 */
#include <Python.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "a library is little-endian"
#endif

/* These are the library's format: see kdtree.py, envelope_index.py and RECORD in standards.py. */
enum { LEAF_SIZE = 32, BOX_BINS = 8, BOX_STEP = 30, BOX_TOP = 127, OUTLINE_BINS = 32, OUTLINE_STEP = 25, CLUTTERED = 255 };
typedef struct { uint64_t word[2]; } Box;
typedef struct { uint8_t step[OUTLINE_BINS]; } Outline;
typedef struct { int32_t start, stop; } Span;
typedef struct { int64_t column_start, key; float pia; char unused[32]; int16_t clean_bins, unused_too; } Record;

/* These are QUERY and PAIR in prefilter.py. A probe is -1 in the clutter. */
typedef struct { int32_t root, start, clean_bins, reach, stretch; int16_t box[BOX_BINS], outline[OUTLINE_BINS]; } Query;
typedef struct { int32_t query, row, largest; } Pair;

enum { CHILD, SPAN, BOX, ITEM, ROW, OUTLINES, RECORDS, COLUMNS, QUERIES, OWN_COLUMNS, STRETCHES, ARRAYS };
enum { STRETCH_STEPS = 512, STRETCH_STEPS_PER_DB = 4, PAIRS_AT_ONCE = 1 << 15 };
enum { LEAVES_AHEAD = 8, LEAVES_AT_ONCE = 128, COMPARED_AT_ONCE = 32 };
enum { DONE, DAMAGED, NO_MEMORY };

typedef struct { void *items; size_t count, room; } List;
typedef struct {
    Py_buffer arrays[ARRAYS];
    size_t nodes, slots;
    List walk, leaves, pairs;
    const Query *query;
    int32_t number, reach;
    Box limits;
    Outline low, high;
} Search;

#define FETCH(address) __builtin_prefetch(address, 0, 2) /* Into the second cache, which takes more requests. */
#define AT(search, name, type) ((const type *)(search)->arrays[name].buf)
#define LENGTH(search, name, type) ((size_t)(search)->arrays[name].len / sizeof(type))

static int make_room(List *list, size_t more, size_t size) {
    if (list->count + more <= list->room) return 1;
    void *grown = realloc(list->items, 2 * (list->count + more) * size);
    if (grown) list->items = grown, list->room = 2 * (list->count + more);
    return grown != NULL;
}

static inline uint8_t step_of(int level, int levels_per_step, int top) {
    return level < 0 ? 0 : level / levels_per_step > top ? top : level / levels_per_step;
}

/* As Sketch.bounds and box_limits. */
static void set_reach(Search *s, int32_t reach) {
    uint8_t limits[2 * BOX_BINS];
    for (int bin = 0; bin < BOX_BINS; bin++) {
        int level = s->query->box[bin];
        limits[bin] = 128 | (level < 0 ? BOX_TOP : step_of(level + reach, BOX_STEP, BOX_TOP));
        limits[BOX_BINS + bin] = 128 | (BOX_TOP ^ step_of(level < 0 ? 0 : level - reach, BOX_STEP, BOX_TOP));
    }
    for (int bin = 0; bin < OUTLINE_BINS; bin++) {
        int level = s->query->outline[bin];
        s->low.step[bin] = step_of(level < 0 ? 0 : level - reach, OUTLINE_STEP, CLUTTERED - 1);
        s->high.step[bin] = level < 0 ? CLUTTERED - 1 : step_of(level + reach, OUTLINE_STEP, CLUTTERED - 1);
    }
    memcpy(&s->limits, limits, sizeof limits);
    s->reach = reach;
}

static inline int boxes_meet(Box limits, Box box) {
    return !(~((limits.word[0] - box.word[0]) & (limits.word[1] - box.word[1])) & 0x8080808080808080);
}

static inline int outline_fits(const Search *s, const Outline *outline) {
    uint8_t outside[OUTLINE_BINS];
    uint64_t words[OUTLINE_BINS / 8];
    for (int bin = 0; bin < OUTLINE_BINS; bin++) {
        uint8_t step = outline->step[bin];
        outside[bin] = ((step > s->high.step[bin]) & (step != CLUTTERED)) | (step < s->low.step[bin]);
    }
    memcpy(words, outside, sizeof words);
    return !(words[0] | words[1] | words[2] | words[3]);
}

static int keep_fitting(const Search *s, int32_t *slots, int count) {
    int kept = 0;
    for (int i = 0; i < count; i++)
        slots[kept] = slots[i], kept += outline_fits(s, AT(s, OUTLINES, Outline) + slots[i]);
    return kept;
}

static int find_leaves(Search *s) {
    const int32_t *child = AT(s, CHILD, int32_t);
    const Box *box = AT(s, BOX, Box);
    int32_t *walk = s->walk.items, *leaves = s->leaves.items;
    size_t count = 1;
    walk[0] = s->query->root, s->leaves.count = 0;
    if ((size_t)walk[0] >= s->nodes) return DAMAGED;
    for (size_t next = 0; next < count; next++) {
        int32_t node = walk[next], first = child[node];
        if (!boxes_meet(s->limits, box[node])) continue;
        if (first < 0) {
            leaves[s->leaves.count++] = node;
            FETCH(AT(s, SPAN, Span) + node);
            continue;
        }
        if ((size_t)first + 1 >= s->nodes || count + 2 > s->nodes) return DAMAGED;
        FETCH(box + first), FETCH(box + first + 1), FETCH(child + first);
        walk[count++] = first, walk[count++] = first + 1;
    }
    return DONE;
}

/* Fill `slots` with those of the leaves that both sketches allow, and return how many, or -1 for damage. */
static int sift(Search *s, const int32_t *leaves, size_t leaf_count, int32_t *slots) {
    const Box *item = AT(s, ITEM, Box), limits = s->limits;
    const Outline *outlines = AT(s, OUTLINES, Outline);
    Span spans[LEAVES_AT_ONCE];
    int span_count = 0, count = 0, asked = 0;
    for (size_t leaf = 0; leaf < leaf_count; leaf++) {
        if (!boxes_meet(limits, AT(s, BOX, Box)[leaves[leaf]])) continue;
        Span span = spans[span_count++] = AT(s, SPAN, Span)[leaves[leaf]];
        if (span.start < 0 || (size_t)span.stop > s->slots || span.stop - span.start > LEAF_SIZE) return -1;
    }
    for (int leaf = -LEAVES_AHEAD; leaf < span_count; leaf++) {
        if (leaf + LEAVES_AHEAD < span_count) {
            Span ahead = spans[leaf + LEAVES_AHEAD];
            for (int32_t slot = ahead.start; slot < ahead.stop + 3; slot += 4) FETCH(item + slot);
        }
        if (leaf < 0) continue;
        for (int32_t slot = spans[leaf].start; slot < spans[leaf].stop; slot++)
            slots[count] = slot, count += boxes_meet(limits, item[slot]);
        for (int turn = 0; turn < 4 && asked < count; turn++) FETCH(outlines + slots[asked++]);
    }
    while (asked < count) FETCH(outlines + slots[asked++]);
    return keep_fitting(s, slots, count);
}

/* Compare every shared bin, list the standards within reach, and narrow the reach by each. */
static int compare(Search *s, int32_t *slots, int count) {
    const Record *records = AT(s, RECORDS, Record);
    const int16_t *columns = AT(s, COLUMNS, int16_t), *own = AT(s, OWN_COLUMNS, int16_t) + s->query->start;
    int32_t *rows = slots, reach = s->reach;
    if (!make_room(&s->pairs, count, sizeof(Pair))) return NO_MEMORY;
    for (int i = 0; i < count; i++) {
        rows[i] = AT(s, ROW, int32_t)[slots[i]];
        if ((size_t)rows[i] >= LENGTH(s, RECORDS, Record)) return DAMAGED;
        FETCH(records + rows[i]), FETCH(&records[rows[i]].clean_bins);
    }
    for (int i = 0; i < count; i++) {
        uint64_t start = records[rows[i]].column_start, length = LENGTH(s, COLUMNS, int16_t);
        if (start > length || (uint64_t)records[rows[i]].clean_bins > length - start) return DAMAGED;
        FETCH(columns + start), FETCH(columns + start + 32);
    }
    for (int i = 0; i < count; i++) {
        const Record *record = records + rows[i];
        const int16_t *theirs = columns + record->column_start;
        int shared = record->clean_bins < s->query->clean_bins ? record->clean_bins : s->query->clean_bins;
        int16_t largest = 0;
        for (int bin = 0; bin < shared; bin++) {
            int16_t difference = own[bin] > theirs[bin] ? own[bin] - theirs[bin] : theirs[bin] - own[bin];
            largest = difference > largest ? difference : largest;
        }
        if (largest > reach) continue;
        ((Pair *)s->pairs.items)[s->pairs.count++] = (Pair){s->number, rows[i], largest};
        if (record->pia >= 0 && record->pia < (float)STRETCH_STEPS / STRETCH_STEPS_PER_DB) {
            double stretch = AT(s, STRETCHES, double)[s->query->stretch + (int)(record->pia * STRETCH_STEPS_PER_DB)];
            if (largest * stretch + 1 < reach) reach = largest * stretch + 1;
        }
    }
    if (reach < s->reach) set_reach(s, reach);
    return DONE;
}

static int search_one(Search *s) {
    int32_t slots[LEAVES_AT_ONCE * LEAF_SIZE];
    size_t kept = s->pairs.count;
    s->query = AT(s, QUERIES, Query) + s->number;
    set_reach(s, s->query->reach);
    int status = find_leaves(s);
    for (size_t first = 0; status == DONE && first < s->leaves.count; first += LEAVES_AT_ONCE) {
        size_t left = s->leaves.count - first;
        int count = sift(s, (int32_t *)s->leaves.items + first, left < LEAVES_AT_ONCE ? left : LEAVES_AT_ONCE, slots);
        if (count < 0) return DAMAGED;
        /* Where standards crowd, a few of them narrow the reach so much that most others no longer fit. */
        while (status == DONE && count > 0) {
            int32_t some = count < COMPARED_AT_ONCE ? count : COMPARED_AT_ONCE, reach = s->reach;
            status = compare(s, slots + (count -= some), some);
            if (s->reach < reach) count = keep_fitting(s, slots, count);
        }
    }
    Pair *pairs = s->pairs.items;
    for (size_t i = kept; i < s->pairs.count; i++)
        if (pairs[i].largest <= s->reach) pairs[kept++] = pairs[i];
    s->pairs.count = kept;
    return status;
}

static int search(Search *s) {
    s->nodes = LENGTH(s, CHILD, int32_t), s->slots = LENGTH(s, ROW, int32_t);
    if (LENGTH(s, SPAN, Span) < s->nodes || LENGTH(s, BOX, Box) < s->nodes) return DAMAGED;
    if (LENGTH(s, ITEM, Box) < s->slots || LENGTH(s, OUTLINES, Outline) < s->slots) return DAMAGED;
    /* Only the pages that a walk reaches take memory. */
    if (!make_room(&s->walk, s->nodes + 1, 4) || !make_room(&s->leaves, s->nodes + 1, 4)) return NO_MEMORY;
    int status = DONE;
    for (; status == DONE && (size_t)s->number < LENGTH(s, QUERIES, Query) && s->pairs.count < PAIRS_AT_ONCE; s->number++)
        status = search_one(s);
    return status;
}

static PyObject *prefilter(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Search s = {0};
    Py_buffer *a = s.arrays;
    if (!PyArg_ParseTuple(arguments, "iy*y*y*y*y*y*y*y*y*y*y*", &s.number, a, a + 1, a + 2, a + 3, a + 4, a + 5, a + 6,
                          a + 7, a + 8, a + 9, a + 10))
        return NULL;
    int status;
    Py_BEGIN_ALLOW_THREADS
    status = search(&s);
    Py_END_ALLOW_THREADS
    PyObject *result = NULL;
    /* Not the format y#: built with the headers of Python 3.13 or later, that fails under 3.11 and 3.12. */
    if (status == DONE)
        result = Py_BuildValue("iN", s.number, PyBytes_FromStringAndSize(s.pairs.items, s.pairs.count * sizeof(Pair)));
    else if (status == DAMAGED)
        PyErr_SetString(PyExc_IndexError, "the library's index points outside the library");
    else
        PyErr_NoMemory();
    free(s.walk.items), free(s.leaves.items), free(s.pairs.items);
    for (int array = 0; array < ARRAYS; array++) PyBuffer_Release(a + array);
    return result;
}

static PyMethodDef methods[] = {
    {"prefilter", prefilter, METH_VARARGS, "From a query's number on: the number at which it stopped, and the pairs found."}, {0}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_prefilter", .m_methods = methods};

PyMODINIT_FUNC PyInit__prefilter(void) { return PyModuleDef_Init(&definition); }
