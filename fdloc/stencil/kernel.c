/* Matrix-free Q1 operators on a box, for blocks of vectors. Compiled once for each DIM and REAL.
 *
 * A vector is a C array over the nodes with one layer of padding at both ends of each axis. The
 * kernels read the padding and, except for the two that scatter, never write it. Axes that a 1D or
 * 2D box lacks come first and have length 1.
 */
#include <string.h>
#include <tgmath.h>

typedef REAL real;
#define LANES ((long)(32 / sizeof(real)))
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 27") for

#define RI (DIM > 2) /* the stencil's reach along the first and the second axis */
#define RJ (DIM > 1)
#define EACH_ROW(n) \
  for (long i = RI; i < (n)[0] - RI; i++) \
    for (long j = RJ; j < (n)[1] - RJ; j++)

/* The tails of localized functions underflow, and some processors crawl on subnormal numbers. */
#ifdef __SSE2__
#include <xmmintrin.h>
#define FLUSH_SUBNORMALS unsigned modes = _mm_getcsr(); _mm_setcsr(modes | 0x8040)
#define KEEP_SUBNORMALS _mm_setcsr(modes)
#else
#define FLUSH_SUBNORMALS
#define KEEP_SUBNORMALS
#endif

/* ---- The operator ---------------------------------------------------------------------------- */

typedef struct {
  long nodes[3];
  const real *cells; /* the potential between the nodes */
  /* Element matrices: entry [a][b][c] couples two corners that differ along the axes marked 1. */
  real stiffness[2][2][2], mass[2][2][2];
  real volume;
  real *lines; /* scratch space for six rows of nodes */
} Operator;

enum { APPLY, SHIFTED, RESIDUAL, SMOOTH };

typedef struct {
  const real *x, *b, *weights, *previous;
  real *y, *z;
  real step, momentum, shift;
} Operands;

/* Runs a loop body from `first` to `end` in whole SIMD vectors. The last one overlaps the one
 * before, so a body must not read what it writes. */
#define VECTORIZED(first, end, body) \
  if ((end) - (first) < LANES) { \
    for (long k = first; k < (end); k++) body; \
  } else { \
    _Pragma("omp simd") for (long k = first; k < (first) + (((end) - (first)) & -LANES); k++) body; \
    _Pragma("omp simd") for (long k = (end) - LANES; k < (end); k++) body; \
  }

/* A row of A is applied in two passes, which share most of the 27 products among neighbours.
 *
 * The first reduces the rows around (i, j) to six lines. The element mass matrix is a tensor
 * product, so lines 0 to 3 filter x across each of the four columns of cells that touch the row.
 * Lines 4 and 5 are U and W in Kx = U + (second difference of W). The stiffness thus only ever
 * meets differences, which keeps smooth functions accurate on fine meshes. */
INLINE void across(const Operator *op, const real *x, real ratio, long k) {
  const long n = op->nodes[2], plane = op->nodes[1] * n;
  const real middle = x[k];
  real u = 0, w = 0, total = 0;
  UNROLLED(int a = 0; a <= RI; a++) UNROLLED(int b = 0; b <= RJ; b++) {
    const real *stiffness = op->stiffness[a][b];
    const real *p = x + k + a * plane, *q = x + k - a * plane;
    const real sum = a && b ? (p[n] + p[-n]) + (q[n] + q[-n]) : a ? *p + *q : b ? p[n] + p[-n] : 0;
    const real difference = sum - (1 << (a + b)) * middle, shared = 1 << (RI + RJ - a - b);
    total += (1 << (RI + RJ)) * stiffness[1];
    if (a || b) {
      u += 2 * shared * (stiffness[0] + stiffness[1]) * difference;
      w += shared * stiffness[1] * difference;
    }
    const real *side = x + k + (2 * a - 1) * plane;
    real filtered = RJ ? ratio * middle + x[k + (2 * b - 1) * n] : middle;
    if (RI) filtered = ratio * filtered + (ratio * *side + side[(2 * b - 1) * n]);
    op->lines[(2 * a + b) * n + k] = filtered;
  }
  op->lines[4 * n + k] = u, op->lines[5 * n + k] = w + total * middle;
}

