/* Fly the exported quadrotor through the measurements of a file, and print each cycle's time.
 *
 * Usage: flight FILE. The file has rows of doubles: a time, and then a state.
 */
#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <time.h>

#include "quadrotor.h"

#define MOST_CYCLES 10000

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + 1e-9 * time.tv_nsec;
}

int main(int count, char **words) {
  static quadrotor_memory memory;
  static double rows[MOST_CYCLES][1 + QUADROTOR_N_STATES], spent[MOST_CYCLES];
  FILE *file = count == 2 ? fopen(words[1], "rb") : NULL;
  if (!file) return 2;
  size_t cycles = fread(rows, sizeof rows[0], MOST_CYCLES, file);
  quadrotor_init(&memory);
  for (size_t k = 0; k < cycles; k++) {
    double u[QUADROTOR_N_CONTROLS], start = now();
    quadrotor_step(&memory, rows[k][0], rows[k] + 1, NULL, u);
    spent[k] = now() - start;
    if (memory.failed) return 1;
  }
  for (size_t k = 0; k < cycles; k++) printf("%.9f\n", spent[k]);
  return 0;
}
