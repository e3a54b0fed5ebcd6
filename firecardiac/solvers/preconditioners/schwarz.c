/* Multiplicative Schwarz on a matrix of BLOCK x BLOCK blocks. schwarz.py defines BLOCK, which is at most 4.

   Matrices are stored in single precision, since memory bandwidth limits a sweep. All arithmetic is in double,
   so a sweep is a linear operator to rounding. A block is stored by columns. Four floats are read for each
   column, and the surplus is ignored. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

typedef float Stored __attribute__((vector_size(16), aligned(4)));
typedef double Lanes __attribute__((vector_size(32), aligned(8)));

#if defined(__AVX__)
#include <immintrin.h>
/* GCC 12 would otherwise convert the two halves separately. */
#define WIDEN(address) ((Lanes)_mm256_cvtps_pd(_mm_loadu_ps(address)))
#else
#define WIDEN(address) __builtin_convertvector(*(const Stored *)(address), Lanes)
#endif

/* Copy a CSR matrix into blocks whose pattern covers its own. The columns of both are sorted. */
void pack(long nodes, const int *row_starts, const int *row_columns, const double *values, const int *starts,
          const int *columns, float *blocks)
{
    memset(blocks, 0, sizeof(float) * BLOCK * BLOCK * starts[nodes]);
    for (long row = 0; row < nodes * BLOCK; row++) {
        long at = starts[row / BLOCK];
        for (long entry = row_starts[row]; entry < row_starts[row + 1]; entry++) {
            unsigned column = row_columns[entry];
            while (columns[at] != column / BLOCK) at++;
            blocks[(at * BLOCK + column % BLOCK) * BLOCK + row % BLOCK] = values[entry];
        }
    }
}

/* Return the rows of A x that belong to one node. */
static inline Lanes product(long node, const int *restrict starts, const int *restrict columns,
                            const float *restrict blocks, const double *restrict x)
{
    Lanes sums[BLOCK] = {{0}};
    for (long at = starts[node]; at < starts[node + 1]; at++) {
        const double *from = x + (long)columns[at] * BLOCK;
        for (int k = 0; k < BLOCK; k++) sums[k] += WIDEN(blocks + (at * BLOCK + k) * BLOCK) * from[k];
    }
    for (int k = 1; k < BLOCK; k++) sums[0] += sums[k];
    return sums[0];
}

/* r = b - A x */
void residual(long nodes, const int *starts, const int *columns, const float *blocks, const double *b,
              const double *x, double *r)
{
    for (long node = 0; node < nodes; node++) {
        Lanes image = product(node, starts, columns, blocks, x);
        for (int k = 0; k < BLOCK; k++) r[node * BLOCK + k] = b[node * BLOCK + k] - image[k];
    }
}

/* Gauss-Jordan elimination in place, with partial pivoting. An unknown with no pivot is left out. */
static void invert_dense(int size, int stride, double *restrict matrix, int *restrict swaps)
{
    for (int k = 0; k < size; k++) {
        int best = k;
        for (int i = k + 1; i < size; i++)
            if (fabs(matrix[i * stride + k]) > fabs(matrix[best * stride + k])) best = i;
        swaps[k] = best;
        double *restrict pivot_row = matrix + k * stride;
        if (best != k)
            for (int j = 0; j < stride; j++) {
                double held = pivot_row[j];
                pivot_row[j] = matrix[best * stride + j];
                matrix[best * stride + j] = held;
            }
        double scale = pivot_row[k] != 0 ? 1 / pivot_row[k] : 0;
        pivot_row[k] = 1;
        for (int j = 0; j < stride; j++) pivot_row[j] *= scale;
        for (int i = 0; i < size; i++) {
            if (i == k) continue;
            double *restrict row = matrix + i * stride;
            double factor = row[k];
            for (int j = 0; j < stride; j += 4) *(Lanes *)(row + j) -= factor * *(Lanes *)(pivot_row + j);
            row[k] = -factor * scale;
        }
    }
    for (int k = size - 1; k >= 0; k--)
        for (int i = 0; i < size && swaps[k] != k; i++) {
            double held = matrix[i * stride + k];
            matrix[i * stride + k] = matrix[i * stride + swaps[k]];
            matrix[i * stride + swaps[k]] = held;
        }
}

/* Invert each patch's submatrix, and store the inverse at the patch's offset in strips of four rows.
   `places` is workspace, which must be -1 for every node on entry. */
void invert(long patches, const int *patch_starts, const int *patch_nodes, const long *offsets, long largest,
            const int *starts, const int *columns, const float *blocks, int *places, float *inverses)
{
    double *matrix = malloc(sizeof(double) * (largest + 4) * (largest + 4));
    int *swaps = malloc(sizeof(int) * (largest + 1));
    for (long patch = 0; patch < patches; patch++) {
        const int *nodes = patch_nodes + patch_starts[patch];
        int count = patch_starts[patch + 1] - patch_starts[patch];
        int size = count * BLOCK;
        int stride = (size + 3) / 4 * 4;
        memset(matrix, 0, sizeof(double) * stride * stride);
        for (int i = 0; i < count; i++) places[nodes[i]] = i;
        for (int i = 0; i < count; i++)
            for (long at = starts[nodes[i]]; at < starts[nodes[i] + 1]; at++) {
                int j = places[columns[at]];
                for (int k = 0; k < BLOCK * BLOCK && j >= 0; k++)
                    matrix[(i * BLOCK + k % BLOCK) * stride + j * BLOCK + k / BLOCK] = blocks[at * BLOCK * BLOCK + k];
            }
        for (int i = 0; i < count; i++) places[nodes[i]] = -1;
        invert_dense(size, stride, matrix, swaps);
        float *inverse = inverses + offsets[patch];
        for (int strip = 0; strip < stride; strip += 4)
            for (int j = 0; j < size; j++)
                for (int lane = 0; lane < 4; lane++) *inverse++ = matrix[(strip + lane) * stride + j];
    }
    free(matrix);
    free(swaps);
}

/* One Schwarz sweep, forwards or backwards: solve on each patch in turn with the updated residual. */
void sweep(long backwards, long patches, const int *patch_starts, const int *patch_nodes, const long *offsets,
           long largest, const int *starts, const int *columns, const float *blocks, const float *inverses,
           const double *b, double *x)
{
    double r[largest + 4], change[largest + 4];
    for (long turn = 0; turn < patches; turn++) {
        long patch = backwards ? patches - 1 - turn : turn;
        const int *nodes = patch_nodes + patch_starts[patch];
        int count = patch_starts[patch + 1] - patch_starts[patch];
        int size = count * BLOCK;
        for (int i = 0; i < count; i++) {
            Lanes image = product(nodes[i], starts, columns, blocks, x);
            for (int k = 0; k < BLOCK; k++) r[i * BLOCK + k] = b[(long)nodes[i] * BLOCK + k] - image[k];
        }
        const float *inverse = inverses + offsets[patch];
        for (int strip = 0; strip < size; strip += 4) {
            Lanes sums[BLOCK] = {{0}};
            for (int j = 0; j < size; j += BLOCK)
                for (int k = 0; k < BLOCK; k++, inverse += 4) sums[k] += WIDEN(inverse) * r[j + k];
            for (int k = 1; k < BLOCK; k++) sums[0] += sums[k];
            *(Lanes *)(change + strip) = sums[0];
        }
        for (int i = 0; i < count; i++)
            for (int k = 0; k < BLOCK; k++) x[(long)nodes[i] * BLOCK + k] += change[i * BLOCK + k];
    }
}
