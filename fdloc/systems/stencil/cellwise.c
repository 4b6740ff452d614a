/* Matrix-free operators of a higher degree on a box. Compiled once for each DIM, REAL and DEGREE.
 *
 * Each operator is a sum over cells of T' D T, with a diagonal D and a tensor product T of one small
 * matrix, which is applied axis by axis. A SIMD vector holds the same node of LANES cells.
 *
 * Vectors are padded as in kernel.c. The kernels read and write the padding that their cells reach.
 */
#include "common.h"

#define N (DEGREE + 1)
#define POWER(n) ((n) * (RJ ? (n) : 1) * (RI ? (n) : 1))
#define NODES POWER(N)
#define APART static void __attribute__((noinline))

typedef struct {
  long nodes[3], cells;
  const long *starts; /* each cell's first node, padded to whole SIMD vectors */
} Cells;

INLINE long size_of(const Cells *c) { return c->nodes[0] * c->nodes[1] * c->nodes[2]; }

/* The values at the n nodes along each side of the cells from `first` on. */
INLINE void gather(const Cells *c, long first, long n, const real *x, lanes *restrict u) {
  const real *from[LANES];
  UNROLLED(int l = 0; l < LANES; l++) from[l] = x + c->starts[first + l];
  for (long i = 0; i < (RI ? n : 1); i++)
    for (long j = 0; j < (RJ ? n : 1); j++)
      for (long k = (i * c->nodes[1] + j) * c->nodes[2], end = k + n; k < end; k++) {
        lanes v;
        UNROLLED(int l = 0; l < LANES; l++) v[l] = from[l][k];
        *u++ = v;
      }
}

INLINE void scatter(const Cells *c, long first, long n, const lanes *u, real *restrict y) {
  const long used = MIN(LANES, c->cells - first), row = c->nodes[2], plane = c->nodes[1] * row;
  for (long l = 0; l < used; l++) {
    const real *restrict from = (const real *)u + l;
    real *to = y + c->starts[first + l];
    for (long i = 0; i < (RI ? n : 1); i++)
      for (long j = 0; j < (RJ ? n : 1); j++, from += n * LANES)
        for (long k = 0; k < n; k++) to[i * plane + j * row + k] += from[k * LANES];
  }
}

APART gather_nodes(const Cells *c, long first, const real *x, lanes *u) { gather(c, first, N, x, u); }
APART scatter_nodes(const Cells *c, long first, const lanes *u, real *y) { scatter(c, first, N, u, y); }

/* A matrix t has m rows of length N. Both products contract the first axis and make it the last, so
 * DIM of them restore the order. */
APART forward(const real *restrict t, long m, long rest, const lanes *restrict in, lanes *restrict out) {
  for (long r = 0; r < rest; r++) {
    lanes v[N];
    UNROLLED(int k = 0; k < N; k++) v[k] = in[k * rest + r];
    for (long j = 0; j < m; j++) {
      lanes sum = t[j * N] * v[0];
      UNROLLED(int k = 1; k < N; k++) sum += t[j * N + k] * v[k];
      *out++ = sum;
    }
  }
}

APART backward(const real *restrict t, long m, long rest, const lanes *restrict in, lanes *restrict out) {
  for (long r = 0; r < rest; r++) {
    lanes sums[N];
    UNROLLED(int k = 0; k < N; k++) sums[k] = t[k] * in[r];
    for (long j = 1; j < m; j++) {
      const lanes v = in[j * rest + r];
      UNROLLED(int k = 0; k < N; k++) sums[k] += t[j * N + k] * v;
    }
    UNROLLED(int k = 0; k < N; k++) *out++ = sums[k];
  }
}

/* out = T in, from N to m along each axis, and its transpose. All three arrays must differ. Along
 * `axis`, if that is one, the matrix is the one that follows t. */
INLINE void spread_along(int axis, const real *t, long m, const lanes *in, lanes *spare, lanes *out) {
  UNROLLED(int d = 0; d < DIM; d++) {
    lanes *to = (DIM - d) % 2 ? out : spare;
    forward(t + (d == axis) * m * N, m, (DIM > 1 ? (d > 0 ? m : N) : 1) * (DIM > 2 ? (d > 1 ? m : N) : 1), in, to);
    in = to;
  }
}

