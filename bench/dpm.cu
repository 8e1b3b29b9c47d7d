// DPM on Example 3 in float32, written by hand, as the mark for the generated kernel. It has only
// what that example needs: no weights, statuses or stopping test, and it rounds as is quickest.
//
//     nvcc -ptx -arch=sm_75 -ftz=true -DAGENTS=20 -DVARIABLES=10 -DOWN=5 dpm.cu
//
// A thread holds OWN consecutive agents in registers. A block is one warp.

constexpr int THREADS = AGENTS / OWN;  // of one run
constexpr int RUNS = 32 / THREADS;     // in a warp
constexpr unsigned WARP = ~0u;
constexpr float START = 5, THETA = 0.5f, Q1 = 0.2f, Q2 = 0.5f;  // the paper's, with sigma = tau = 1
constexpr float TINY = 1e-36f;  // keeps the inverse of a length finite
static_assert(THREADS * OWN == AGENTS && RUNS > 0, "the agents must divide evenly within a warp");

struct Row {
  float at[VARIABLES];
};

__device__ Row from_lane(const Row &row, int lane) {
  Row copy;
#pragma unroll
  for (int j = 0; j < VARIABLES; j++) copy.at[j] = __shfl_sync(WARP, row.at[j], lane);
  return copy;
}

// Returns the sum over a run's threads, of which this is number `rank`.
__device__ float summed(float term, int rank) {
  constexpr bool is_power_of_two = (THREADS & (THREADS - 1)) == 0;
#pragma unroll
  for (int gap = 1; gap < THREADS; gap *= 2) {
    if (is_power_of_two) {
      term += __shfl_xor_sync(WARP, term, gap);
    } else {
      const float other = __shfl_down_sync(WARP, term, gap);
      if (rank + gap < THREADS) term += other;
    }
  }
  return is_power_of_two ? term : __shfl_sync(WARP, term, threadIdx.x - rank);
}

// Takes step (5.2) for one agent, and adds the square of its move to `moved`.
__device__ Row stepped(const Row &left, const Row &x, const Row &right, const Row &anchor,
                       float alpha, float reach, float &moved) {
  Row offset, next;
  float square = TINY;
#pragma unroll
  for (int j = 0; j < VARIABLES; j++) {
    offset.at[j] = (1 - 2 * alpha) * x.at[j] - anchor.at[j] + alpha * (left.at[j] + right.at[j]);
    square += offset.at[j] * offset.at[j];
  }
  const float share = __saturatef(1 - reach * rsqrtf(square));
#pragma unroll
  for (int j = 0; j < VARIABLES; j++) {
    next.at[j] = anchor.at[j] + share * offset.at[j];
    moved += (next.at[j] - x.at[j]) * (next.at[j] - x.at[j]);
  }
  return next;
}

// `sizes` holds the numbers of runs and of steps. `points` gets each run's x.
extern "C" __global__ void __launch_bounds__(32)
    solve(const Row *anchors, const float *alphas, const int *sizes, Row *points) {
  const int rank = threadIdx.x % THREADS, first = threadIdx.x - rank;
  const int run = blockIdx.x * RUNS + threadIdx.x / THREADS;
  const bool exists = threadIdx.x < RUNS * THREADS && run < sizes[0];
  const float alpha = alphas[exists ? run : 0];
  float theta = THETA, reach = alpha;
  Row x[OWN], anchor[OWN];
#pragma unroll
  for (int i = 0; i < OWN; i++) {
    anchor[i] = anchors[rank * OWN + i];
#pragma unroll
    for (int j = 0; j < VARIABLES; j++) x[i].at[j] = START;
  }
  const int steps = sizes[1];
#pragma unroll 2  // so that a new row need not be moved to the old one's registers
  for (int step = 0; step < steps; step++) {
    Row left = from_lane(x[OWN - 1], first + (rank + THREADS - 1) % THREADS);
    const Row beyond = from_lane(x[0], first + (rank + 1) % THREADS);
    float moved = 0;
#pragma unroll
    for (int i = 0; i < OWN; i++) {
      const Row old = x[i], right = i == OWN - 1 ? beyond : x[(i + 1) % OWN];
      x[i] = stepped(left, old, right, anchor[i], alpha, reach, moved);
      left = old;
    }
    if (summed(moved, rank) <= theta * theta) {  // rule (4.4)
      theta *= Q1;
      reach *= Q2;
    }
  }
  if (!exists) return;
#pragma unroll
  for (int i = 0; i < OWN; i++) points[(size_t)run * AGENTS + rank * OWN + i] = x[i];
}