/* The second pass, along the row, for the node at offset `at` + k of its vector. */
INLINE void along(int mode, const Operator *op, const Operands *o, const real *cells, real ratio,
                  long at, long k) {
  const long n = op->nodes[2];
  real vx = 0, mx = 0;
  UNROLLED(int a = 0; a <= RI; a++) UNROLLED(int b = 0; b <= RJ; b++) {
    const real *line = op->lines + (2 * a + b) * n + k;
    const real *v = cells + (a * (op->nodes[1] - 1) + b) * (n - 1) + k;
    const real left = ratio * line[0] + line[-1], right = ratio * line[0] + line[1];
    vx += v[-1] * left + v[0] * right, mx += left + right;
  }
  const real *u = op->lines + 4 * n + k, *w = u + n, mass = op->mass[RI][RJ][1];
  if (mode == SHIFTED) vx -= o->shift * mx;
  real y = *u + ((w[-1] - *w) + (w[1] - *w)) + mass * vx;
  at += k;
  if (mode == APPLY) o->z[at] = mass * mx;
  if (mode >= RESIDUAL) y = o->b[at] - y;
  if (mode == SMOOTH)
    y = o->x[at] + o->step * o->weights[at] * y + o->momentum * (o->x[at] - o->previous[at]);
  o->y[at] = y;
}

INLINE void sweep(int mode, const Operator *given, const Operands o) {
  const Operator op = *given; /* a copy, which no store can alias */
  const long n = op.nodes[2];
  const real ratio = op.mass[0][0][0] / op.mass[0][0][1];
  FLUSH_SUBNORMALS;
  EACH_ROW(op.nodes) {
    const long at = (i * op.nodes[1] + j) * n;
    const real *cells = op.cells + ((i - RI) * (op.nodes[1] - 1) + j - RJ) * (n - 1);
    VECTORIZED(0, n, across(&op, o.x + at, ratio, k));
    VECTORIZED(1, n - 1, along(mode, &op, &o, cells, ratio, at, k));
  }
  KEEP_SUBNORMALS;
}

#define EACH_VECTOR \
  for (long v = 0, size = op->nodes[0] * op->nodes[1] * op->nodes[2], s = 0; v < vectors; v++, s += size)

/* y = Ax and z = Mx. */
void apply(const Operator *op, long vectors, const real *x, real *y, real *z) {
  EACH_VECTOR sweep(APPLY, op, (Operands){.x = x + s, .y = y + s, .z = z + s});
}

/* y = Ax - shift Mx, with a shift for each vector. */
void shifted(const Operator *op, long vectors, const real *x, const real *shifts, real *y) {
  EACH_VECTOR sweep(SHIFTED, op, (Operands){.x = x + s, .y = y + s, .shift = shifts[v]});
}

/* y = b - Ax. */
void residual(const Operator *op, long vectors, const real *b, const real *x, real *y) {
  EACH_VECTOR sweep(RESIDUAL, op, (Operands){.x = x + s, .b = b + s, .y = y + s});
}

/* y = x + step W (b - Ax) + momentum (x - previous). */
void smooth(const Operator *op, long vectors, const real *b, const real *x, const real *weights,
            const real *previous, double step, double momentum, real *y) {
  EACH_VECTOR
    sweep(SMOOTH, op, (Operands){x + s, b + s, weights, previous + s, y + s, 0, step, momentum, 0});
}

INLINE void sum_row(const Operator *op, const real *cells, real *absolute, real *sums, long k) {
  const long n = op->nodes[2] - 1, plane = (op->nodes[1] - 1) * n;
  real moduli = 0;
  UNROLLED(int a = -RI; a <= RI; a++) UNROLLED(int b = -RJ; b <= RJ; b++) {
    real l = 0, r = 0, shared = 0; /* the potential, summed over the cells that both rows touch */
    UNROLLED(int p = a > 0; p <= (a < 0 ? 0 : RI); p++)
    UNROLLED(int q = b > 0; q <= (b < 0 ? 0 : RJ); q++)
      l += cells[p * plane + q * n + k - 1], r += cells[p * plane + q * n + k], shared++;
    const real *stiffness = op->stiffness[a != 0][b != 0], *mass = op->mass[a != 0][b != 0];
    moduli += fabs(shared * stiffness[1] + mass[1] * l) + fabs(shared * stiffness[1] + mass[1] * r) +
              fabs(2 * shared * stiffness[0] + mass[0] * (l + r));
    if (!a && !b) sums[k] = op->volume / (1 << DIM) * (l + r);
  }
  absolute[k] = moduli;
}

/* The sums of the moduli, and of the entries, of each row of A. */
void row_sums(const Operator *given, real *absolute, real *sums) {
  const Operator op = *given;
  const long n = op.nodes[2];
  EACH_ROW(op.nodes) {
    const long at = (i * op.nodes[1] + j) * n;
    const real *cells = op.cells + ((i - RI) * (op.nodes[1] - 1) + j - RJ) * (n - 1);
    VECTORIZED(1, n - 1, sum_row(&op, cells, absolute + at, sums + at, k));
  }
}

