/* Gathering and scattering for kernels that take LANES cells or facets at once. batches.py defines LANES. */
#include <stdint.h>
#include <string.h>

typedef double Lanes __attribute__((vector_size(8 * LANES)));
#define FOR_LANES _Pragma("omp simd") for (int lane = 0; lane < LANES; lane++)

/* A map gives each entity `arity` nodes, and each node has `size` values. */
static inline void gather(Lanes *restrict packed, const double *restrict values, const int *restrict map, int arity,
                          int size, const int *restrict entities)
{
    for (int lane = 0; lane < LANES; lane++)
        for (int i = 0; i < arity; i++)
            for (int k = 0; k < size; k++)
                packed[i * size + k][lane] = values[(long)map[(long)entities[lane] * arity + i] * size + k];
}

static inline void add_to_vector(const Lanes *restrict packed, double *restrict values, const int *restrict map,
                                 int arity, int size, const int *restrict entities, int count)
{
    for (int lane = 0; lane < count; lane++)
        for (int i = 0; i < arity; i++)
            for (int k = 0; k < size; k++)
                values[(long)map[(long)entities[lane] * arity + i] * size + k] += packed[i * size + k][lane];
}

/* An AIJ matrix. The CSR arrays are those of the rows and columns that this rank owns. */
typedef struct {
    void *handle;
    int (*set_values)(void *, int, const int *, int, const int *, const double *, int);
    const int *starts, *columns;
    double *values;
    long first_row, last_row, first_column;
    const int *row_map, *column_map;
    /* The global number of each node's first unknown. */
    const int *row_numbers, *column_numbers;
    /* The cached offset within its CSR rows of each block of each entity's element matrix. */
    uint16_t *places;
    long error;
} Matrix;

enum { ADD_VALUES = 2, UNKNOWN = 0xFFFF, ELSEWHERE = 0xFFFE };

static int place_of(int column, const int *columns, int length)
{
    int low = 0;
    for (int left = length; left > 1; left -= left / 2) low += columns[low + left / 2] <= column ? left / 2 : 0;
    return length && columns[low] == column && low < ELSEWHERE ? low : ELSEWHERE;
}

static void add_through_petsc(Matrix *matrix, int row, int height, int column, int width, const Lanes *block,
                              int stride, int lane)
{
    int rows[height], columns[width];
    double values[height * width];
    for (int a = 0; a < height; a++)
        for (int b = 0; b < width; b++) {
            rows[a] = row + a;
            columns[b] = column + b;
            values[a * width + b] = block[a * stride + b][lane];
        }
    int error = matrix->set_values(matrix->handle, height, rows, width, columns, values, ADD_VALUES);
    if (error) matrix->error = error;
}

/* Add element matrices directly to the CSR values. A node's rows share one sparsity pattern, so one offset
   serves a whole block. Entries in another rank's rows or columns go through MatSetValues. */
static inline void add_to_matrix(const Lanes *restrict packed, Matrix *matrix, int rows, int height, int columns,
                                 int width, const int *restrict entities, int count)
{
    for (int lane = 0; lane < count; lane++)
        for (int i = 0; i < rows; i++) {
            int row = matrix->row_numbers[matrix->row_map[(long)entities[lane] * rows + i]];
            int is_owned = row >= matrix->first_row && row < matrix->last_row;
            long start = is_owned ? matrix->starts[row - matrix->first_row] : 0;
            int length = is_owned ? matrix->starts[row - matrix->first_row + 1] - start : 0;
            uint16_t *restrict places = matrix->places;
            matrix->places += columns;
            for (int j = 0; j < columns; j++) {
                const Lanes *block = packed + (i * height * columns + j) * width;
                if (places[j] >= ELSEWHERE) {
                    int column = matrix->column_numbers[matrix->column_map[(long)entities[lane] * columns + j]];
                    if (places[j] == UNKNOWN)
                        places[j] = place_of(column - matrix->first_column, matrix->columns + start, length);
                    if (places[j] == ELSEWHERE) {
                        add_through_petsc(matrix, row, height, column, width, block, columns * width, lane);
                        continue;
                    }
                }
                double *restrict target = matrix->values + start + places[j];
                for (int a = 0; a < height; a++)
                    for (int b = 0; b < width; b++) target[a * length + b] += block[a * columns * width + b][lane];
            }
        }
}
