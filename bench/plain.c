/* DPM on a Fermat-Weber problem, and GPM on halfspaces, over the cycle.
   Built with -DM=agents -DN=variables -DREAL=type. Data is variable-major, so that every
   inner loop runs across the agents, and each row of x carries its two wrapped ends. */
#include <tgmath.h>

typedef REAL real;
#define EACH_AGENT _Pragma("omp simd") for (int i = 0; i < M; i++)
#define EACH_VARIABLE for (int j = 0; j < N; j++)

static void start(real x[N][M + 2]) {
  EACH_VARIABLE for (int i = 0; i < M + 2; i++) x[j][i] = 5;
}

static inline real descended(const real *row, int i, real step) {
  return row[i + 1] - step * (2 * row[i + 1] - row[i] - row[i + 2]);
}

/* settings holds alpha, tau, q1 and q2 for each run. */
void dpm(int runs, const real (*restrict settings)[4], const real a[restrict N][M], real sigma_min,
         int max_steps, real (*restrict mean)[N], int *restrict steps) {
#pragma omp parallel for schedule(dynamic, 4)
  for (int r = 0; r < runs; r++) {
    const real alpha = settings[r][0], step = alpha / settings[r][1];
    real x[N][M + 2], offset[N][M], kept[M], moved[M], theta = 0.5, sigma = 1;
    int k = 0;
    start(x);
    while (k < max_steps) {
      EACH_AGENT {
        real square = 0;
        _Pragma("GCC unroll 32") EACH_VARIABLE {
          offset[j][i] = descended(x[j], i, step) - a[j][i];
          square += offset[j][i] * offset[j][i];
        }
        kept[i] = fmax((real)0, 1 - alpha * sigma / sqrt(square));
      }
      EACH_AGENT {
        real square = 0;
        _Pragma("GCC unroll 32") EACH_VARIABLE {
          const real next = a[j][i] + kept[i] * offset[j][i], move = next - x[j][i + 1];
          square += move * move;
          x[j][i + 1] = next;
        }
        moved[i] = square;
      }
      EACH_VARIABLE x[j][0] = x[j][M], x[j][M + 1] = x[j][1];
      real total = 0;
      for (int i = 0; i < M; i++) total += moved[i];
      k++;
      if (total <= theta * theta) {
        theta *= settings[r][2];
        sigma *= settings[r][3];
        if (sigma < sigma_min) break;
      }
    }
    steps[r] = k;
    EACH_VARIABLE {
      mean[r][j] = 0;
      for (int i = 0; i < M; i++) mean[r][j] += x[j][i + 1] / M;
    }
  }
}

/* The columns of a have length 1. */
void gpm(int runs, const real (*restrict settings)[2], const real a[restrict N][M],
         const real *restrict b, int max_steps, real (*restrict mean)[N]) {
#pragma omp parallel for schedule(dynamic, 4)
  for (int r = 0; r < runs; r++) {
    const real step = settings[r][0] / settings[r][1];
    real x[N][M + 2], v[N][M], excess[M];
    start(x);
    for (int k = 0; k < max_steps; k++) {
      EACH_AGENT {
        real product = -b[i];
        _Pragma("GCC unroll 32") EACH_VARIABLE {
          v[j][i] = descended(x[j], i, step);
          product += a[j][i] * v[j][i];
        }
        excess[i] = fmax((real)0, product);
      }
      EACH_VARIABLE {
        EACH_AGENT x[j][i + 1] = v[j][i] - excess[i] * a[j][i];
        x[j][0] = x[j][M], x[j][M + 1] = x[j][1];
      }
    }
    EACH_VARIABLE {
      mean[r][j] = 0;
      for (int i = 0; i < M; i++) mean[r][j] += x[j][i + 1] / M;
    }
  }
}