/* ---- The cubic term -------------------------------------------------------------------------- */

typedef real lanes __attribute__((vector_size(LANES * sizeof(real))));

INLINE lanes load(const real *p, long width) {
  lanes v = {0};
  memcpy(&v, p, width * sizeof(real));
  return v;
}

INLINE void store(real *p, lanes v, long width) { memcpy(p, &v, width * sizeof(real)); }

/* y += (w^2 x, phi) by the three-point Gauss rule, which is exact. Scatters into the padding. */
#define CORNERS (1 << DIM)
#define POINTS (DIM == 1 ? 3 : DIM == 2 ? 9 : 27)
static const real near = 0.88729833462074168852, far = 0.11270166537925831148;

INLINE void to_points(lanes v[POINTS]) {
  UNROLLED(int d = 0, done = 1; d < DIM; d++, done *= 3) {
    lanes next[POINTS];
    UNROLLED(int p = 0; p < (CORNERS >> (d + 1)); p++) UNROLLED(int q = 0; q < done; q++) {
      const lanes l = v[2 * p * done + q], r = v[(2 * p + 1) * done + q];
      next[3 * p * done + q] = near * l + far * r;
      next[(3 * p + 1) * done + q] = (real)0.5 * (l + r);
      next[(3 * p + 2) * done + q] = far * l + near * r;
    }
    UNROLLED(int p = 0; p < (CORNERS >> (d + 1)) * 3 * done; p++) v[p] = next[p];
  }
}

INLINE void interact(const Operator *op, const real *w, const real *x, real *y, long width) {
  const long n1 = op->nodes[1], n2 = op->nodes[2];
  lanes u[POINTS], v[POINTS];
#define CORNER(c) (((c) >> 2) * n1 * n2 + ((c) >> 1 & 1) * n2 + ((c) & 1))
  UNROLLED(int c = 0; c < CORNERS; c++) {
    u[c] = load(w + CORNER(c), width), v[c] = load(x + CORNER(c), width);
  }
  to_points(u), to_points(v);
  UNROLLED(int p = 0; p < POINTS; p++) v[p] *= u[p] * u[p];
  UNROLLED(int d = DIM - 1, rest = POINTS / 3; d >= 0; d--, rest /= 3) {
    UNROLLED(int p = 0; p < (CORNERS >> (d + 1)); p++) UNROLLED(int q = 0; q < rest; q++) {
      const lanes l = (real)(5. / 18) * v[3 * p * rest + q];
      const lanes m = (real)(4. / 18) * v[(3 * p + 1) * rest + q];
      const lanes r = (real)(5. / 18) * v[(3 * p + 2) * rest + q];
      u[2 * p * rest + q] = near * l + m + far * r;
      u[(2 * p + 1) * rest + q] = far * l + m + near * r;
    }
    UNROLLED(int p = 0; p < (CORNERS >> d) * rest; p++) v[p] = u[p];
  }
  UNROLLED(int c = 0; c < CORNERS; c++)
    store(y + CORNER(c), load(y + CORNER(c), width) + op->volume * v[c], width);
}

void interaction(const Operator *op, long vectors, const real *w, const real *x, real *y) {
  const long *n = op->nodes, size = n[0] * n[1] * n[2];
  FLUSH_SUBNORMALS;
  for (; vectors--; x += size, y += size)
    for (long i = 0; i < n[0] - RI; i++)
      for (long j = 0; j < n[1] - RJ; j++) {
        long at = (i * n[1] + j) * n[2], rest = n[2] - 1;
        for (; rest >= LANES; rest -= LANES, at += LANES) interact(op, w + at, x + at, y + at, LANES);
        if (rest) interact(op, w + at, x + at, y + at, rest);
      }
  KEEP_SUBNORMALS;
}

/* ---- Transfers ------------------------------------------------------------------------------- */

typedef struct {
  long fine[3], coarse[3];
  /* Fine node p of an axis lies between coarse nodes left[p] and left[p] + 1, at fraction[p]. */
  const long *left[3];
  const real *fraction[3];
  /* If the last axis is halved, coarse node q is fine node 2q - parity. Otherwise -1. */
  long parity;
} Transfer;

#define EACH_PARENT_ROW(t) \
  for (int a = 0; a <= RI; a++) \
    for (int b = 0; b <= RJ; b++)

