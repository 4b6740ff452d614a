/* Matrix-free Q1 operators on a box, for blocks of vectors. Compiled once for each DIM and REAL,
 * and for whether a and rho are VARIED. A Neumann wall varies them too: they vanish beyond it.
 *
 * A vector is a C array over the nodes with one layer of padding at both ends of each axis. The
 * kernels read the padding and, except for the transfers and the cubic term, never write it.
 */
#include <tgmath.h>

#include "common.h"

/* ---- The operator ---------------------------------------------------------------------------- */

enum { POTENTIAL, DIFFUSION, WEIGHT };

typedef struct {
  long nodes[3];
  /* The potential times the mass matrix' smallest entry, and if VARIED a and rho. Along the last
   * axis, entry k is the cell before node k. Along the others, the cell after node i is in layer
   * (i + first) >> refinements. */
  const real *cells[3];
  long first[2], layers, refinements;
  /* Element matrices: entry [a][b][c] couples two corners that differ along the axes marked 1. */
  double stiffness[2][2][2], mass[2][2][2], volume;
  real *lines; /* ten rows of nodes, each with a SIMD vector to spare, and one more: zero at first */
  /* The part of each coefficient's formula, or NULL. Rows (i, j) and (p, q) of nodes are coupled by
   * entry [i + p][j + q], which holds one line for equal places along them and one for k and k + 1. */
  const real *couplings[3];
  double density;     /* a factor of rho */
  long natural[3][2]; /* which ends are Neumann walls */
} Operator;

/* The element matrices are sums of tensor products. Along the last axis, each has the factor
 * (ratio, 1) of a mass matrix or the factor (-1, 1) of a stiffness matrix. */
typedef struct {
  real ratio, mass, along, across[2][2];
} Factors;

INLINE Factors factors(const Operator *op) {
  const double ratio = op->mass[0][0][0] / op->mass[0][0][1], *corner = op->stiffness[RI][RJ];
  Factors f = {ratio, op->density * op->mass[RI][RJ][1], corner[1] - (corner[0] + corner[1]) / (1 + ratio)};
  UNROLLED(int a = 0; a <= RI; a++) UNROLLED(int b = 0; b <= RJ; b++) {
    const double *entries = op->stiffness[a][b];
    f.across[a][b] = (VARIED ? 1 : 1 << (RI + RJ - a - b)) * (entries[0] + entries[1]) / (1 + ratio);
  }
  return f;
}

/* A row of nodes: the coefficients on the columns of cells that touch it, and its lines. Those of
 * a and rho hold the filtered x times the values after and before each node. */
typedef struct {
  const real *cells[3][2][2];
  real *after[3], *before[3], *coupled[3], *filtered;
  long n, plane;
} Row;

INLINE Row row_at(const Operator *op, long i, long j) {
  const long n = op->nodes[2], stride = (n + LANES - 1) & -LANES;
  real *lines = (real *)(((size_t)op->lines + 31) & -32L);
  Row row = {.filtered = lines, .n = n, .plane = op->nodes[1] * n};
  UNROLLED(int c = 0; c < (VARIED ? 3 : 1); c++) {
    real *own = lines + (1 + 3 * c) * stride;
    row.after[c] = own, row.before[c] = own + stride, row.coupled[c] = own + 2 * stride;
    UNROLLED(int a = 0; a <= RI; a++) UNROLLED(int b = 0; b <= RJ; b++) {
      const long p = (i - RI + a + op->first[0]) >> op->refinements;
      const long q = (j - RJ + b + op->first[1]) >> op->refinements;
      row.cells[c][a][b] = op->cells[c] + (p * op->layers + q) * (n + 1);
    }
  }
  return row;
}

enum { APPLY, SHIFTED, RESIDUAL, SMOOTH };

typedef struct {
  const real *x, *b, *weights, *previous;
  real *y, *z;
  real step, momentum, past, shift;
} Operands;

/* Runs a loop body from `first` to `end` in whole SIMD vectors. The last one overlaps the one
 * before, so a body must not read what it writes. */
#define VECTORIZED(first, end, body) \
  if ((end) - (first) < LANES) { \
    for (long k = first; k < (end); k++) body; \
  } else { \
    _Pragma("omp simd") for (long k = first; k < (first) + (((end) - (first) - 1) & -LANES); k++) body; \
    _Pragma("omp simd") for (long k = (end) - LANES; k < (end); k++) body; \
  }

