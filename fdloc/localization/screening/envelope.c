/* The sweeps of envelope.py, and the connected sets of cells.py. Compiled in single precision, once
 * for each DIM and for whether a is VARIED. */
#include <math.h>

#include "common.h"

enum { CUT, WALL, WRAPPED, NATURAL }; /* as `Face` in operators/stencil/subdomain.py */

/* With these, a value below 1 is positive and exceeds its exact Jacobi step, rounding and all. */
#define UPWARDS 1.000002f
#define SOURCE 1e-25f
#define GAIN(diagonal) (UPWARDS / ((diagonal) > 1e-12f ? MIN(diagonal, 1e6f) : 1e-12f))

typedef struct {
  long cells[3];         /* of the window; a box of fewer axes has the last ones */
  long splits;           /* how often each cell is halved */
  long ends[3][2];       /* the lower and the upper face of each axis */
  double coupling[3];    /* of two cells along each axis, over the largest */
  double scale;          /* takes V - energy rho to the units of the couplings */
  double wall;           /* what a wall adds to the diagonal, over the coupling */
  double outside;        /* the envelope beyond a CUT face */
  const real *diffusion; /* if VARIED: a on the unsplit cells and on one layer around them */
} Setup;

/* An array of split cells with a layer of padding. All its strides are odd, so the even entries are
 * the red cells of a checkerboard and the odd ones the black. `half` is the room for each colour. */
typedef struct {
  long n[3], stride[3], half;
} Padded;

static Padded padded(const Setup *s) {
  const long *c = s->cells, r = s->splits;
  const long n0 = RI ? (c[0] << r) + 2 : 1, n1 = RJ ? (c[1] << r) + 2 : 1, n2 = (c[2] << r) + 2;
  const long line = n2 | 1, plane = n1 * line | 1;
  return (Padded){{n0, n1, n2}, {plane, line, 1}, (n0 * plane / 2 + 2 * LANES) & -LANES};
}

/* The numbers that `envelope` needs as scratch space. */
void room(const Setup *s, long *size) { *size = (4 + 2 * VARIED) * padded(s).half + 2 * padded(s).n[2]; }

/* Entry p of an array that is stored by colours, and the copies of a row into and out of it. */
#define CELL(v, p) (v)[((p) & 1) * half + ((p) >> 1)]

INLINE void put(const real *restrict row, long n, real *v, long half, long at) {
  real *restrict first = &CELL(v, at), *restrict second = &CELL(v, at + 1);
  for (long k = 0; k < n / 2; k++) first[k] = row[2 * k], second[k] = row[2 * k + 1];
  if (n % 2) first[n / 2] = row[n - 1];
}

INLINE void get(real *restrict row, long n, const real *v, long half, long at) {
  const real *first = &CELL(v, at), *second = &CELL(v, at + 1);
  for (long k = 0; k < n / 2; k++) row[2 * k] = first[k], row[2 * k + 1] = second[k];
  if (n % 2) row[n - 1] = first[n / 2];
}

/* At how many ends of this kind a layer lies, `inset` layers from the outside. */
INLINE int touches(const Setup *s, const Padded *p, int axis, long at, long inset, long kind) {
  if (axis < 3 - DIM) return 0;
  return (at == inset && s->ends[axis][0] == kind) +
         (at == p->n[axis] - 1 - inset && s->ends[axis][1] == kind);
}

/* What the ends of an axis add to a layer's diagonal, in units of its coupling. */
INLINE double ends(const Setup *s, const Padded *p, int axis, long at) {
  return s->wall * touches(s, p, axis, at, 1, WALL) - touches(s, p, axis, at, 1, NATURAL);
}

/* a on the cells of row (i, j), padding included. */
static void diffusions(const Setup *s, const Padded *p, long i, long j, real *row) {
  const long r = s->splits, up = (1 << r) - 1, line = s->cells[2] + 2;
  const real *a = s->diffusion + (RI * ((i + up) >> r) * (s->cells[1] + 2) + RJ * ((j + up) >> r)) * line;
  for (long k = 0; k < p->n[2]; k++) row[k] = a[(k + up) >> r];
}