INLINE real parent_weight(const Transfer *t, long i, long j, int a, int b) {
  const real p = t->fraction[0][i], q = t->fraction[1][j];
  return (a ? p : 1 - p) * (b ? q : 1 - q);
}

INLINE long parent_row(const Transfer *t, long i, long j, int a, int b) {
  return ((t->left[0][i] + a) * t->coarse[1] + t->left[1][j] + b) * t->coarse[2];
}

/* fine += P coarse. `line` is scratch space for one coarse row. */
void prolong(const Transfer *t, long vectors, const real *coarse, real *fine, real *restrict line) {
  const long n = t->fine[2], m = t->coarse[2], s = t->parity;
  FLUSH_SUBNORMALS;
  for (; vectors--; fine += t->fine[0] * t->fine[1] * n, coarse += t->coarse[0] * t->coarse[1] * m)
    EACH_ROW(t->fine) {
      memset(line, 0, m * sizeof(real));
      EACH_PARENT_ROW(t) {
        const real weight = parent_weight(t, i, j, a, b), *parent = coarse + parent_row(t, i, j, a, b);
        if (weight) for (long q = 0; q < m; q++) line[q] += weight * parent[q];
      }
      real *restrict row = fine + (i * t->fine[1] + j) * n;
      if (s < 0) {
        for (long p = 1; p < n - 1; p++) {
          const real *l = line + t->left[2][p];
          row[p] += l[0] + t->fraction[2][p] * (l[1] - l[0]);
        }
        continue;
      }
      if (!s) row[1] += (real)0.5 * (line[0] + line[1]);
      for (long q = 1; q < m - 1; q++) {
        row[2 * q - s] += line[q];
        row[2 * q - s + 1] += (real)0.5 * (line[q] + line[q + 1]);
      }
    }
  KEEP_SUBNORMALS;
}

/* coarse = P^T fine, where the padding of `fine` is zero. Scatters into the padding. */
void restrict_(const Transfer *t, long vectors, const real *fine, real *coarse, real *restrict line) {
  const long n = t->fine[2], m = t->coarse[2], s = t->parity, size = t->coarse[0] * t->coarse[1] * m;
  FLUSH_SUBNORMALS;
  for (; vectors--; fine += t->fine[0] * t->fine[1] * n, coarse += size) {
    memset(coarse, 0, size * sizeof(real));
    EACH_ROW(t->fine) {
      const real *restrict row = fine + (i * t->fine[1] + j) * n;
      if (s < 0) {
        memset(line, 0, m * sizeof(real));
        for (long p = 1; p < n - 1; p++) {
          const real right = t->fraction[2][p] * row[p];
          line[t->left[2][p]] += row[p] - right, line[t->left[2][p] + 1] += right;
        }
      } else {
        line[0] = s ? 0 : (real)0.5 * row[1], line[m - 1] = (real)0.5 * row[n - 2];
        for (long q = 1; q < m - 1; q++)
          line[q] = row[2 * q - s] + (real)0.5 * (row[2 * q - s - 1] + row[2 * q - s + 1]);
      }
      EACH_PARENT_ROW(t) {
        const real weight = parent_weight(t, i, j, a, b);
        real *parent = coarse + parent_row(t, i, j, a, b);
        if (weight) for (long q = 0; q < m; q++) parent[q] += weight * line[q];
      }
    }
  }
  KEEP_SUBNORMALS;
}

/* ---- Screening ------------------------------------------------------------------------------- */

/* Jacobi sweeps v <- min(1, gain * coupled neighbours) on a padded array of cells. The
 * result of an odd number of sweeps is in w, and of an even number in v. */
void envelope(const long *n, const real *coupling, const real *restrict gain, long sweeps, real *v,
              real *w) {
  const real c0 = coupling[0], c1 = coupling[1], c2 = coupling[2];
  const long plane = n[1] * n[2], line = n[2];
  FLUSH_SUBNORMALS;
  for (; sweeps--;) {
    const real *restrict from = v;
    real *restrict to = w;
    EACH_ROW(n) {
      const long row = i * plane + j * line;
#pragma GCC ivdep
      for (long p = row + 1; p < row + line - 1; p++) {
        real sum = c2 * (from[p - 1] + from[p + 1]);
        if (RJ) sum += c1 * (from[p - line] + from[p + line]);
        if (RI) sum += c0 * (from[p - plane] + from[p + plane]);
        sum *= gain[p];
        to[p] = sum < 1 ? sum : 1;
      }
    }
    w = v, v = to;
  }
  KEEP_SUBNORMALS;
}
