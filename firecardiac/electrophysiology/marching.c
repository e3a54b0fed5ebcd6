/* Fast marching for grad T . M grad T = 1, on simplices of up to four nodes. A missing node is -1.
   An element's metric is given by the squared crossing times of its edges, in the order of EDGE.

   Under anisotropy a later node can lower an earlier one, so a node that falls goes back into the heap.
   Only `known` times are used, so the result does not depend on the order, nor on the ranks. */
#include <math.h>

#define NEVER 1e30
static const int EDGE[4][4] = {{0, 0, 1, 2}, {0, 0, 3, 4}, {1, 3, 0, 5}, {2, 4, 5, 0}};

typedef struct { double time; long node; } Entry;
/* `place` is each node's index among the entries, or -1. */
typedef struct { Entry *entries; int *place; long size; } Heap;

static inline void put(Heap *heap, long at, Entry entry)
{
    heap->entries[at] = entry;
    heap->place[entry.node] = at;
}

static inline void lower(Heap *heap, long node, double time)
{
    long at = heap->place[node] < 0 ? heap->size++ : heap->place[node];
    for (; at > 0 && heap->entries[(at - 1) / 2].time > time; at = (at - 1) / 2)
        put(heap, at, heap->entries[(at - 1) / 2]);
    put(heap, at, (Entry){time, node});
}

static inline long pop(Heap *heap)
{
    const long top = heap->entries[0].node;
    const Entry last = heap->entries[--heap->size];
    long at = 0;
    for (long child = 1; child < heap->size; child = 2 * at + 1) {
        child += child + 1 < heap->size && heap->entries[child + 1].time < heap->entries[child].time;
        if (heap->entries[child].time >= last.time) break;
        put(heap, at, heap->entries[child]);
        at = child;
    }
    put(heap, at, last);
    heap->place[top] = -1;
    return top;
}

/* The next two take the Gram matrix g of the edges from the unknown node to the nodes 0, 1 and 2, which
   were reached at 0, t1 and t2. With Q = 1 / g, they solve (T - t) . Q (T - t) = 1 for its larger root.
   They give NEVER unless Q (T - t) >= 0, which says that the ray comes from between those nodes. */
static inline double across_a_side(double g00, double g01, double g11, double t1)
{
    const double determinant = g00 * g11 - g01 * g01, side = g00 + g11 - 2 * g01;
    const double square = determinant * (side - t1 * t1);
    if (square <= 0 || side <= 0) return NEVER;
    const double T = ((g00 - g01) * t1 + sqrt(square)) / side;
    return g11 * T >= g01 * (T - t1) && g00 * (T - t1) >= g01 * T ? T : NEVER;
}

static inline double across_a_face(double g00, double g01, double g02, double g11, double g12, double g22,
                                   double t1, double t2)
{
    const double q00 = g11 * g22 - g12 * g12, q01 = g02 * g12 - g01 * g22, q02 = g01 * g12 - g02 * g11;
    const double q11 = g00 * g22 - g02 * g02, q12 = g01 * g02 - g00 * g12, q22 = g00 * g11 - g01 * g01;
    const double determinant = g00 * q00 + g01 * q01 + g02 * q02;
    const double e0 = q00 + q01 + q02, e1 = q01 + q11 + q12, e2 = q02 + q12 + q22;
    const double s0 = q01 * t1 + q02 * t2, s1 = q11 * t1 + q12 * t2, s2 = q12 * t1 + q22 * t2;
    const double a = e0 + e1 + e2, b = s0 + s1 + s2;
    const double square = b * b - a * (s1 * t1 + s2 * t2 - determinant);
    if (square <= 0 || determinant <= 0) return NEVER;
    const double T = (b + sqrt(square)) / a;
    return T * e0 >= s0 && T * e1 >= s1 && T * e2 >= s2 ? T : NEVER;
}

/* The earliest arrival at corner i by way of corner p, or anything beyond `bound` if it is not before that.
   `t` has each corner's time after p's, or NEVER. j and k are the other two. */
static inline double arrival(const double *squares, const double *t, int i, int p, int j, int k, double bound)
{
    const double g00 = squares[EDGE[i][p]], g11 = squares[EDGE[i][j]], g22 = squares[EDGE[i][k]];
    const double g01 = (g00 + g11 - squares[EDGE[p][j]]) / 2, g02 = (g00 + g22 - squares[EDGE[p][k]]) / 2;
    const int has_j = t[j] < NEVER, has_k = t[k] < NEVER;
    /* Only an obtuse angle lets a node come before one that it depends on. */
    if (bound <= 0 && !(has_j && g01 < 0) && !(has_k && g02 < 0)) return NEVER;
    if (has_j && has_k) {
        const double g12 = (g11 + g22 - squares[EDGE[j][k]]) / 2;
        const double inside = across_a_face(g00, g01, g02, g11, g12, g22, t[j], t[k]);
        if (inside < NEVER) return inside;
    }
    double best = bound > 0 && g00 < bound * bound ? sqrt(g00) : NEVER;
    if (has_j) best = fmin(best, across_a_side(g00, g01, g11, t[j]));
    if (has_k) best = fmin(best, across_a_side(g00, g02, g22, t[k]));
    return best;
}

/* Makes known every pending time up to `horizon`. No node gets a time before `now`, or before it is `ready`.
   Times further apart than `memory` belong to different waves. A node's elements are `around` it from
   `starts`, each as 4 times its number plus the node's corner. */
void march(long nodes, const long *starts, const int *around, const int *elements, const int *metric_of,
           const double *metrics, const double *ready, double *pending, double *known, Entry *entries,
           int *place, double now, double horizon, double memory)
{
    Heap heap = {entries, place, 0};
    for (long node = 0; node < nodes; node++)
        if (pending[node] <= horizon && pending[node] != known[node]) lower(&heap, node, pending[node]);
    while (heap.size) {
        const long node = pop(&heap);
        const double time = known[node] = pending[node];
        for (long at = starts[node]; at < starts[node + 1]; at++) {
            const int element = around[at] >> 2, p = around[at] & 3;
            const int *corners = elements + 4L * element;
            const double *squares = metrics + 6L * metric_of[element];
            if (squares[0] >= NEVER) continue;
            double t[4];
            for (int c = 0; c < 4; c++) {
                const double after = corners[c] < 0 ? NEVER : known[corners[c]] - time;
                t[c] = fabs(after) < memory ? after : NEVER;
            }
            for (int turn = 1; turn < 4; turn++) {
                const int i = p ^ turn, j = p ^ (turn % 3 + 1), k = i ^ j ^ p;
                const long other = corners[i];
                if (other < 0 || ready[other] > time + memory) continue;
                const double offer = fmax(time + arrival(squares, t, i, p, j, k, pending[other] - time), now);
                if (offer < ready[other] || offer >= NEVER / 2 || offer > pending[other] - 1e-7) continue;
                pending[other] = offer;
                if (offer <= horizon) lower(&heap, other, offer);
            }
        }
    }
}

/* Fills `around`, given `cursors` that begin at each node's start. */
void gather(long corners, const int *elements, long *cursors, int *around)
{
    for (long corner = 0; corner < corners; corner++)
        if (elements[corner] >= 0) around[cursors[elements[corner]]++] = corner;
}
