/* Recurrences along a chain of finite elements of degree DEGREE. chain.py describes the method. */
#include <float.h>
#include <math.h>

#include "common.h"

#define NODES (DEGREE + 1)
#define HUGE_STEP 0x1p200 /* a solution is rescaled by this factor, which does not round */
#define HARMLESS_GROWTH 8 /* of an elimination, over the row sums of the cell's matrix */
#define LEAST_PIVOT 0x1p-27 /* over its row sum: balances the change against the rounding */

enum { GROWN = 1, FAILED = 2 };

typedef struct {
  long cells, refinements;
  const double *potential, *diffusion, *weight;
  long strides[3];
  const double *stiffness, *mass, *more_stiffness, *more_mass;
  const char *walls;
} Stretch;

/* A cell without its inner nodes has the matrix [c + left, -c; -c, c + right], for c = coupling. */
typedef struct {
  double left, right, coupling;
  long negative; /* pivots of the inner nodes */
} Link;

/* The solution from the chain's start. Its flux still lacks pending * value. */
typedef struct {
  double value, flux, pending;
  double reach; /* one over the factor that was taken out, or 0 if the first node is out of reach */
  double corner, error; /* the first node's entry of the Schur complement, and its error over eps */
  double held, held_coupling; /* coupling * value and coupling before a small pivot, or 0 */
  long steps, negative, status;
} Front;

/* The matrix of A - shift M on a cell, and the row sums of |A| + |shift| |M|. */
INLINE void cell_matrix(const Stretch *s, long cell, double shift, double matrix[NODES][NODES],
                        double sums[NODES]) {
  long coarse = cell >> s->refinements;
  double potential = s->potential[coarse * s->strides[0]];
  double diffusion = s->diffusion[coarse * s->strides[1]];
  double weight = s->weight[coarse * s->strides[2]];
  for (long i = 0; i < NODES; i++) {
    sums[i] = 0;
    for (long j = 0; j < NODES; j++) {
      long entry = i * NODES + j;
      double a = diffusion * s->stiffness[entry] + potential * s->mass[entry];
      double m = weight * s->mass[entry];
      if (s->more_stiffness) a += s->more_stiffness[cell * NODES * NODES + entry];
      if (s->more_mass) m += s->more_mass[cell * NODES * NODES + entry];
      matrix[i][j] = a - shift * m;
      sums[i] += fabs(a) + fabs(shift * m);
    }
  }
}

/* Eliminate the inner nodes of matrix + diag(added). Pivots are kept above least * sums, and growth
 * gets the row sums of |L| |D| |L'|. */
INLINE Link condensed(double matrix[NODES][NODES], const double *added, const double *sums,
                      double least, double *growth) {
  double m[NODES][NODES];
  long negative = 0;
  for (long i = 0; i < NODES; i++) {
    /* The first node moves to the place before the last, so the inner nodes come first. */
    long row = i < DEGREE - 1 ? i + 1 : i == DEGREE ? DEGREE : 0;
    for (long j = 0; j < DEGREE - 1; j++) m[i][j] = matrix[row][j + 1];
    m[i][DEGREE - 1] = matrix[row][0];
    m[i][DEGREE] = matrix[row][DEGREE];
    m[i][i] += added[row];
    growth[i] = 0;
  }
  for (long k = 0; k < DEGREE - 1; k++) {
    if (fabs(m[k][k]) < least * sums[k + 1]) m[k][k] = least * sums[k + 1];
    negative += m[k][k] < 0;
    double inverse = 1 / m[k][k];
    double total = 0;
    for (long j = k; j < NODES; j++) total += fabs(m[k][j]);
    growth[k + 1] += total;
    for (long i = k + 1; i < NODES; i++) {
      double factor = m[k][i] * inverse;
      growth[i < DEGREE - 1 ? i + 1 : i == DEGREE ? DEGREE : 0] += fabs(factor) * total;
      for (long j = i; j < NODES; j++) m[i][j] -= factor * m[k][j];
    }
  }
  double between = m[DEGREE - 1][DEGREE];
  /* The recurrence divides by the coupling, and a change far below its rounding does no harm. */
  if (between == 0) between = DBL_EPSILON * DBL_EPSILON * sums[0];
  return (Link){m[DEGREE - 1][DEGREE - 1] + between, m[DEGREE][DEGREE] + between, -between, negative};
}

/* A cell's link for a count. If its elimination grows, widening * growth joins the diagonal. */
INLINE Link counted_link(const Stretch *s, long cell, double shift, double allowance,
                         double widening, long *status) {
  double matrix[NODES][NODES], sums[NODES], added[NODES], growth[NODES], regrowth[NODES];
  cell_matrix(s, cell, shift, matrix, sums);
  for (long i = 0; i < NODES; i++) added[i] = allowance * sums[i];
  Link link = condensed(matrix, added, sums, 0, growth);
  int harmless = 1;
  for (long i = 0; i < NODES; i++) harmless &= growth[i] <= HARMLESS_GROWTH * sums[i];
  if (DEGREE == 1 || harmless) return link;
  *status |= GROWN;
  for (long i = 0; i < NODES; i++) added[i] += widening * growth[i];
  link = condensed(matrix, added, sums, 0, regrowth);
  for (long i = 0; i < NODES; i++)
    if (!(regrowth[i] <= 2 * growth[i] && growth[i] < INFINITY)) *status |= FAILED;
  return link;
}

