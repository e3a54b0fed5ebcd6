/* Lookup tables and elementary functions for the single-precision kernel. code_generation.py puts COLUMNS
   and `tabulate` in front of this file.

   The functions have no branches and are inlined, so that the loop over cells vectorises. */
#define INLINE static inline __attribute__((always_inline))

typedef union { float number; int bits; } Word;

/* Tests the bits, since -ffast-math assumes that every number is finite. Clang would optimise away a
   constant mask. */
static volatile int exponent_bits = 0x7f800000;
INLINE int is_finite(float x, int mask) { return ((Word){.number = x}.bits & mask) != mask; }

/* The number of single-cell steps that had to be repeated in double precision. */
static long rescues;
void count_rescues(long *count) { *count = rescues; }

/* 2^k times a polynomial in the remainder, accurate to 3e-7. The argument is clamped to [-60, 60]. */
INLINE float exp_single(float x)
{
    const float y = fmaxf(fminf(x, 60.0f), -60.0f) * 1.442695041f;
    const int k = (int)(y + 127.5f);
    const float r = (y - (k - 127)) * 0.6931471806f;
    const Word power = {.bits = k << 23};
    return power.number
           * (1 + r * (1 + r * (1 / 2.0f + r * (1 / 6.0f + r * (1 / 24.0f + r * (1 / 120.0f + r * (1 / 720.0f)))))));
}

/* k log 2 + 2 atanh((m - 1) / (m + 1)), for x = 2^k m with m near 1. */
INLINE float log_single(float x)
{
    Word m = {.number = fmaxf(x, 1e-37f)};
    const int k = (m.bits - 0x3f3504f3) >> 23;
    m.bits -= k * (1 << 23);
    const float s = (m.number - 1) / (m.number + 1), t = s * s;
    return k * 0.6931471806f + s * (2 + t * (2 / 3.0f + t * (2 / 5.0f + t * (2 / 7.0f))));
}

INLINE float pow_single(float base, float exponent) { return exp_single(exponent * log_single(base)); }

/* (e^x - 1) / x for a decay, through e^-z = 1 / (1 + z + ... + z^7 / 7!). That is within 7e-4 for any z. */
INLINE float exprel_single(float x)
{
    const float z = fminf(-x, 30.0f);
    const float p =
        1 + z * (1 / 2.0f + z * (1 / 6.0f + z * (1 / 24.0f + z * (1 / 120.0f + z * (1 / 720.0f + z * (1 / 5040.0f))))));
    return p / (1 + fmaxf(-x, z) * p);
}

/* Each row holds every tabulated function at one v. The rows are 0.08 mV apart, from -255 to 259 mV. The
   offset avoids round numbers of mV, where a model may have 0 / 0. */
#define ROWS_PER_UNIT 1024
#define ROWS (6 * ROWS_PER_UNIT)
#define LOWEST (-2.0f + 1.0f / 8192)
static float table[ROWS + 1][COLUMNS] __attribute__((aligned(64)));

__attribute__((constructor)) static void fill_table(void)
{
    for (long row = 0; row <= ROWS; row++) tabulate(LOWEST + (double)row / ROWS_PER_UNIT, table[row]);
}

typedef float Eight __attribute__((vector_size(32), aligned(4)));
#ifdef __clang__
#define SHUFFLED(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
typedef int Places __attribute__((vector_size(32)));
#define SHUFFLED(a, b, ...) __builtin_shuffle(a, b, (Places){__VA_ARGS__})
#endif

/* Transposes eight functions for each of eight cells into eight cells for each function. */
INLINE void store_transposed(const Eight *in, float *out)
{
    Eight pairs[8], fours[8];
    for (int k = 0; k < 8; k += 2) {
        pairs[k] = SHUFFLED(in[k], in[k + 1], 0, 8, 1, 9, 4, 12, 5, 13);
        pairs[k + 1] = SHUFFLED(in[k], in[k + 1], 2, 10, 3, 11, 6, 14, 7, 15);
    }
    for (int k = 0; k < 8; k += 4)
        for (int j = 0; j < 2; j++) {
            fours[k + 2 * j] = SHUFFLED(pairs[k + j], pairs[k + j + 2], 0, 1, 8, 9, 4, 5, 12, 13);
            fours[k + 2 * j + 1] = SHUFFLED(pairs[k + j], pairs[k + j + 2], 2, 3, 10, 11, 6, 7, 14, 15);
        }
    for (int k = 0; k < 4; k++) {
        *(Eight *)(out + k * CHUNK) = SHUFFLED(fours[k], fours[k + 4], 0, 1, 2, 3, 8, 9, 10, 11);
        *(Eight *)(out + (k + 4) * CHUNK) = SHUFFLED(fours[k], fours[k + 4], 4, 5, 6, 7, 12, 13, 14, 15);
    }
}

/* Interpolates linearly. Whole rows are read and then transposed, which is much faster than gathering. */
static void look_up(long n, const float *restrict potentials, float found[restrict COLUMNS][CHUNK])
{
    int rows[CHUNK];
    float shares[CHUNK];
    for (long i = 0; i < n; i++) {
        /* Clamped as an integer, so that even a NaN stays inside the table. */
        const int row = (int)((potentials[i] - LOWEST) * ROWS_PER_UNIT);
        rows[i] = row < 0 ? 0 : row > ROWS - 1 ? ROWS - 1 : row;
        const float share = (potentials[i] - LOWEST) * ROWS_PER_UNIT - rows[i];
        shares[i] = fmaxf(fminf(share, 1), 0);
    }
    for (long first = 0; first < n; first += 8)
        for (long column = 0; column < COLUMNS; column += 8) {
            Eight cells[8];
            for (int k = 0; k < 8; k++) {
                const float *below = table[rows[first + k]] + column;
                const Eight low = *(const Eight *)below, high = *(const Eight *)(below + COLUMNS);
                cells[k] = low + shares[first + k] * (high - low);
            }
            store_transposed(cells, &found[column][first]);
        }
}
