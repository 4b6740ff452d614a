/* The sweeps and the labelling of envelope.py. Compiled once for each DIM, in single precision. */
#include <math.h>

#include "../common.h"

#define SEGMENT (2 * LANES) /* cells of a row that are swept, or left alone, together */

enum { OPEN, WALL, WRAPPED };

typedef struct {
  long cells[3], splits; /* each cell is halved `splits` times */
  long ends[3][2];
  /* H - energy is scaled by `scale`. Its diagonal grows by `wall` times the coupling at a wall. */
  double coupling[3], energy, scale, wall;
  double rim, frozen;
} Setup;

/* An array of split cells, with a layer of padding, and with rows of whole segments. */
typedef struct {
  long n[3], line, plane, size;
} Padded;

static Padded padded(const Setup *s) {
  const long *c = s->cells, r = s->splits;
  Padded p = {{RI ? (c[0] << r) + 2 : 1, RJ ? (c[1] << r) + 2 : 1, (c[2] << r) + 2}};
  p.line = (p.n[2] + SEGMENT - 1) & -SEGMENT, p.plane = p.n[1] * p.line, p.size = p.n[0] * p.plane;
  return p;
}

/* The numbers that `envelope` needs as scratch space, and its segments. */
void room(const Setup *s, long *sizes) {
  sizes[0] = 3 * padded(s).size + 3 * SEGMENT, sizes[1] = padded(s).size / SEGMENT;
}

INLINE int touches(const Setup *s, const Padded *p, int axis, long at, long inset, long kind) {
  if (axis < 3 - DIM) return 0;
  return (at == inset && s->ends[axis][0] == kind) +
         (at == p->n[axis] - 1 - inset && s->ends[axis][1] == kind);
}

INLINE real inverse(real diagonal) { return 1 / (diagonal > 1e-12f ? MIN(diagonal, 1e6f) : 1e-12f); }

/* v = 1 inside and the boundary values outside, and the gain 1/diagonal. */
static void prepare(const Setup *s, const Padded *p, const double *values, real *v, real *gain) {
  const long n = p->n[2], r = s->splits;
  const double *c = s->coupling, energy = s->energy, scale = s->scale;
  for (long i = 0; i < p->n[0]; i++)
    for (long j = 0; j < p->n[1]; j++) {
      real *restrict row = v + i * p->plane + j * p->line, *restrict g = gain + (row - v);
      const int inside = i >= RI && i < p->n[0] - RI && j >= RJ && j < p->n[1] - RJ;
      const real level = inside ? 1 : s->rim * (touches(s, p, 0, i, 0, OPEN) || touches(s, p, 1, j, 0, OPEN));
      for (long k = p->line - SEGMENT; k < p->line; k++) row[k] = g[k] = 0;
      for (long k = 0; k < n; k++) row[k] = level;
      if (!inside) continue;
      row[0] = s->rim * (s->ends[2][0] == OPEN), row[n - 1] = s->rim * (s->ends[2][1] == OPEN);
      g[0] = g[n - 1] = INFINITY; /* which keeps a value as it is */
      const double *cells = values + (((i - RI) >> r) * s->cells[1] + ((j - RJ) >> r)) * s->cells[2];
      const double walls = c[0] * touches(s, p, 0, i, 1, WALL) + c[1] * touches(s, p, 1, j, 1, WALL);
      const double base = 2 * (c[0] + c[1] + c[2]) + s->wall * walls;
      if (r)
        for (long k = 0; k < n - 2; k++) g[k + 1] = (cells[k >> r] - energy) * scale + base;
      else
        for (long k = 0; k < n - 2; k++) g[k + 1] = (cells[k] - energy) * scale + base;
      g[1] += s->wall * c[2] * (s->ends[2][0] == WALL);
      g[n - 2] += s->wall * c[2] * (s->ends[2][1] == WALL);
      for (long k = 1; k < n - 1; k++) g[k] = inverse(g[k]);
    }
}

static void wrap(const Setup *s, const Padded *p, real *v) {
  if (s->ends[2][0] == WRAPPED)
    for (real *row = v; row < v + p->size; row += p->line)
      row[0] = row[p->n[2] - 2], row[p->n[2] - 1] = row[1];
  for (int axis = 3 - DIM; axis < 2; axis++)
    if (s->ends[axis][0] == WRAPPED) {
      const long layer = axis ? p->line : p->plane, n = p->n[axis];
      for (real *first = v; first < v + p->size; first += n * layer) {
        memcpy(first, first + (n - 2) * layer, layer * sizeof(real));
        memcpy(first + (n - 1) * layer, first + layer, layer * sizeof(real));
      }
    }
}