INLINE void collect_along(int axis, const real *t, long m, const lanes *in, lanes *spare, lanes *out) {
  UNROLLED(int d = 0; d < DIM; d++) {
    lanes *to = (DIM - d) % 2 ? out : spare;
    backward(t + (d == axis) * m * N, m, (DIM > 1 ? (d > 0 ? N : m) : 1) * (DIM > 2 ? (d > 1 ? N : m) : 1), in, to);
    in = to;
  }
}

#define spread(...) spread_along(-1, __VA_ARGS__)
#define collect(...) collect_along(-1, __VA_ARGS__)

/* Room for five arrays over m points along each axis. */
#define ROOM(room, m) \
  lanes *const u = (lanes *)(((size_t)(room) + 31) & -32L), *const spare = u + POWER(m), \
        *const modes = spare + POWER(m), *const v = modes + POWER(m), *const w = v + POWER(m); \
  (void)modes, (void)w

#define EACH_BATCH(c) for (long first = 0; first < (c)->cells; first += LANES)

/* ---- The operator ---------------------------------------------------------------------------- */

enum { POTENTIAL, DIFFUSION, WEIGHT };

typedef struct {
  Cells cells;
  /* A cell's matrix is T' (a energies + V) T, and its mass matrix T' rho T. V and rho are given
   * times its volume. */
  const real *transform, *energies, *values[3];
  /* For formulas: the maps from modes to values and to slopes at the Gauss points, each one's weighted
   * values there or NULL, and 1/h^2 along each axis. */
  long points;
  const real *to_points, *samples[3];
  double curvatures[3];
  real *room;
} Operator;

/* v += factor times a formula's term for the modes: with their slopes along an axis, if it is one. */
APART add_formula(const Operator *op, int which, int axis, long first, real factor) {
  const long q = op->points;
  const real *samples = op->samples[which] + first * POWER(q);
  ROOM(op->room, q);
  spread_along(axis, op->to_points, q, modes, spare, u);
  for (long n = 0; n < POWER(q); n++) u[n] *= AT(samples + n * LANES);
  collect_along(axis, op->to_points, q, u, spare, w);
  for (long n = 0; n < NODES; n++) v[n] += factor * w[n];
}

/* y = base + sign (A - shift M) x, and z = Mx. Any of base, shifts and z may be NULL. */
void operate(const Operator *op, long vectors, const real *x, const real *base, double sign,
             const real *shifts, real *y, real *z) {
  const Cells *c = &op->cells;
  const long size = size_of(c);
  const real factor = sign;
  ROOM(op->room, op->points);
  FLUSH_SUBNORMALS;
  for (long k = 0; k < vectors; k++, x += size, y += size) {
    if (base) memcpy(y, base + k * size, size * sizeof(real));
    else memset(y, 0, size * sizeof(real));
    if (z) memset(z + k * size, 0, size * sizeof(real));
    const real shift = shifts ? shifts[k] : 0;
    EACH_BATCH(c) {
      gather_nodes(c, first, x, u);
      spread(op->transform, N, u, spare, modes);
      const lanes weight = AT(op->values[WEIGHT] + first), a = factor * AT(op->values[DIFFUSION] + first);
      const lanes value = factor * (AT(op->values[POTENTIAL] + first) - shift * weight);
      for (long n = 0; n < NODES; n++) v[n] = (a * op->energies[n] + value) * modes[n];
      if (op->samples[POTENTIAL]) add_formula(op, POTENTIAL, -1, first, factor);
      if (op->samples[WEIGHT] && shift) add_formula(op, WEIGHT, -1, first, -factor * shift);
      for (int d = 0; d < DIM && op->samples[DIFFUSION]; d++)
        add_formula(op, DIFFUSION, d, first, factor * op->curvatures[d]);
      collect(op->transform, N, v, spare, u);
      scatter_nodes(c, first, u, y);
      if (!z) continue;
      for (long n = 0; n < NODES; n++) v[n] = weight * modes[n];
      if (op->samples[WEIGHT]) add_formula(op, WEIGHT, -1, first, 1);
      collect(op->transform, N, v, spare, u);
      scatter_nodes(c, first, u, z + k * size);
    }
  }
  KEEP_SUBNORMALS;
}

