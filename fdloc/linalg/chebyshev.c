/* One step of a three-term recurrence, in a single pass over its vectors. */
#include "common.h"

#define CHUNK 256 /* entries that are worked on while they are in cache */

/* older = alpha image + beta last - older, plus a complex combination of the sources. Those are
 * pairs of rows with real and imaginary parts, as the others then are. */
void recur(long rows, long size, double alpha, const real *restrict image, double beta,
           const real *restrict last, real *restrict older, long count, const real (*c)[2],
           const real *restrict sources) {
  FLUSH_SUBNORMALS;
  for (long first = 0; first < size; first += CHUNK) {
    const long end = MIN(first + CHUNK, size);
    for (long row = 0; row < rows * size; row += size)
      for (long k = row + first; k < row + end; k++) older[k] = alpha * image[k] + beta * last[k] - older[k];
    for (long i = 0; i < count; i++) {
      const real *x = sources + 2 * i * size, *y = x + size, a = c[i][0], b = c[i][1];
      _Pragma("omp simd") for (long k = first; k < end; k++) {
        older[k] += a * x[k] - b * y[k];
        older[size + k] += a * y[k] + b * x[k];
      }
    }
  }
  KEEP_SUBNORMALS;
}
