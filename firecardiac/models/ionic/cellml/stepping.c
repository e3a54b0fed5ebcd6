/* Adaptive sub-stepping around an ionic model's generated kernel. code_generation.py puts GATES, CHUNK,
   LANES and `advance` in front of this file.

   `advance` takes one sub-step for each of n cells: as much of its remaining time `left` as changes it by
   no more than `change`. Most cells finish the step at once. The few that are in an upstroke are packed
   together and continue alone. n is always a multiple of LANES, so a cell's result never depends on its
   place in memory. */
#define MOST_PARTS 256

static void finish(long count, const long *cells, double *left, double shortest, double change, double scale,
                   long stride, double *v, double *gates)
{
    double own_v[CHUNK], own_gates[(GATES + 1) * CHUNK], own_left[CHUNK];
    long home[CHUNK];
    for (long k = 0; k < (count + LANES - 1) / LANES * LANES; k++) {
        /* Copies with no time left fill the last vector. */
        const long cell = home[k] = cells[k < count ? k : 0];
        own_left[k] = k < count ? left[k] : 0;
        own_v[k] = v[cell];
        for (long g = 0; g < GATES; g++) own_gates[g * CHUNK + k] = gates[g * stride + cell];
    }
    /* The count bounds the loop for a cell that has blown up. */
    for (long round = 0; count > 0; round++) {
        const long padded = (count + LANES - 1) / LANES * LANES;
        advance(padded, CHUNK, shortest, change, scale, own_left, own_v, own_gates);
        for (long k = count - 1; k >= 0; k--) {
            if (own_left[k] > 0 && round < MOST_PARTS) continue;
            const long last = --count;
            v[home[k]] = own_v[k];
            own_v[k] = own_v[last];
            for (long g = 0; g < GATES; g++) {
                gates[g * stride + home[k]] = own_gates[g * CHUNK + k];
                own_gates[g * CHUNK + k] = own_gates[g * CHUNK + last];
            }
            home[k] = home[last];
            own_left[k] = own_left[last];
            own_left[last] = 0;
        }
    }
}

/* Takes `steps` steps of dt. `scale` multiplies the ionic current. */
void repeat(long steps, long n, double dt, double scale, double change, double *v, double *gates)
{
    const double shortest = dt / MOST_PARTS;
#ifdef __x86_64__
    /* Subnormal numbers are slow on some processors, so they are flushed to zero in here. */
    const unsigned mode = __builtin_ia32_stmxcsr();
    __builtin_ia32_ldmxcsr(mode | 0x8040);
#endif
    for (long first = 0; first < n; first += CHUNK) {
        const long size = n - first < CHUNK ? n - first : CHUNK;
        for (long step = 0; step < steps; step++) {
            double left[CHUNK];
            long cells[CHUNK], count = 0;
            for (long k = 0; k < size; k++) left[k] = dt;
            advance(size / LANES * LANES, n, shortest, change, scale, left, v + first, gates + first);
            for (long k = 0; k < size; k++)
                if (left[k] > 0) {
                    cells[count] = first + k;
                    left[count++] = left[k];
                }
            if (count) finish(count, cells, left, shortest, change, scale, n, v, gates);
        }
    }
#ifdef __x86_64__
    __builtin_ia32_ldmxcsr(mode);
#endif
}
