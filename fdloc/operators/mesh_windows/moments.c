/* The statistics of moments.py. Compiled in double precision, once for each DIM. */
#include "common.h"

enum { LEAST, MOST, FIRST, SUM, SQUARES, LEVERS, SLOTS = LEVERS + DIM }; /* as in moments.py */

/* One value, of a box that overlaps a raster cell by `weight` around `place`. The sums are of
 * differences from the cell's first value, which keeps their digits beside a large offset. */
INLINE void take(double *slots, double value, double weight, const double *place, int is_first) {
  if (is_first) slots[LEAST] = slots[MOST] = slots[FIRST] = value;
  const double difference = value - slots[FIRST];
  slots[LEAST] = MIN(slots[LEAST], value);
  slots[MOST] = -MIN(-slots[MOST], -value);
  slots[SUM] += weight * difference;
  slots[SQUARES] += weight * difference * difference;
  for (int a = 0; a < DIM; a++) slots[LEVERS + a] += weight * difference * place[a];
}

/* Adds `count` boxes to each raster cell that they overlap by more than `touch` of their own side.
 *
 * `lows` and `highs` have a row for each axis, in raster cells, and `values` one for each channel.
 * A cell's record in `table` is its total weight, the weighted sum of the places along each axis,
 * and then the slots of each channel. */
void add(const long *shape, long count, const double *lows, const double *highs, long channels,
         const double *values, double touch, double *table) {
  for (long box = 0; box < count; box++) {
    long first[3] = {0, 0, 0}, last[3] = {0, 0, 0}, at[3];
    for (int a = 0; a < DIM; a++) {
      const double low = lows[a * count + box], high = highs[a * count + box];
      const double slack = MIN(touch, (high - low) / 4);
      first[a] = MIN((long)(low + slack), shape[a] - 1);
      last[a] = MIN((long)(high - slack), shape[a] - 1);
    }
    for (at[0] = first[0]; at[0] <= last[0]; at[0]++)
      for (at[1] = first[1]; at[1] <= last[1]; at[1]++)
        for (at[2] = first[2]; at[2] <= last[2]; at[2]++) {
          long cell = 0;
          double weight = 1, place[DIM];
          for (int a = 0; a < DIM; a++) {
            const double low = at[a] == first[a] ? lows[a * count + box] : at[a];
            const double high = at[a] == last[a] ? highs[a * count + box] : at[a] + 1;
            weight *= high - low;
            place[a] = (low + high) / 2 - at[a];
            cell = cell * shape[a] + at[a];
          }
          double *record = table + cell * (1 + DIM + channels * SLOTS);
          for (long k = 0; k < channels; k++)
            take(record + 1 + DIM + k * SLOTS, values[k * count + box], weight, place, record[0] == 0);
          record[0] += weight;
          for (int a = 0; a < DIM; a++) record[1 + a] += weight * place[a];
        }
  }
}
