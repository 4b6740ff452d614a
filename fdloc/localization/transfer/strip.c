/* Recursive Green's functions along a strip or a bar. strip.py describes the method. */
#include <math.h>

#include "common.h"

#define LEAST_PIVOT 0x1p-33 /* over the largest entry of its row, for an exactly singular layer */

/* Eliminate the first `inner` of the `size` unknowns, with row pivoting among those. Each row has
 * one more entry, for the source. */
void eliminate(double *front, long inner, long size, const double *scales) {
  long stride = size + 1;
  for (long k = 0; k < inner; k++) {
    double *restrict top = front + k * stride;
    long best = k;
    for (long i = k + 1; i < inner; i++)
      if (fabs(front[i * stride + k]) > fabs(front[best * stride + k])) best = i;
    for (long j = k; j < stride && best != k; j++) {
      double kept = top[j];
      top[j] = front[best * stride + j];
      front[best * stride + j] = kept;
    }
    if (fabs(top[k]) < LEAST_PIVOT * scales[k]) top[k] = LEAST_PIVOT * scales[k];
    double inverse = 1 / top[k];
    for (long i = k + 1; i < size; i++) {
      double *restrict row = front + i * stride;
      double factor = row[k] * inverse;
      if (factor != 0)
        for (long j = k + 1; j < stride; j++) row[j] -= factor * top[j];
    }
  }
}

/* Set up the front of a layer of cells, whose entries run from starts[0] to starts[1]. `carried`
 * holds the self-energy of all earlier layers, with the source as one more column. */
void load_front(long width, long degree, const long *starts, const long *rows, const long *columns,
          const double *stiffness, const double *mass, double energy, const double *carried,
          double *front, double *scales) {
  long inner = degree * width, size = inner + width, stride = size + 1;
  memset(front, 0, size * stride * sizeof(double));
  memset(scales, 0, size * sizeof(double));
  for (long i = 0; i < width; i++) {
    memcpy(front + i * stride, carried + i * (width + 1), width * sizeof(double));
    front[i * stride + size] = carried[i * (width + 1) + width];
  }
  for (long e = starts[0]; e < starts[1]; e++) {
    double shifted = energy * mass[e];
    double magnitude = fabs(stiffness[e]) + fabs(shifted);
    front[rows[e] * stride + columns[e]] += stiffness[e] - shifted;
    if (magnitude > scales[rows[e]]) scales[rows[e]] = magnitude;
  }
  /* A node on a hard wall has an empty row. */
  for (long i = 0; i < inner; i++)
    if (scales[i] == 0) front[i * stride + i] = 1;
}

/* Keep what an elimination has left, with the source scaled to norm 1 from its `norm`. */
void keep_front(long width, long degree, const double *front, double *carried, double *norm) {
  long inner = degree * width, size = inner + width, stride = size + 1;
  double squares = 0;
  for (long i = inner; i < size; i++) squares += front[i * stride + size] * front[i * stride + size];
  *norm = sqrt(squares);
  for (long i = 0; i < width; i++) {
    const double *row = front + (inner + i) * stride + inner;
    memcpy(carried + i * (width + 1), row, width * sizeof(double));
    carried[i * (width + 1) + width] = squares > 0 ? row[width] / *norm : 0;
  }
}

/* Pass some layers of cells, and note the source's norm after each. */
void advance(long layers, long width, long degree, const long *starts, const long *rows,
             const long *columns, const double *stiffness, const double *mass, double energy,
             double *carried, double *front, double *scales, double *norms) {
  FLUSH_SUBNORMALS;
  for (long c = 0; c < layers; c++) {
    load_front(width, degree, starts + c, rows, columns, stiffness, mass, energy, carried, front,
               scales);
    eliminate(front, degree * width, (degree + 1) * width, scales);
    keep_front(width, degree, front, carried, norms + c);
  }
  KEEP_SUBNORMALS;
}
