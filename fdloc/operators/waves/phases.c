/* The pointwise work of a split step, in one pass. The C library's sincos would not vectorize. */
#include "common.h"

#define SINGLE (sizeof(real) == 4)
#define NEAREST(x) _Generic((x), float: __builtin_rintf, double: __builtin_rint)(x)
#define MODULUS(x) _Generic((x), float: __builtin_fabsf, double: __builtin_fabs)(x)
#define QUARTER_TURN 1.57079632679489661923

/* The sine and the cosine of so many quarter turns. Any finite number gives a unit vector. */
INLINE void on_circle(real quarters, real *sine, real *cosine) {
  real whole = NEAREST(quarters);
  real x = (quarters - whole) * (real)QUARTER_TURN;
  real square = x * x;
  /* Taylor's series by Horner's rule, with as many terms as the precision needs up to π/4. */
  real s = 1;
  real c = 1;
  UNROLLED(int k = SINGLE ? 10 : 16; k > 0; k -= 2) {
    s = 1 - square * (real)(1.0 / (k * (k + 1))) * s;
    c = 1 - square * (real)(1.0 / (k * (k - 1))) * c;
  }
  s *= x;
  /* The whole quarter turns are one of −2, …, 2, for which these two products are exact. */
  real quadrant = whole - 4 * NEAREST(whole / 4);
  real distance = MODULUS(quadrant);
  real quadrant_cosine = 1 - distance;
  real quadrant_sine = quadrant * (2 - distance);
  *sine = s * quadrant_cosine + c * quadrant_sine;
  *cosine = c * quadrant_cosine - s * quadrant_sine;
}

/* Multiply each complex u by exp(−i(time·frequency + coupling·|u|²)). */
void turn(long count, real *restrict u, const real *restrict frequencies, double time,
          double coupling) {
  FLUSH_SUBNORMALS;
  real linear = time / QUARTER_TURN;
  real cubic = coupling / QUARTER_TURN;
#pragma omp simd
  for (long i = 0; i < count; i++) {
    real re = u[2 * i];
    real im = u[2 * i + 1];
    real sine, cosine;
    on_circle(linear * frequencies[i] + cubic * (re * re + im * im), &sine, &cosine);
    u[2 * i] = re * cosine + im * sine;
    u[2 * i + 1] = im * cosine - re * sine;
  }
  KEEP_SUBNORMALS;
}
