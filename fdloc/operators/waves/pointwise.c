/* The pointwise part of the plane waves' operator, in one pass over the memory. */
#include "common.h"

/* out = kinetic + (potential - shift) * x, on n points. */
void add_potential(long n, const real *kinetic, const real *potential, double shift, const real *x,
                   real *out) {
  FLUSH_SUBNORMALS;
  const real lowered = (real)shift;
#pragma omp simd
  for (long i = 0; i < n; i++) out[i] = kinetic[i] + (potential[i] - lowered) * x[i];
  KEEP_SUBNORMALS;
}
