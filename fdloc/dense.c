/* Products of a few very long vectors. BLAS spends most of its time on these in packing them. */
#include <string.h>

typedef double lanes __attribute__((vector_size(32), aligned(8), may_alias));
#define AT(p) (*(lanes *)(p))
#define UNROLLED _Pragma("GCC unroll 4") for
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MOST 64   /* rows, as in dense.py */
#define CHUNK 384 /* columns that are worked on while they are in cache */

/* out += x y^T for m rows of x and n rows of y. Tiles at the edges repeat their last row. */
void products(long m, long n, long size, const double *x, const double *y, double *out) {
  const long whole = size & -4L;
  for (long first = 0; first < whole; first += CHUNK)
    for (long i = 0; i < m; i += 3)
      for (long j = 0; j < n; j += 4) {
        const double *p[3], *q[4];
        lanes sums[3][4] = {{{0}}};
        UNROLLED(int a = 0; a < 3; a++) p[a] = x + MIN(i + a, m - 1) * size;
        UNROLLED(int b = 0; b < 4; b++) q[b] = y + MIN(j + b, n - 1) * size;
        for (long k = first; k < MIN(first + CHUNK, whole); k += 4)
          UNROLLED(int b = 0; b < 4; b++) UNROLLED(int a = 0; a < 3; a++)
            sums[a][b] += AT(p[a] + k) * AT(q[b] + k);
        UNROLLED(int a = 0; a < 3; a++) UNROLLED(int b = 0; b < 4; b++) {
          const lanes s = sums[a][b];
          if (i + a < m && j + b < n) out[(i + a) * n + j + b] += (s[0] + s[1]) + (s[2] + s[3]);
        }
      }
  for (long k = whole; k < size; k++)
    for (long i = 0; i < m; i++)
      for (long j = 0; j < n; j++) out[i * n + j] += x[i * size + k] * y[j * size + k];
}

/* Replaces the first n rows of x by c^T x, where c has m rows of n coefficients. */
void combine(long m, long n, long size, const double *c, double *x) {
  double copy[MOST][CHUNK / 2 + 8] __attribute__((aligned(64)));
  for (long first = 0; first < size; first += CHUNK / 2) {
    const long width = MIN(CHUNK / 2, size - first), whole = width - width % 12;
    for (long i = 0; i < m; i++) memcpy(copy[i], x + i * size + first, width * sizeof(double));
    for (long j = 0; j < n; j += 4) {
      long row[4];
      UNROLLED(int b = 0; b < 4; b++) row[b] = MIN(j + b, n - 1);
      for (long k = 0; k < whole; k += 12) {
        lanes sums[4][3] = {{{0}}};
        for (long i = 0; i < m; i++)
          UNROLLED(int b = 0; b < 4; b++) UNROLLED(int a = 0; a < 3; a++)
            sums[b][a] += c[i * n + row[b]] * AT(copy[i] + k + 4 * a);
        UNROLLED(int b = 0; b < 4; b++) UNROLLED(int a = 0; a < 3; a++)
          AT(x + row[b] * size + first + k + 4 * a) = sums[b][a];
      }
    }
    for (long k = whole; k < width; k++)
      for (long j = 0; j < n; j++) {
        double sum = 0;
        for (long i = 0; i < m; i++) sum += c[i * n + j] * copy[i][k];
        x[j * size + first + k] = sum;
      }
  }
}