/* A row of A is applied in two passes, which share most of the 27 products among neighbours.
 *
 * The first works across the row. It filters x with the mass matrix on each column of cells, and
 * sums the columns: plainly, and weighted with the potential after and before the node. Columns
 * inside one ε-cell have the same potential, so there are only (1 + ci)(1 + cj) kinds.
 *
 * The stiffness only ever meets differences, which keeps smooth functions accurate on fine meshes. */
INLINE void across(int ci, int cj, int weighed, const Factors *f, const Row *row, const real *x, long k) {
  const long n = row->n, plane = row->plane;
  real near[3][3], pairs[3], sides[3][2];
  UNROLLED(int a = 1 - RI; a <= 1 + RI; a++) {
    UNROLLED(int b = 1 - RJ; b <= 1 + RJ; b++) near[a][b] = x[k + (a - 1) * plane + (b - 1) * n];
    pairs[a] = RJ ? near[a][0] + near[a][2] : 0;
    UNROLLED(int b = 0; b <= cj; b++)
      sides[a][b] = !RJ ? near[a][1]
                  : cj  ? f->ratio * near[a][1] + near[a][2 * b]
                        : 2 * f->ratio * near[a][1] + pairs[a];
  }
  const real middle = near[1][1];
  real after[3] = {0}, before[3] = {0}, filtered = 0;
  if (!VARIED && RJ) after[0] = f->across[0][1] * (pairs[1] - 2 * middle);
  if (!VARIED && RI)
    after[0] += f->across[1][0] * (near[0][1] + near[2][1] - 2 * middle) +
                f->across[1][1] * (pairs[0] + pairs[2] - 4 * middle);
  before[0] = after[0];
  UNROLLED(int a = 0; a <= ci; a++) UNROLLED(int b = 0; b <= cj; b++) {
    const real column = !RI ? sides[1][b]
                      : ci  ? f->ratio * sides[1][b] + sides[2 * a][b]
                            : 2 * f->ratio * sides[1][b] + (sides[0][b] + sides[2][b]);
    UNROLLED(int c = 0; c < (VARIED ? 2 + weighed : 1); c++) {
      const real *values = row->cells[c][a][b] + k;
      after[c] += values[1] * column, before[c] += values[0] * column;
    }
    filtered += column;
    if (!VARIED || !RJ) continue;
#define OUT(p) (cj ? near[p][2 * b] - middle : pairs[p] - 2 * middle)
    real bend = (1 + (RI && !ci)) * f->across[0][1] * OUT(1);
    if (RI)
      bend += (2 - cj) * f->across[1][0] * (ci ? near[2 * a][1] - middle : near[0][1] + near[2][1] - 2 * middle) +
              f->across[1][1] * (ci ? OUT(2 * a) : OUT(0) + OUT(2));
    const real *diffusion = row->cells[DIFFUSION][a][b] + k;
    after[0] += diffusion[1] * bend, before[0] += diffusion[0] * bend;
  }
  UNROLLED(int c = 0; c < (VARIED ? 2 + weighed : 1); c++)
    row->after[c][k] = after[c], row->before[c][k] = before[c];
  if (!VARIED) row->filtered[k] = filtered;
}

static void __attribute__((noinline))
first_pass(const Operator *op, const Factors *given, int weighed, const real *x, long i, long j) {
  const Factors f = *given; /* a copy, which no store can alias */
  const Row row = row_at(op, i, j);
  const int ci = RI && row.cells[0][0][0] != row.cells[0][1][0];
  const int cj = RJ && row.cells[0][0][0] != row.cells[0][0][1];
  UNROLLED(int a = 0; a <= RI; a++) UNROLLED(int b = 0; b <= RJ; b++) UNROLLED(int w = 0; w <= VARIED; w++)
    if (a == ci && b == cj && w == (VARIED && weighed)) {
      VECTORIZED(0, row.n, across(a, b, w, &f, &row, x, k));
    }
}

/* A formula's couplings of row (i, j) with the row that lies a and b further on. */
INLINE const real *couplings_at(const Operator *op, int c, long i, long j, int a, int b) {
  return op->couplings[c] + ((2 * i + a) * (2 * op->nodes[1] - 1) + 2 * j + b) * 2 * op->nodes[2];
}

