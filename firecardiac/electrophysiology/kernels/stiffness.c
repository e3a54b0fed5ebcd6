/* Products with the stiffness matrices in sliced ELLPACK (SELL) format, which sell_matrix.py describes.
   Rows come in slices of LANES, stored column by column and padded with zeros, so that loops vectorise.
   Only entries off the diagonal are stored: every row of a stiffness matrix sums to zero. So rounding them
   to single precision, which halves the memory traffic, moves a conductance by 1e-7 and loses no charge. */
#define LANES 8
#define EACH_LANE _Pragma("omp simd") for (int lane = 0; lane < LANES; lane++)

/* Adds each coarse cell's entries, which are its tensor's components times a template. */
void fill(long cells, long entries, long components, const double *restrict tensors,
          const double *restrict template, const int *restrict slots, double *restrict values)
{
    for (long cell = 0; cell < cells; cell++)
        for (long first = 0; first < entries; first += 256) {
            const long count = entries - first < 256 ? entries - first : 256;
            double sums[256];
            for (long e = 0; e < count; e++) sums[e] = 0;
            for (long k = 0; k < components; k++)
                for (long e = 0; e < count; e++)
                    sums[e] += tensors[cell * components + k] * template[k * entries + first + e];
            for (long e = 0; e < count; e++) values[slots[cell * entries + first + e]] += sums[e];
        }
}

/* out = weights v + K0 v + K1 v^2 / 2 */
void apply(long slices, const long *restrict starts, const int *restrict columns, const float *restrict k0,
           const float *restrict k1, const double *restrict weights, const double *restrict v, double *restrict out)
{
    for (long s = 0; s < slices; s++) {
        const double *own = v + s * LANES;
        double sum[LANES];
        EACH_LANE sum[lane] = weights[s * LANES + lane] * own[lane];
        for (long at = starts[s]; at < starts[s + 1]; at += LANES)
            EACH_LANE {
                const double other = v[columns[at + lane]];
                sum[lane] += (k0[at + lane] + k1[at + lane] * 0.5 * (other + own[lane])) * (other - own[lane]);
            }
        EACH_LANE out[s * LANES + lane] = sum[lane];
    }
}

/* Stores the Jacobian of `apply`, weights + K0 + K1 diag(v), in `entries` and `diagonal`. */
void linearise(long slices, const long *restrict starts, const int *restrict columns, const float *restrict k0,
               const float *restrict k1, const double *restrict weights, const double *restrict v,
               float *restrict entries, double *restrict diagonal)
{
    for (long s = 0; s < slices; s++) {
        const double *own = v + s * LANES;
        double sum[LANES];
        EACH_LANE sum[lane] = weights[s * LANES + lane];
        for (long at = starts[s]; at < starts[s + 1]; at += LANES)
            EACH_LANE {
                entries[at + lane] = k0[at + lane] + k1[at + lane] * v[columns[at + lane]];
                sum[lane] -= k0[at + lane] + k1[at + lane] * own[lane];
            }
        EACH_LANE diagonal[s * LANES + lane] = sum[lane];
    }
}

/* Multiplies x by the Jacobian that `linearise` stored. */
void multiply(long slices, const long *restrict starts, const int *restrict columns, const float *restrict entries,
              const double *restrict diagonal, const double *restrict x, double *restrict out)
{
    for (long s = 0; s < slices; s++) {
        double sum[LANES];
        EACH_LANE sum[lane] = diagonal[s * LANES + lane] * x[s * LANES + lane];
        for (long at = starts[s]; at < starts[s + 1]; at += LANES)
            EACH_LANE sum[lane] += entries[at + lane] * x[columns[at + lane]];
        EACH_LANE out[s * LANES + lane] = sum[lane];
    }
}

/* Sums the magnitudes of each row's entries, diagonal included, for Gershgorin's bound. */
void absolute_sums(long slices, const long *restrict starts, const float *restrict values, double *restrict out)
{
    for (long s = 0; s < slices; s++) {
        double apart[LANES] = {0}, diagonal[LANES] = {0};
        for (long at = starts[s]; at < starts[s + 1]; at += LANES)
            EACH_LANE {
                apart[lane] += __builtin_fabs(values[at + lane]);
                diagonal[lane] -= values[at + lane];
            }
        EACH_LANE out[s * LANES + lane] = apart[lane] + __builtin_fabs(diagonal[lane]);
    }
}
