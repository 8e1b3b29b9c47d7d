/* DPM on a Fermat-Weber problem over the cycle, with a vector of instances in each register and
   one pass over the state. Built as plain.c is. A group runs until its last instance has ended. */
#include <tgmath.h>

typedef REAL real;
#ifdef __AVX512F__
#define BYTES 64 /* eight instances in float64 */
#else
#define BYTES 32 /* GCC would keep a vector that is wider than the registers in memory */
#endif
#define LANES ((int)(BYTES / sizeof(real)))
#define EACH_LANE _Pragma("omp simd") for (int w = 0; w < LANES; w++)
#define EACH_VARIABLE _Pragma("GCC unroll 32") for (int j = 0; j < N; j++)
typedef real lanes __attribute__((vector_size(BYTES)));

/* Returns the squared length of each instance's move. */
static inline lanes step(lanes x[restrict M][N], const real a[restrict N][M], lanes rate,
                         lanes reach) {
  lanes left[N], first[N], offset[N], moved = {0};
  EACH_VARIABLE left[j] = x[M - 1][j], first[j] = x[0][j];
  for (int i = 0; i < M; i++) {
    const lanes *right = i + 1 < M ? x[i + 1] : first;
    lanes square = {0}, kept;
    EACH_VARIABLE {
      offset[j] = x[i][j] - rate * (2 * x[i][j] - left[j] - right[j]) - a[j][i];
      square += offset[j] * offset[j];
    }
    EACH_LANE kept[w] = fmax((real)0, 1 - reach[w] / sqrt(square[w]));
    EACH_VARIABLE {
      left[j] = x[i][j];
      x[i][j] = a[j][i] + kept * offset[j];
      moved += (x[i][j] - left[j]) * (x[i][j] - left[j]);
    }
  }
  return moved;
}

/* The arguments are those of plain.c's dpm. */
void dpm(int runs, const real (*restrict settings)[4], const real a[restrict N][M], real sigma_min,
         int max_steps, real (*restrict mean)[N], int *restrict steps) {
#pragma omp parallel for schedule(dynamic)
  for (int group = 0; group < runs; group += LANES) {
    const int count = runs - group < LANES ? runs - group : LANES;
    lanes x[M][N], alpha, rate, theta, sigma;
    for (int w = 0; w < LANES; w++) {
      const real *own = settings[group + w % count];
      alpha[w] = own[0], rate[w] = own[0] / own[1], theta[w] = 0.5, sigma[w] = 1;
      for (int i = 0; i < M; i++) EACH_VARIABLE x[i][j][w] = 5;
    }
    for (int w = 0; w < count; w++) steps[group + w] = 0;
    for (int k = 1, running = count; running; k++) {
      const lanes slack = theta * theta - step(x, a, rate, alpha * sigma);
      int news = k == max_steps;
      EACH_LANE news |= slack[w] >= 0;
      for (int w = 0; news && w < count; w++) {
        const int r = group + w;
        if (slack[w] >= 0) theta[w] *= settings[r][2], sigma[w] *= settings[r][3];
        if (steps[r] || (sigma[w] >= sigma_min && k < max_steps)) continue;
        steps[r] = k, running--;
        for (int j = 0; j < N; j++) {
          mean[r][j] = 0;
          for (int i = 0; i < M; i++) mean[r][j] += x[i][j][w] / M;
        }
      }
    }
  }
}