INLINE real couple(const real *c, const real *x, real base, long n, long k) {
  return c[k] * (x[k] - base) + c[n + k - 1] * (x[k - 1] - base) + c[n + k] * (x[k + 1] - base);
}

INLINE void couple_rows(int which, const real *c, const real *x, const Row *row, long step, long k) {
  const real base = which == DIFFUSION ? x[k] : 0;
  real sums[3] = {0};
  UNROLLED(int a = -RI; a <= RI; a++) UNROLLED(int b = -RJ; b <= RJ; b++)
    sums[1 + b] += couple(c + a * step + b * 2 * row->n, x + a * row->plane + b * row->n, base, row->n, k);
  row->coupled[which][k] = sums[0] + sums[1] + sums[2];
}

/* The formulas' parts of a row of Ax and Mx. */
static void __attribute__((noinline)) formula_pass(const Operator *op, const real *x, long i, long j) {
  const Row row = row_at(op, i, j);
  const long step = (2 * op->nodes[1] - 1) * 2 * row.n;
  UNROLLED(int which = 0; which < (VARIED ? 3 : 1); which++) {
    if (!op->couplings[which]) continue;
    const real *c = couplings_at(op, which, i, j, 0, 0);
    VECTORIZED(1, row.n - 1, couple_rows(which, c, x, &row, step, k));
  }
}

/* A coefficient's mass matrix along the row. */
INLINE real spread(const Factors *f, const Row *row, int c, long k) {
  const real *after = row->after[c] + k, *before = row->before[c] + k;
  return f->ratio * (*after + *before) + (after[-1] + before[1]);
}

/* The second pass, along the row, for the node at offset `at` + k of its vector. */
INLINE void along(int mode, int formula, const Factors *f, const Row *row, const Operands *o, long at, long k) {
  real y = spread(f, row, POTENTIAL, k), mx;
  if (VARIED) {
    const real *after = row->after[DIFFUSION] + k, *before = row->before[DIFFUSION] + k;
    y += f->along * ((after[-1] - *before) + (before[1] - *after));
    mx = f->mass * spread(f, row, WEIGHT, k);
    if (formula) y += row->coupled[DIFFUSION][k], mx += row->coupled[WEIGHT][k];
  } else {
    const real *m = row->filtered + k;
    y += f->along * ((m[-1] - *m) + (m[1] - *m));
    mx = f->mass * (2 * f->ratio * *m + (m[-1] + m[1]));
  }
  if (formula) y += row->coupled[POTENTIAL][k];
  at += k;
  if (mode == APPLY) o->z[at] = mx;
  if (mode == SHIFTED) y -= o->shift * mx;
  if (mode >= RESIDUAL) y = o->b[at] - y;
  if (mode == SMOOTH)
    y = o->step * o->weights[at] * y + (1 + o->momentum) * o->x[at] - o->past * o->previous[at];
  o->y[at] = y;
}

INLINE int has_formula(const Operator *op) { return op->couplings[0] || op->couplings[1] || op->couplings[2]; }