/* How many cells in a row are alike. */
INLINE long alike(const Stretch *s) {
  return s->more_stiffness || s->more_mass ? 1 : 1L << s->refinements;
}

INLINE void add_to_corner(Front *f, double term) {
  f->corner += term;
  f->error += (f->steps + 8) * fabs(term) + fabs(f->corner);
}

/* What eliminating the front's node does to the first node. A small pivot is taken together with
 * the next one, as their large terms would cancel. */
INLINE void update_corner(Front *f, Link link, double next) {
  double square = f->reach * f->reach;
  if (!f->steps) {
    add_to_corner(f, link.coupling + link.left);
  } else if (f->held) {
    double diagonal = f->held_coupling + f->pending + link.left + link.coupling;
    add_to_corner(f, -square * diagonal / (f->held * link.coupling * next));
    f->held = 0;
  } else if (8 * fabs(next) < fabs(f->value)) {
    f->held = link.coupling * f->value;
    f->held_coupling = link.coupling;
  } else {
    add_to_corner(f, -square / (link.coupling * f->value * next));
  }
  f->steps++;
}

/* Take in a small pivot that no other follows. */
void finish(Front *f) {
  if (f->held && f->reach) add_to_corner(f, -f->reach * f->reach / (f->held * f->value));
  f->held = 0;
}

/* Carry a front over a stretch, and count the negative pivots of the nodes that it passes. */
void count(const Stretch *stretch, double shift, double allowance, double widening, Front *front) {
  const Stretch own = *stretch, *s = &own;
  Front f = *front;
  long repeats = alike(s);
  for (long cell = 0; cell < s->cells; cell += repeats) {
    if (s->walls && s->walls[cell]) {
      if (f.reach && !f.steps) f.corner = INFINITY;
      Front ended = f; /* a copy, which lets f stay in registers */
      finish(&ended);
      f = ended;
      f.value = f.pending = f.reach = 0;
      f.flux = 1;
      continue;
    }
    Link link = counted_link(s, cell, shift, allowance, widening, &f.status);
    double compliance = 1 / link.coupling;
    f.negative += repeats * link.negative;
    for (long k = 0; k < repeats; k++) {
      f.flux += (f.pending + link.left) * f.value;
      double next = f.value + compliance * f.flux;
      if (__builtin_expect(next == 0, 0)) next = DBL_EPSILON * DBL_EPSILON * f.value;
      /* The pivot is coupling * next / value. A value of 0 marks a node that is no unknown. */
      f.negative += f.value * next * link.coupling < 0;
      if (f.reach) update_corner(&f, link, next);
      f.value = next;
      f.pending = link.right;
      double size = fabs(f.value) + fabs(f.flux);
      if (__builtin_expect(size > HUGE_STEP || size < 1 / HUGE_STEP, 0)) {
        double factor = size > 1 ? 1 / HUGE_STEP : HUGE_STEP;
        f.value *= factor;
        f.flux *= factor;
        f.held *= factor;
        f.reach = f.reach * factor < 1 / HUGE_STEP / HUGE_STEP ? 0 : f.reach * factor;
      }
    }
  }
  *front = f;
}

/* Carry solutions from the cell `first` to `stop`. Each has a value, a flux and a binary exponent. */
void shoot(const Stretch *stretch, long first, long stop, long energies, const double *shifts,
           double (*solutions)[3]) {
  const Stretch own = *stretch, *s = &own;
  long repeats = alike(s);
  for (long e = 0; e < energies; e++) {
    double value = solutions[e][0], flux = solutions[e][1], pending = 0;
    for (long cell = first; cell < stop;) {
      double matrix[NODES][NODES], sums[NODES], growth[NODES], nothing[NODES] = {0};
      cell_matrix(s, cell, shifts[e], matrix, sums);
      Link link = condensed(matrix, nothing, sums, LEAST_PIVOT, growth);
      double compliance = 1 / link.coupling;
      for (long end = MIN((cell | (repeats - 1)) + 1, stop); cell < end; cell++) {
        flux += (pending + link.left) * value;
        value += compliance * flux;
        pending = link.right;
        double size = fabs(value) + fabs(flux);
        if (__builtin_expect(size > HUGE_STEP || size < 1 / HUGE_STEP, 0)) {
          double factor = size > 1 ? 1 / HUGE_STEP : HUGE_STEP;
          value *= factor;
          flux *= factor;
          solutions[e][2] += size > 1 ? 200 : -200;
        }
      }
    }
    solutions[e][0] = value;
    solutions[e][1] = flux + pending * value;
  }
}
