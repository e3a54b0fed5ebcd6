/* Fast marching for grad T . M grad T = 1, on simplices of up to four nodes. A missing node is -1. An
   element's metric is given by the squared travel times along its edges, in the order of EDGE.

   Under anisotropy a later node can lower the time of an earlier one, which then goes back into the heap.
   Only `known` times are used, so the result depends neither on the order nor on the partition. */
#include <math.h>

#define NEVER 1e30
/* An update that would lower a time by less than this, in ms, is ignored. */
#define SETTLED 1e-7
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

/* Updates are gathered into a batch, and then solved with no branch, so that they vectorise. Each is for a
   `node` whose edges to three others have the Gram matrix g. Those were reached at 0, t1 and t2, or NEVER. */
#define BATCH 96
#define LANES 8
typedef struct {
    double g00[BATCH], g01[BATCH], g02[BATCH], g11[BATCH], g12[BATCH], g22[BATCH], t1[BATCH], t2[BATCH];
    double arrival[BATCH];
    long node[BATCH];
} Batch;

/* The next two solve (T - t) . Q (T - t) = 1 for its larger root, with Q the inverse of g.
   They give NEVER unless Q (T - t) >= 0, which says that the ray comes from between those nodes. */
static inline double across_a_side(double g00, double g01, double g11, double t1)
{
    const double determinant = g00 * g11 - g01 * g01, side = fmax(g00 + g11 - 2 * g01, 1e-100);
    const double square = determinant * (side - t1 * t1);
    const double T = ((g00 - g01) * t1 + sqrt(fmax(square, 0))) / side;
    const int is_between = (g11 * T >= g01 * (T - t1)) & (g00 * (T - t1) >= g01 * T);
    return (square > 0) & (t1 < NEVER) & is_between ? T : NEVER;
}

static inline double across_a_face(double g00, double g01, double g02, double g11, double g12, double g22,
                                   double t1, double t2)
{
    const double q00 = g11 * g22 - g12 * g12, q01 = g02 * g12 - g01 * g22, q02 = g01 * g12 - g02 * g11;
    const double q11 = g00 * g22 - g02 * g02, q12 = g01 * g02 - g00 * g12, q22 = g00 * g11 - g01 * g01;
    const double determinant = g00 * q00 + g01 * q01 + g02 * q02;
    const double e0 = q00 + q01 + q02, e1 = q01 + q11 + q12, e2 = q02 + q12 + q22;
    const double s0 = q01 * t1 + q02 * t2, s1 = q11 * t1 + q12 * t2, s2 = q12 * t1 + q22 * t2;
    const double a = fmax(e0 + e1 + e2, 1e-100), b = s0 + s1 + s2;
    const double square = b * b - a * (s1 * t1 + s2 * t2 - determinant);
    const double T = (b + sqrt(fmax(square, 0))) / a;
    const int is_between = (T * e0 >= s0) & (T * e1 >= s1) & (T * e2 >= s2);
    return (square > 0) & (determinant > 0) & (t1 < NEVER) & (t2 < NEVER) & is_between ? T : NEVER;
}

/* The earliest arrival by way of the first of the three: along its edge, or across a side or the face. */
static inline void solve(Batch *restrict b, long count)
{
    for (long first = 0; first < count; first += LANES)
#pragma omp simd
        for (long n = first; n < first + LANES; n++) {
            const double g00 = b->g00[n], g01 = b->g01[n], g02 = b->g02[n], g11 = b->g11[n], g22 = b->g22[n];
            const double sides = fmin(across_a_side(g00, g01, g11, b->t1[n]), across_a_side(g00, g02, g22, b->t2[n]));
            const double face = across_a_face(g00, g01, g02, g11, b->g12[n], g22, b->t1[n], b->t2[n]);
            b->arrival[n] = fmin(fmin(sqrt(g00), sides), face);
        }
}

