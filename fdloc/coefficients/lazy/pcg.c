/* Any entries of the array that NumPy's PCG64 would fill with numbers from [0, 1), in C order.
 *
 * The generator's state follows s <- a s + c modulo 2^128. So do any n steps together, with another
 * a and c, which repeated squaring finds. */
#include <stdint.h>

typedef unsigned __int128 wide;

typedef struct {
  wide times, plus;
} Steps;

#define WIDE(high, low) ((wide)(high) << 64 | (low))
#define MULTIPLIER WIDE(0x2360ED051FC65DA4u, 0x4385DF649FCCF645u)

static Steps repeated(Steps step, uint64_t count) {
  Steps all = {1, 0};
  for (; count; count >>= 1) {
    if (count & 1) all = (Steps){all.times * step.times, all.plus * step.times + step.plus};
    step = (Steps){step.times * step.times, step.plus * step.times + step.plus};
  }
  return all;
}

/* The two halves of the state are folded and rotated, and the upper 53 bits make the number. */
static inline double output(wide state) {
  const uint64_t folded = (uint64_t)(state >> 64) ^ (uint64_t)state;
  const unsigned turn = state >> 122;
  return (int64_t)((folded >> turn | folded << (-turn & 63)) >> 11) * 0x1p-53;
}

/* The entries with the flat numbers rows[i] + columns[k]. `seed` has the upper and the lower half
 * of the first state, and then those of the increment. */
void draw(const uint64_t *seed, long row_count, const long *rows, long column_count,
          const long *columns, double *restrict out) {
  const wide first = WIDE(seed[0], seed[1]);
  const Steps step = {MULTIPLIER, WIDE(seed[2], seed[3])};
  wide state = first;
  long next = 0;  /* the number that one more step would give */
  long gap = 0;   /* the last jump, which the rows of a window repeat */
  Steps jump = {1, 0};
  for (long i = 0; i < row_count; i++)
    for (long k = 0; k < column_count; k++) {
      const long number = rows[i] + columns[k];
      if (__builtin_expect(number != next, 0)) {
        if (number < next) state = first, next = 0;
        if (number - next != gap) gap = number - next, jump = repeated(step, gap);
        state = state * jump.times + jump.plus;
      }
      state = state * MULTIPLIER + step.plus;
      next = number + 1;
      *out++ = output(state);
    }
}
