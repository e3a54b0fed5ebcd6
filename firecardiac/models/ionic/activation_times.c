/* Detects activation and repolarisation. The rows of `marks` are those of ActivationTimes, and an event
   that has not happened yet has the time -1. activation_times.py defines REST(i), so that a tissue with a
   single resting potential reads no array for it. */

/* About 60 mV. Only a stimulus goes higher, and that does not count towards the action potential's
   amplitude. */
#define HIGHEST_PEAK 1.7
#define LOWER(a, b) ((a) < (b) ? (a) : (b))

void mark(long n, double t, double dt, double threshold, const double *restrict rests,
          const double *restrict potential, double *restrict marks)
{
    double *restrict previous = marks, *restrict peak = marks + n, *restrict first = marks + 2 * n,
           *restrict last = marks + 3 * n, *restrict count = marks + 4 * n, *restrict recovery = marks + 5 * n,
           *restrict armed = marks + 6 * n;
    for (long start = 0; start < n; start += 64) {
        const long end = start + 64 < n ? start + 64 : n;
        /* Few nodes cross a threshold in any one step, so look for one before touching the other rows. */
        long crossings = 0;
#pragma omp simd reduction(+ : crossings)
        for (long i = start; i < end; i++) {
            const double rest = REST(i), rearm = (rest + threshold) / 2;
            const double v = potential[i], before = previous[i], low = rest + 0.1 * (LOWER(peak[i], HIGHEST_PEAK) - rest);
            crossings += ((before < threshold) & (v >= threshold)) | ((before >= rearm) & (v < rearm))
                         | ((before >= low) & (v < low));
        }
        for (long i = start; crossings && i < end; i++) {
            const double rest = REST(i), rearm = (rest + threshold) / 2;
            const double v = potential[i], before = previous[i], low = rest + 0.1 * (LOWER(peak[i], HIGHEST_PEAK) - rest);
            if (armed[i] && before < threshold && v >= threshold) {
                last[i] = t + dt * (threshold - before) / (v - before);
                if (count[i] == 0) first[i] = last[i];
                if (count[i] == 1 && recovery[i] < 0) recovery[i] = last[i];
                count[i] += 1;
                armed[i] = 0;
            }
            if (v < rearm) armed[i] = 1;
            if (count[i] == 1 && recovery[i] < 0 && before >= low && v < low)
                recovery[i] = t + dt * (low - before) / (v - before);
        }
#pragma omp simd
        for (long i = start; i < end; i++) {
            previous[i] = potential[i];
            peak[i] = potential[i] > peak[i] ? potential[i] : peak[i];
        }
    }
}
