#include <stdint.h>

/* The sum of each word, offset by its place and then scrambled. The terms do not wait for each
 * other, so this runs at the speed of memory. The constants are those of SplitMix64. */
void checksum(long count, const uint64_t *words, uint64_t *result) {
  uint64_t sum = 0, offset = 0;
  for (long k = 0; k < count; k++) {
    uint64_t h = words[k] + (offset += 0x9e3779b97f4a7c15);
    h = (h ^ h >> 32) * 0xbf58476d1ce4e5b9;
    sum += h ^ h >> 32;
  }
  *result = sum;
}