/* Adds the updates of an element's other corners by way of corner p, which was reached at `time`. */
static inline long gather_updates(Batch *restrict b, long count, const int *corners, const double *squares, int p,
                                  const double *known, const double *pending, double time, double memory)
{
    double t[4];
    long nodes[4];
    for (int turn = 1; turn < 4; turn++) {
        const int corner = corners[p ^ turn];
        nodes[turn] = corner < 0 ? corners[p] : corner;
        const double after = known[nodes[turn]] - time;
        const int is_the_same_wave = (fabs(after) < memory) | (after * after <= 1.001 * squares[EDGE[p][p ^ turn]]);
        t[turn] = (corner >= 0) & is_the_same_wave ? after : NEVER;
    }
    /* The corner p ^ turn has the edge `near` to p, and lies opposite the edge `far` between the other two. */
    const double near[4] = {0, squares[EDGE[p][p ^ 1]], squares[EDGE[p][p ^ 2]], squares[EDGE[p][p ^ 3]]};
    const double far[4] = {0, squares[EDGE[p ^ 2][p ^ 3]], squares[EDGE[p ^ 3][p ^ 1]], squares[EDGE[p ^ 1][p ^ 2]]};
#pragma GCC unroll 3
    for (int i = 1; i < 4; i++) {
        const int j = i % 3 + 1, k = j % 3 + 1;
        const double g01 = (near[i] + far[k] - near[j]) / 2, g02 = (near[i] + far[j] - near[k]) / 2;
        b->g00[count] = near[i];
        b->g11[count] = far[k];
        b->g22[count] = far[j];
        b->g01[count] = g01;
        b->g02[count] = g02;
        b->g12[count] = (far[k] + far[j] - far[i]) / 2;
        b->t1[count] = t[j];
        b->t2[count] = t[k];
        b->node[count] = nodes[i];
        /* Only an obtuse angle lets a node come before one that it depends on. */
        const int is_obtuse = ((t[j] < NEVER) & (g01 < 0)) | ((t[k] < NEVER) & (g02 < 0));
        count += (nodes[i] != corners[p]) & ((pending[nodes[i]] > time) | is_obtuse);
    }
    return count;
}

/* Makes known every pending time up to `horizon`. No node gets a time before `now`, or before it is
   `ready`. Times that differ by more than `memory`, and by more than their edge's travel time, belong to
   different wavefronts. `around` lists each node's elements from `starts`, each as 4 times its number plus
   the node's corner. Nodes that are never ready have prescribed times, which lie within `span` of each
   other. */
