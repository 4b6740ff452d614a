/* What all kernels share. REAL is float or double, and DIM the dimension of the box. */
#include <string.h>

typedef REAL real;
#define LANES ((long)(32 / sizeof(real)))
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 27") for
#define MIN(a, b) ((a) < (b) ? (a) : (b))

/* A SIMD vector, and one at any address. GCC keeps arrays of the second kind out of registers. */
typedef real lanes __attribute__((vector_size(32)));
typedef real loose __attribute__((vector_size(32), aligned(sizeof(real)), may_alias));
#define AT(p) (*(loose *)(p))

/* Axes that a 1D or 2D box lacks come first and have length 1. These are a stencil's reach along
 * the first and the second axis. */
#define RI (DIM > 2)
#define RJ (DIM > 1)
#define EACH_ROW(n) \
  for (long i = RI; i < (n)[0] - RI; i++) \
    for (long j = RJ; j < (n)[1] - RJ; j++)

/* The tails of localized functions underflow, and some processors crawl on subnormal numbers. */
#ifdef __SSE2__
#include <xmmintrin.h>
#define FLUSH_SUBNORMALS unsigned fp_state = _mm_getcsr(); _mm_setcsr(fp_state | 0x8040)
#define KEEP_SUBNORMALS _mm_setcsr(fp_state)
#else
#define FLUSH_SUBNORMALS unsigned fp_state = 0
#define KEEP_SUBNORMALS (void)fp_state
#endif
