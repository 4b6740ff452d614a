/* Solves along one axis of an array, with a matrix LDL' that has BAND entries below its diagonal. */
#include "common.h"

#define ROWS 8 /* lines along the last axis that are solved together, to hide the latency */

/* Entry k of each of `width` lines lies at k * step, and the lines lie `gap` apart. Row k of the
 * factor holds 1/D, and then L's entries 1 to BAND places to the left. The nearest neighbour comes
 * last, as the next entry waits for it. */
INLINE void eliminate(const real (*factor)[BAND + 1], long k, int back, long terms, long step,
                      long width, long gap, real *x) {
  real l[BAND + 1];
  l[0] = back ? factor[k][0] : 1, x += k * step;
  UNROLLED(int j = 1; j <= BAND; j++) l[j] = j <= terms ? factor[k + back * j][j] : 0;
  _Pragma("GCC ivdep") for (long i = 0; i < width * gap; i += gap) {
    real sum = l[0] * x[i];
    UNROLLED(int j = BAND; j > 0; j--) if (j <= terms) sum -= l[j] * x[i + (back ? j : -j) * step];
    x[i] = sum;
  }
}

INLINE void substitute(const real (*factor)[BAND + 1], long n, long step, long width, long gap, real *x) {
  UNROLLED(int back = 0; back < 2; back++) {
    for (long done = 0; done < MIN(BAND, n); done++)
      eliminate(factor, back ? n - 1 - done : done, back, done, step, width, gap, x);
    for (long done = BAND; done < n; done++)
      eliminate(factor, back ? n - 1 - done : done, back, BAND, step, width, gap, x);
  }
}

/* x has the shape (outer, n + 2, inner), with a layer of padding at both ends of the axis. */
void solve(const real (*factor)[BAND + 1], long outer, long n, long inner, real *x) {
  const long line = (n + 2) * inner;
  long done = 0;
  FLUSH_SUBNORMALS;
  if (inner > 1)
    for (; done < outer; done++) substitute(factor, n, inner, inner, 1, x + done * line + inner);
  for (; done + ROWS <= outer; done += ROWS) substitute(factor, n, 1, ROWS, line, x + done * line + 1);
  if (done < outer) substitute(factor, n, 1, outer - done, line, x + done * line + 1);
  KEEP_SUBNORMALS;
}