/* The gain 1/diagonal of the inner cells of row (i, j). If VARIED, the diagonal lacks the couplings. */
static void gains(const Setup *s, const Padded *p, const double *values, long i, long j, real *g, real *a) {
  const long n = p->n[2] - 2, r = s->splits;
  const double *c = s->coupling, scale = s->scale;
  const double walls = c[0] * ends(s, p, 0, i) + c[1] * ends(s, p, 1, j);
  const double base = VARIED ? 0 : 2 * (c[0] + c[1] + c[2]) + walls;
  values += (((i - RI) >> r) * s->cells[1] + ((j - RJ) >> r)) * s->cells[2];
  if (r) for (long k = 0; k < n; k++) g[k] = values[k >> r] * scale + base;
  else for (long k = 0; k < n; k++) g[k] = values[k] * scale + base;
  g[0] += c[2] * ends(s, p, 2, 1) * (VARIED ? a[1] : 1);
  if (n > 1) g[n - 1] += c[2] * ends(s, p, 2, n) * (VARIED ? a[n] : 1);
  if (VARIED) for (long k = 0; k < n; k++) g[k] += walls * a[k + 1];
  else for (long k = 0; k < n; k++) g[k] = GAIN(g[k]);
}

/* The sum over a cell's faces of their conductance times the neighbour's value. A face has the
 * lesser a of its cells. The neighbours of own[q] lie around other[q - 1] and other[q]. */
#define FACE(at, VALUE) (VARIED ? MIN(a[q], beside[at]) * VALUE(at) : VALUE(at))
#define FACES(VALUE) \
  (c2 * (FACE(q - 1, VALUE) + FACE(q, VALUE)) + \
   (RJ ? c1 * (FACE(q - 1 - line, VALUE) + FACE(q + line, VALUE)) : 0) + \
   (RI ? c0 * (FACE(q - 1 - plane, VALUE) + FACE(q + plane, VALUE)) : 0))
#define EACH_CELL(colour, diffusion) \
  const real c0 = s->coupling[0], c1 = s->coupling[1], c2 = s->coupling[2]; \
  const long line = p->stride[1] / 2, plane = p->stride[0] / 2; \
  const long first = RI * p->stride[0] + RJ * p->stride[1] + 1; \
  const long last = first + (p->n[2] - 3) + RI * (p->n[0] - 3) * p->stride[0] + \
                    RJ * (p->n[1] - 3) * p->stride[1]; \
  const real *restrict a = diffusion + colour * p->half; \
  const real *restrict beside = diffusion + !colour * p->half + colour; \
  for (long q = (first + 1 - colour) / 2; q < (last + 2 - colour) / 2; q++)

/* v = 1 inside, and the boundary values in the padding, where an infinite gain keeps them. */
static void prepare(const Setup *s, const Padded *p, const double *values, real *v, real *row) {
  const long n = p->n[2], half = p->half;
  real *gain = v + 2 * half, *diffusion = gain + 2 * half;
  for (long q = 0; q < 2 * half; q++) v[q] = 0, gain[q] = VARIED ? -INFINITY : INFINITY;
  if (VARIED) memset(diffusion, 0, 2 * half * sizeof(real));
  for (long i = 0; i < p->n[0]; i++)
    for (long j = 0; j < p->n[1]; j++) {
      const long at = i * p->stride[0] + j * p->stride[1];
      const int inside = i >= RI && i < p->n[0] - RI && j >= RJ && j < p->n[1] - RJ;
      const int cut = touches(s, p, 0, i, 0, CUT) || touches(s, p, 1, j, 0, CUT);
      for (long k = 0; k < n; k++) row[k] = inside ? 1 : s->outside * cut;
      row[0] = s->outside * (s->ends[2][0] == CUT), row[n - 1] = s->outside * (s->ends[2][1] == CUT);
      put(row, n, v, half, at);
      if (VARIED) diffusions(s, p, i, j, row + n), put(row + n, n, diffusion, half, at);
      if (inside) gains(s, p, values, i, j, row, row + n), put(row, n - 2, gain, half, at + 1);
    }
#define UNIT(at) 1
  for (int colour = 0; colour < 2 * VARIED; colour++) {
    real *restrict g = gain + colour * half;
    EACH_CELL(colour, diffusion) g[q] = g[q] == -INFINITY ? INFINITY : GAIN(g[q] + FACES(UNIT));
  }
}

static void wrap(const Setup *s, const Padded *p, real *v) {
  const long half = p->half, *n = p->n, *stride = p->stride;
  for (int a = 3 - DIM; a < 3; a++) {
    const int b = a == 0, c = a == 2 ? 1 : 2; /* the other axes */
    if (s->ends[a][0] != WRAPPED) continue;
    for (long i = 0; i < n[b]; i++)
      for (long j = 0; j < n[c]; j++) {
        const long first = i * stride[b] + j * stride[c], last = first + (n[a] - 1) * stride[a];
        CELL(v, first) = CELL(v, last - stride[a]), CELL(v, last) = CELL(v, first + stride[a]);
      }
  }
}

