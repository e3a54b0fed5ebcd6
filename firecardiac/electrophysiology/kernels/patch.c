/* Kernels that find and pack a multirate patch, in the SELL format that sell_matrix.py describes. */
#define LANES 8

/* Sets `reached` to 1 in the columns of every row whose `source` is not zero. */
void reach(long rows, const long *restrict starts, const int *restrict columns, const double *restrict source,
           double *restrict reached)
{
    for (long row = 0; row < rows; row++)
        if (source[row] != 0)
            for (long at = starts[row / LANES] + row % LANES; at < starts[row / LANES + 1]; at += LANES)
                reached[columns[at]] = 1;
}

/* Copies some rows of K0 and K1 into new slices. `places` gives each old column's new one, or -1 to drop it.
   A row of -1 is padding. The new arrays must have room for every slot of the old slices of those rows. */
void pack(long slices, const long *restrict rows, const int *restrict places, const long *restrict starts,
          const int *restrict columns, const float *restrict k0, const float *restrict k1,
          long *restrict new_starts, int *restrict new_columns, float *restrict new_k0, float *restrict new_k1)
{
    new_starts[0] = 0;
    for (long s = 0; s < slices; s++) {
        long ends[LANES], end = new_starts[s];
        for (int lane = 0; lane < LANES; lane++) {
            const long row = rows[s * LANES + lane];
            long to = new_starts[s] + lane;
            if (row >= 0)
                for (long at = starts[row / LANES] + row % LANES; at < starts[row / LANES + 1]; at += LANES)
                    if (places[columns[at]] >= 0 && (k0[at] != 0 || k1[at] != 0)) {
                        new_columns[to] = places[columns[at]];
                        new_k0[to] = k0[at];
                        new_k1[to] = k1[at];
                        to += LANES;
                    }
            ends[lane] = to;
            if (to - lane > end) end = to - lane;
        }
        for (int lane = 0; lane < LANES; lane++)
            for (long to = ends[lane]; to < end; to += LANES) {
                new_columns[to] = s * LANES + lane;
                new_k0[to] = new_k1[to] = 0;
            }
        new_starts[s + 1] = end;
    }
}
