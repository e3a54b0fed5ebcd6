/* Single-precision kernels for multigrid cycles. packed_multigrid.py defines the HEIGHT and WIDTH of a block,
   and LANES, the number of floats to which each column of a block is padded. */
typedef float Column __attribute__((vector_size(4 * LANES), aligned(4)));

#if HEIGHT > 1
/* y = b + sign A x, for a block CSR matrix. Each store writes a whole padded column: the padding adds zero,
   and the next block row overwrites it. */
void product(long rows, const long *restrict starts, const int *restrict columns, const Column *restrict blocks,
             const float *restrict x, const float *b, double sign, float *y)
{
    for (long row = 0; row < rows; row++) {
        Column sums[WIDTH] = {{0}};
        for (long at = starts[row]; at < starts[row + 1]; at++)
            for (int k = 0; k < WIDTH; k++) sums[k] += blocks[at * WIDTH + k] * x[(long)columns[at] * WIDTH + k];
        for (int k = 1; k < WIDTH; k++) sums[0] += sums[k];
        *(Column *)(y + row * HEIGHT) = *(const Column *)(b + row * HEIGHT) + (float)sign * sums[0];
    }
}
#else
/* y = b + sign A x, for a scalar SELL matrix: slices of LANES rows, each stored column by column. */
void product(long slices, const long *restrict starts, const int *restrict columns, const float *restrict entries,
             const float *restrict x, const float *b, double sign, float *y)
{
    for (long s = 0; s < slices; s++) {
        Column sum = {0};
        for (long at = starts[s]; at < starts[s + 1]; at += LANES) {
            Column others;
            for (int lane = 0; lane < LANES; lane++) others[lane] = x[columns[at + lane]];
            sum += *(const Column *)(entries + at) * others;
        }
        *(Column *)(y + s * LANES) = *(const Column *)(b + s * LANES) + (float)sign * sum;
    }
}
#endif

/* One step of Chebyshev's iteration: d = old d + fresh r / diagonal, and x = kept x + d. */
void smooth(long n, double old, double fresh, double kept, const float *restrict inverse_diagonal,
            const float *restrict r, float *restrict d, float *restrict x)
{
    for (long i = 0; i < n; i++) {
        d[i] = (float)old * d[i] + (float)fresh * inverse_diagonal[i] * r[i];
        x[i] = (float)kept * x[i] + d[i];
    }
}