INLINE void sweep(int mode, const Operator *op, const Operands o) {
  const Factors shared = factors(op), f = shared;
  const Row row = row_at(op, RI, RJ);
  FLUSH_SUBNORMALS;
  EACH_ROW(op->nodes) {
    const long at = i * row.plane + j * row.n;
    first_pass(op, &shared, mode < RESIDUAL, o.x + at, i, j);
    if (has_formula(op)) {
      formula_pass(op, o.x + at, i, j);
      VECTORIZED(1, row.n - 1, along(mode, 1, &f, &row, &o, at, k));
    } else {
      VECTORIZED(1, row.n - 1, along(mode, 0, &f, &row, &o, at, k));
    }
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

/* y = x + step W (b - Ax) + momentum x - past previous. */
void smooth(const Operator *op, long vectors, const real *b, const real *x, const real *weights,
            const real *previous, double step, double momentum, double past, real *y) {
  EACH_VECTOR
    sweep(SMOOTH, op, (Operands){x + s, b + s, weights, previous + s, y + s, 0, step, momentum, past});
}

/* `formulas` has a bit for V's and one for a's. */
INLINE void sum_row(const Operator *op, const Row *row, int formulas, long i, long j, real *absolute,
                    real *sums, long k) {
  const double corner = op->mass[RI][RJ][1];
  real moduli = 0, sum = 0;
  UNROLLED(int a = -RI; a <= RI; a++) UNROLLED(int b = -RJ; b <= RJ; b++) {
    real l[2] = {0}, r[2] = {0}; /* V and a, summed over the cells that both rows touch */
    UNROLLED(int p = a > 0; p <= (a < 0 ? 0 : RI); p++)
    UNROLLED(int q = b > 0; q <= (b < 0 ? 0 : RJ); q++) UNROLLED(int c = 0; c < 2; c++) {
      l[c] += c && !VARIED ? 1 : row->cells[c][p][q][k];
      r[c] += c && !VARIED ? 1 : row->cells[c][p][q][k + 1];
    }
    const double *stiffness = op->stiffness[a != 0][b != 0], *mass = op->mass[a != 0][b != 0];
    const real k0 = stiffness[0], k1 = stiffness[1], m0 = mass[0] / corner, m1 = mass[1] / corner;
    real left = k1 * l[1] + m1 * l[0], right = k1 * r[1] + m1 * r[0];
    real own = k0 * (l[1] + r[1]) + m0 * (l[0] + r[0]);
    UNROLLED(int which = 0; which < 2; which++) {
      if (!(formulas >> which & 1)) continue;
      const real *c = couplings_at(op, which, i, j, a, b) + k;
      own += *c, left += c[row->n - 1], right += c[row->n];
      if (which == POTENTIAL) sum += *c + c[row->n - 1] + c[row->n];
    }
    moduli += fabs(left) + fabs(right) + fabs(own);
    if (!a && !b) sum += (real)(op->volume / (1 << DIM) / corner) * (l[0] + r[0]);
  }
  absolute[k] = moduli, sums[k] = sum;
}

/* The sums of the moduli, and of the entries, of each row of A. */
void row_sums(const Operator *given, real *absolute, real *sums) {
  const Operator op = *given;
  const int formulas = !!op.couplings[POTENTIAL] + 2 * !!op.couplings[DIFFUSION];
  EACH_ROW(op.nodes) {
    const Row row = row_at(&op, i, j);
    const long at = i * row.plane + j * row.n;
    UNROLLED(int kind = 0; kind < (VARIED ? 4 : 2); kind++)
      if (kind == formulas) {
        VECTORIZED(1, row.n - 1, sum_row(&op, &row, kind, i, j, absolute + at, sums + at, k));
      }
  }
}

/* ---- The cubic term -------------------------------------------------------------------------- */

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
    store(y + CORNER(c), load(y + CORNER(c), width) + (real)op->volume * v[c], width);
}

void interaction(const Operator *op, long vectors, const real *w, const real *x, real *y) {
  const long *n = op->nodes, size = n[0] * n[1] * n[2], (*beyond)[2] = op->natural;
  FLUSH_SUBNORMALS;
  for (; vectors--; x += size, y += size)
    for (long i = beyond[0][0]; i < n[0] - RI - beyond[0][1]; i++)
      for (long j = beyond[1][0]; j < n[1] - RJ - beyond[1][1]; j++) {
        long at = (i * n[1] + j) * n[2] + beyond[2][0], rest = n[2] - 1 - beyond[2][0] - beyond[2][1];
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
  /* Whether `prolong` also writes the padding at each end of the first axis of a 2D or 3D box. */
  long beyond[2];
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
  long first[2] = {RI, RJ}, end[2] = {t->fine[0] - RI, t->fine[1] - RJ};
  if (RJ) first[!RI] -= t->beyond[0], end[!RI] += t->beyond[1];
  FLUSH_SUBNORMALS;
  for (; vectors--; fine += t->fine[0] * t->fine[1] * n, coarse += t->coarse[0] * t->coarse[1] * m)
    for (long i = first[0]; i < end[0]; i++) for (long j = first[1]; j < end[1]; j++) {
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
      const real padding = row[n - 1]; /* which the loop reaches at a Neumann wall */
      if (!s) row[1] += (real)0.5 * (line[0] + line[1]);
      for (long q = 1; q < m - 1; q++) {
        row[2 * q - s] += line[q];
        row[2 * q - s + 1] += (real)0.5 * (line[q] + line[q + 1]);
      }
      row[n - 1] = padding;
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