/* y = the sum of T' (a energies + V)^-1 T x. Negative values count as zero. */
void solve_cells(const Operator *op, long vectors, const real *transform, const real *energies,
                 const real *x, real *y) {
  const Cells *c = &op->cells;
  const long size = size_of(c);
  ROOM(op->room, N);
  FLUSH_SUBNORMALS;
  for (; vectors--; x += size, y += size) {
    memset(y, 0, size * sizeof(real));
    EACH_BATCH(c) {
      lanes value = AT(op->values[POTENTIAL] + first), a = AT(op->values[DIFFUSION] + first);
      UNROLLED(int l = 0; l < LANES; l++) value[l] = value[l] > 0 ? value[l] : 0;
      gather_nodes(c, first, x, u);
      spread(transform, N, u, spare, v);
      for (long n = 0; n < NODES; n++) v[n] /= a * energies[n] + value;
      collect(transform, N, v, spare, u);
      scatter_nodes(c, first, u, y);
    }
  }
  KEEP_SUBNORMALS;
}

/* Add up the cells' diagonal entries, and their inverses. Negative values count as zero. */
void diagonals(const Operator *op, const real *stiffness, const real *mass, real *sums, real *inverses) {
  ROOM(op->room, N);
  EACH_BATCH(&op->cells) {
    lanes value = AT(op->values[POTENTIAL] + first), a = AT(op->values[DIFFUSION] + first);
    UNROLLED(int l = 0; l < LANES; l++) value[l] = value[l] > 0 ? value[l] : 0;
    for (long n = 0; n < NODES; n++) u[n] = a * stiffness[n] + mass[n] * value, v[n] = 1 / u[n];
    scatter_nodes(&op->cells, first, u, sums);
    scatter_nodes(&op->cells, first, v, inverses);
  }
}

/* y += (state^2 x, phi) by a rule with q points along each axis, to which t leads from the nodes. */
void interaction(const Cells *c, long vectors, long q, const real *t, const real *weights, real *room,
                 const real *state, const real *x, real *y) {
  const long size = size_of(c);
  ROOM(room, q);
  FLUSH_SUBNORMALS;
  EACH_BATCH(c) {
    gather_nodes(c, first, state, u);
    spread(t, q, u, spare, w);
    for (long n = 0; n < POWER(q); n++) w[n] *= weights[n] * w[n];
    for (long k = 0; k < vectors; k++) {
      gather_nodes(c, first, x + k * size, u);
      spread(t, q, u, spare, v);
      for (long n = 0; n < POWER(q); n++) v[n] *= w[n];
      collect(t, q, v, spare, u);
      scatter_nodes(c, first, u, y + k * size);
    }
  }
  KEEP_SUBNORMALS;
}

/* ---- Transfers to a lower degree, with m nodes along a side, on the same cells ------------------ */

typedef struct {
  Cells fine, coarse;
  long m;
  /* Each coarse function at the fine nodes. The last node may get 0, if the next cell has it too. */
  const real *functions;
  real *room;
} Transfer;

/* fine += P coarse. */
void prolong(const Transfer *t, long vectors, const real *coarse, real *fine) {
  ROOM(t->room, N);
  FLUSH_SUBNORMALS;
  for (; vectors--; coarse += size_of(&t->coarse), fine += size_of(&t->fine))
    EACH_BATCH(&t->fine) {
      gather(&t->coarse, first, t->m, coarse, u);
      collect(t->functions, t->m, u, spare, v);
      scatter_nodes(&t->fine, first, v, fine);
    }
  KEEP_SUBNORMALS;
}

/* coarse = P' fine. */
void restrict_(const Transfer *t, long vectors, const real *fine, real *coarse) {
  ROOM(t->room, N);
  FLUSH_SUBNORMALS;
  for (; vectors--; coarse += size_of(&t->coarse), fine += size_of(&t->fine)) {
    memset(coarse, 0, size_of(&t->coarse) * sizeof(real));
    EACH_BATCH(&t->fine) {
      gather_nodes(&t->fine, first, fine, u);
      spread(t->functions, t->m, u, spare, v);
      scatter(&t->coarse, first, t->m, v, coarse);
    }
  }
  KEEP_SUBNORMALS;
}