/* Updates one colour from the other. Returns whether any of its cells is still at 1. */
static int sweep(const Setup *s, const Padded *p, int colour, const real *gain, real *v) {
  const real *restrict other = v + !colour * p->half + colour, *g = gain + colour * p->half;
  real *restrict own = v + colour * p->half;
  int alive = 0;
#define OTHER(at) other[at]
  EACH_CELL(colour, gain + 2 * p->half) {
    own[q] = MIN((SOURCE + FACES(OTHER)) * g[q], own[q]);
    alive |= own[q] >= 1;
  }
  return alive;
}

/* Sweeps v <- min(v, gain * coupled neighbours) over the two colours in turn, or with `brief` only
 * until no cell is at 1. `out` gets the maximum on each unsplit cell. */
void envelope(const Setup *s, const double *values, long sweeps, long brief, real *scratch, real *out) {
  const Padded p = padded(s);
  const long r = s->splits, *cells = s->cells, n = p.n[2] - 2;
  real *v = scratch, *gain = v + 2 * p.half, *row = gain + (2 + 2 * VARIED) * p.half;
  FLUSH_SUBNORMALS;
  prepare(s, &p, values, v, row);
  for (long done = 0, alive = 1; done < sweeps && (alive || !brief); done += 2) {
    wrap(s, &p, v), alive = sweep(s, &p, 0, gain, v);
    wrap(s, &p, v), alive |= sweep(s, &p, 1, gain, v);
  }
  if (r) memset(out, 0, cells[0] * cells[1] * cells[2] * sizeof(real));
  EACH_ROW(p.n) {
    real *target = out + (((i - RI) >> r) * cells[1] + ((j - RJ) >> r)) * cells[2];
    get(r ? row : target, n, v, p.half, i * p.stride[0] + j * p.stride[1] + 1);
    if (r) for (long k = 0; k < n; k++) target[k >> r] = row[k] > target[k >> r] ? row[k] : target[k >> r];
  }
  KEEP_SUBNORMALS;
}

/* The place of a flat number among the ascending ones from low to high, or -1. */
static long place_of(const long *marked, long low, long high, long number) {
  while (low < high) {
    const long middle = low + (high - low) / 2;
    if (marked[middle] < number) low = middle + 1;
    else high = middle;
  }
  return marked[low] == number ? low : -1;
}

/* Collect the connected sets of the marked cells, breadth first from each of `count` peaks.
 *
 * `marked` has `size` distinct flat numbers in ascending order, and `peaks` has places in it.
 * `cells` gets the coordinates, which run on across a periodic seam, and `ends` the number of cells
 * that were found up to each peak. `waiting` is a mask that starts true, and `places` is scratch. */
void flood(const long *shape, const long *periodic, long size, const long *marked, char *waiting,
           long *places, long count, const long *peaks, long (*cells)[DIM], long *ends) {
  long found = 0, strides[DIM];
  for (long a = DIM - 1, stride = 1; a >= 0; stride *= shape[a--]) strides[a] = stride;
  for (long k = 0; k < count; ends[k++] = found) {
    if (!waiting[peaks[k]]) continue;
    waiting[peaks[k]] = 0;
    places[found] = peaks[k];
    for (int a = 0; a < DIM; a++) cells[found][a] = marked[peaks[k]] / strides[a] % shape[a];
    for (long next = found++; next < found; next++)
      for (int a = 0; a < DIM; a++) {
        const long own = places[next];
        const long inside = marked[own] / strides[a] % shape[a];
        for (long step = -1; step <= 1; step += 2) {
          const int beyond = inside + step < 0 || inside + step >= shape[a];
          if (beyond && !periodic[a]) continue;
          const long jump = (beyond ? 1 - shape[a] : 1) * step * strides[a];
          /* Distinct numbers that differ by the jump lie at most that many places apart. */
          const long far = own + jump < 0 ? 0 : own + jump >= size ? size - 1 : own + jump;
          const long place =
              place_of(marked, far < own ? far : own, far < own ? own : far, marked[own] + jump);
          if (place < 0 || !waiting[place]) continue;
          waiting[place] = 0;
          places[found] = place;
          memcpy(cells[found], cells[next], sizeof *cells);
          cells[found++][a] += step;
        }
      }
  }
}