void march(long nodes, const long *starts, const int *around, const int *elements, const int *metric_of,
           const double *metrics, const double *last, const double *ready, double *pending, double *known, Entry *entries,
           int *place, double now, double horizon, double memory, double span)
{
    Heap heap = {entries, place, 0};
    Batch batch = {0};
    for (long node = 0; node < nodes; node++)
        if (pending[node] <= horizon && pending[node] != known[node]) lower(&heap, node, pending[node]);
    while (heap.size) {
        const long node = pop(&heap);
        const double time = known[node] = pending[node];
        /* A wavefront is scattered through memory, so the next nodes' elements are prefetched. */
        for (long next = 1; next < 3 && next < heap.size; next++)
            __builtin_prefetch(around + starts[entries[next].node]);
        for (long at = starts[entries[0].node]; at < starts[entries[0].node + 1]; at++) {
            __builtin_prefetch(elements + (around[at] & ~3));
            __builtin_prefetch(metric_of + (around[at] >> 2));
        }
        for (long at = starts[node]; at < starts[node + 1];) {
            long count = 0;
            for (; at < starts[node + 1] && count + 3 <= BATCH; at++) {
                const int element = around[at] >> 2;
                const double *squares = metrics + 6L * metric_of[element];
                if (squares[0] >= NEVER) continue;
                count = gather_updates(&batch, count, elements + 4L * element, squares, around[at] & 3, known,
                                       pending, time, memory);
            }
            solve(&batch, count);
            for (long n = 0; n < count; n++) {
                const long other = batch.node[n];
                const double offer = fmax(time + batch.arrival[n], now);
                if ((offer > pending[other] - SETTLED) | (offer < ready[other])) continue;
                /* The other node's last wavefront came along this edge, or collided with this one in it.
                   It cannot be reflected, however long the crossing took. The margin is for edges that
                   have since been stretched. */
                const double since = fmax(time - last[other], 0) / 1.5;
                if (since * since <= batch.g00[n]) continue;
                /* Nor may a late point of a prescribed map reactivate what its early points activated. */
                if ((ready[node] >= NEVER) & (time - last[other] <= span)) continue;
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

/* Finds the update from which each node took its time: the element's entry in `around`, the arrival time, and
   the barycentric weights of the point from which the ray comes. Corner p ^ turn has weights[turn - 1]. */
void upwind(long nodes, const long *starts, const int *around, const int *elements, const int *metric_of,
            const double *metrics, const double *times, int *entries, double *arrivals, double *weights)
{
    for (long node = 0; node < nodes; node++) {
        double *w = weights + 3 * node;
        arrivals[node] = NEVER;
        for (long at = starts[node]; at < starts[node + 1]; at++) {
            const int p = around[at] & 3, *corners = elements + (around[at] & ~3);
            const double *squares = metrics + 6L * metric_of[around[at] >> 2];
            double t[3], g[3][3], earliest = NEVER;
            for (int i = 0; i < 3; i++) {
                t[i] = corners[p ^ (i + 1)] < 0 ? NEVER : times[corners[p ^ (i + 1)]];
                earliest = fmin(earliest, t[i]);
                g[i][i] = squares[EDGE[p][p ^ (i + 1)]];
            }
            if (squares[0] >= NEVER || earliest >= arrivals[node] || earliest > times[node]) continue;
            for (int i = 0; i < 3; i++) {
                const int j = (i + 1) % 3;
                g[i][j] = g[j][i] = (g[i][i] + g[j][j] - squares[EDGE[p ^ (i + 1)][p ^ (j + 1)]]) / 2;
            }
#define OFFER(time, wi, wj, wk)                                                                          \
    if ((time) < arrivals[node]) {                                                                       \
        const double sum = (wi) + (wj) + (wk);                                                           \
        arrivals[node] = (time), entries[node] = around[at];                                             \
        w[i] = (wi) / sum, w[j] = (wj) / sum, w[k] = (wk) / sum;                                         \
    }
            for (int i = 0; i < 3; i++) {
                const int j = (i + 1) % 3, k = (i + 2) % 3;
                if (t[i] >= NEVER) continue;
                OFFER(t[i] + sqrt(g[i][i]), 1.0, 0.0, 0.0)
                if (t[j] >= NEVER) continue;
                const double t1 = t[j] - t[i], t2 = t[k] - t[i];
                double T = across_a_side(g[i][i], g[i][j], g[j][j], t1);
                OFFER(t[i] + T, g[j][j] * T - g[i][j] * (T - t1), g[i][i] * (T - t1) - g[i][j] * T, 0.0)
                if (i || t[k] >= NEVER) continue;
                T = across_a_face(g[0][0], g[0][1], g[0][2], g[1][1], g[1][2], g[2][2], t1, t2);
                /* The weights are in proportion to Q (T - t), with Q the adjugate of g. */
                double ray[3] = {0, 0, 0};
                const double left[3] = {T, T - t1, T - t2};
                for (int a = 0; a < 3 && T < NEVER; a++)
                    for (int b = 0; b < 3; b++) {
                        const int a1 = (a + 1) % 3, a2 = (a + 2) % 3, b1 = (b + 1) % 3, b2 = (b + 2) % 3;
                        ray[a] += (g[a1][b1] * g[a2][b2] - g[a1][b2] * g[a2][b1]) * left[b];
                    }
                OFFER(t[0] + T, ray[0], ray[1], ray[2])
            }
        }
    }
}