static void sweep(const Setup *s, const Padded *p, const long *active, long count,
                  const real *restrict gain, const real *restrict from, real *restrict to) {
  const real c0 = s->coupling[0], c1 = s->coupling[1], c2 = s->coupling[2];
  const long line = p->line, plane = p->plane;
  for (long a = 0; a < count; a++) {
    const real *v = from + active[a], *g = gain + active[a];
    real *w = to + active[a];
#pragma omp simd
    for (long k = 0; k < SEGMENT; k++) {
      real sum = c2 * (v[k - 1] + v[k + 1]);
      if (RJ) sum += c1 * (v[k - line] + v[k + line]);
      if (RI) sum += c0 * (v[k - plane] + v[k + plane]);
      w[k] = MIN(sum * g[k], v[k]);
    }
  }
}

/* Keeps the segments of v that are not yet below `frozen`, or none if no value is 1 any more. */
static long prune(const Setup *s, long *active, long count, const real *v, real *w) {
  long kept = 0;
  real peak = 0;
  for (long a = 0; a < count; a++) {
    const long at = active[a];
    real most = 0;
#pragma omp simd reduction(max : most)
    for (long k = 0; k < SEGMENT; k++) most = v[at + k] > most ? v[at + k] : most;
    memcpy(w + at, v + at, SEGMENT * sizeof(real));
    active[kept] = at, kept += most >= (real)s->frozen;
    peak = most > peak ? most : peak;
  }
  return peak < 1 ? 0 : kept;
}

/* Jacobi sweeps v <- min(v, gain * coupled neighbours). `out` gets the maximum on each cell. */
void envelope(const Setup *s, const double *values, long sweeps, real *scratch, long *active, real *out) {
  const Padded p = padded(s);
  real *v = (real *)(((size_t)scratch + 63) & -64L) + SEGMENT, *w = v + p.size, *gain = w + p.size;
  long count = 0;
  FLUSH_SUBNORMALS;
  prepare(s, &p, values, v, gain);
  v[-1] = 0;
  memcpy(w, v, p.size * sizeof(real));
  EACH_ROW(p.n)
    for (long k = 0; k < p.n[2] - 1; k += SEGMENT) active[count++] = i * p.plane + j * p.line + k;
  for (long done = 0; done < sweeps && count; done += 2) {
    wrap(s, &p, v), sweep(s, &p, active, count, gain, v, w);
    wrap(s, &p, w), sweep(s, &p, active, count, gain, w, v);
    if (s->frozen && done % 8 == 6) count = prune(s, active, count, v, w);
  }
  const long r = s->splits, *cells = s->cells;
  if (r) memset(out, 0, cells[0] * cells[1] * cells[2] * sizeof(real));
  EACH_ROW(p.n) {
    const real *row = v + i * p.plane + j * p.line + 1;
    real *target = out + (((i - RI) >> r) * cells[1] + ((j - RJ) >> r)) * cells[2];
    if (!r) memcpy(target, row, cells[2] * sizeof(real));
    else
      for (long k = 0; k < p.n[2] - 2; k++) target[k >> r] = row[k] > target[k >> r] ? row[k] : target[k >> r];
  }
  KEEP_SUBNORMALS;
}

/* Collects the marked cells that are connected to each peak, and clears their marks.
 *
 * `cells` gets their coordinates, which run on across a periodic seam. Peak k's end at ends[k]: it
 * has none if an earlier peak has taken them. */
void flood(const long *shape, const long *periodic, char *marks, long count, const long *peaks,
           long (*cells)[DIM], long *ends) {
  long found = 0, strides[DIM];
  for (long a = DIM - 1, stride = 1; a >= 0; stride *= shape[a--]) strides[a] = stride;
  for (long k = 0; k < count; ends[k++] = found) {
    if (!marks[peaks[k]]) continue;
    marks[peaks[k]] = 0;
    for (int a = 0; a < DIM; a++) cells[found][a] = peaks[k] / strides[a] % shape[a];
    for (long next = found++; next < found; next++) {
      long inside[DIM], at = 0;
      for (int a = 0; a < DIM; a++) {
        inside[a] = periodic[a] ? (cells[next][a] % shape[a] + shape[a]) % shape[a] : cells[next][a];
        at += inside[a] * strides[a];
      }
      for (int a = 0; a < DIM; a++)
        for (long step = -1; step <= 1; step += 2) {
          const int beyond = inside[a] + step < 0 || inside[a] + step >= shape[a];
          char *mark = marks + at + (beyond ? 1 - shape[a] : 1) * step * strides[a];
          if ((beyond && !periodic[a]) || !*mark) continue;
          *mark = 0;
          memcpy(cells[found], cells[next], sizeof *cells);
          cells[found++][a] += step;
        }
    }
  }
}
