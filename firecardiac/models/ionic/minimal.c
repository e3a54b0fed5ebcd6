/* One forward Euler step of the minimal model. minimal.py declares Parameters. Every branch is a select,
   so that the loop vectorises. */
#include <math.h>

/* (1 + tanh x) / 2, through the one function that every vector maths library has. */
static inline double smooth_step(double x) { return 1 / (1 + exp(fmax(fmin(-2 * x, 200), -200))); }

void react(long n, double dt, double dt_current, const Parameters *parameters, double *restrict potential,
           double *restrict gates)
{
    const Parameters p = *parameters;
    double *restrict gate1 = gates, *restrict gate2 = gates + n, *restrict gate3 = gates + 2 * n;
    const double rate11 = 1 / p.tau11_minus, rate12 = 1 / p.tau12_minus, rate_o1 = 1 / p.tau_o1,
                 rate_o2 = 1 / p.tau_o2, rate31 = 1 / p.tau31, rate32 = 1 / p.tau32;
#pragma omp simd
    for (long i = 0; i < n; i++) {
        const double v = potential[i], r1 = gate1[i], r2 = gate2[i], r3 = gate3[i];
        const double above1 = v >= p.theta1 ? 1.0 : 0.0, above2 = v >= p.theta2 ? 1.0 : 0.0;
        const double above_o = v >= p.theta_o ? 1.0 : 0.0, above1_minus = v >= p.theta1_minus ? 1.0 : 0.0;

        const double tau2_minus =
            p.tau21_minus + (p.tau22_minus - p.tau21_minus) * smooth_step(p.k2_minus * (v - p.v2_minus));
        const double tau_so = p.tau_so1 + (p.tau_so2 - p.tau_so1) * smooth_step(p.k_so * (v - p.v_so));
        const double r2_inf = (1 - above_o) * (1 - v / p.tau2_inf) + above_o * p.r2_inf;

        const double fast_in = -above1 * r1 * (v - p.theta1) * (p.v_v - v) / p.tau_fi;
        const double slow_in = -above2 * r2 * r3 / p.tau_si;
        const double slow_out =
            (1 - above2) * (v - p.v0) * (rate_o1 + above_o * (rate_o2 - rate_o1)) + above2 / tau_so;

        potential[i] = v - dt_current * (fast_in + slow_in + slow_out);
        gate1[i] = r1 + dt * ((1 - above1) * (1 - above1_minus - r1) * (rate11 + above1_minus * (rate12 - rate11))
                              - above1 * r1 / p.tau1_plus);
        gate2[i] = r2 + dt * ((1 - above2) * (r2_inf - r2) / tau2_minus - above2 * r2 / p.tau2_plus);
        gate3[i] = r3 + dt * (smooth_step(p.k3 * (v - p.v3)) - r3) * (rate31 + above2 * (rate32 - rate31));
    }
}
