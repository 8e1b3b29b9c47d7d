// Runs a kernel's blocks on the CPU, one after another, in place of a GPU's registers and barriers.
// With seed 0 each thread is a real one. Otherwise they are coroutines, and each runs from one
// barrier to the next in a shuffled order, so that a missing barrier changes the results.
#undef _FORTIFY_SOURCE  // it forbids a jump to another stack
#include <math.h>
#include <pthread.h>
#include <setjmp.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>
#ifdef __SSE__
#include <xmmintrin.h>
#endif

enum { MOST = 256, WARP = 32, STACK = 1 << 20, GARBAGE = -1 };
enum { READY, WAITING, ENDED };
enum { FINE, DEADLOCK, WRONG_MASK };

static void (*kernel)(void **);
static void **arguments;
static int block, blocks, threads, shuffled, fault;
static __thread int me;
static struct { int state, began; unsigned mask; ucontext_t context; jmp_buf paused; pthread_cond_t woken; } all[MOST];
static int words[WARP][2][MOST];
static unsigned turns[MOST][WARP];
static jmp_buf scheduler;  // a jump is many times quicker than swapcontext, which calls the system
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

int emulated_tid(void) { return me; }
int emulated_ctaid(void) { return block; }
int emulated_nctaid(void) { return blocks; }

// A mask of 0 stands for the whole block.
static int is_party(int k, int first, unsigned mask) {
  return !mask || (k >= first && k < first + WARP && mask >> (k - first) & 1);
}

static void release(int k) {
  all[k].state = READY;
  pthread_cond_signal(&all[k].woken);
}

// If no thread can run, those that wait never will. They are let go, so that the test can end.
static void check_progress(void) {
  for (int k = 0; k < threads; k++) if (all[k].state == READY) return;
  for (int k = 0; k < threads; k++) if (all[k].state == WAITING) fault = DEADLOCK, release(k);
}

static void wait_for(int first, unsigned mask) {
  int self = me, arrived = 1;
  pthread_mutex_lock(&lock);
  if (!is_party(self, first, mask) || (mask && first + 31 - __builtin_clz(mask) >= threads)) fault = WRONG_MASK;
  all[self].state = WAITING, all[self].mask = mask;
  for (int k = first; arrived && k < threads; k++)
    if (is_party(k, first, mask)) arrived = all[k].state == WAITING && all[k].mask == mask;
  for (int k = 0; arrived && k < threads; k++) if (is_party(k, first, mask)) release(k);
  check_progress();
  while (!shuffled && all[self].state == WAITING) pthread_cond_wait(&all[self].woken, &lock);
  pthread_mutex_unlock(&lock);
  if (shuffled && !_setjmp(all[self].paused)) _longjmp(scheduler, 1);
}

void emulated_block_barrier(void) { wait_for(0, 0); }
void emulated_warp_barrier(unsigned mask) { wait_for(me / WARP * WARP, mask); }

// Each lane offers a word, and reads those of the others once all have. Exchanges use two rows in
// turn, since a lane may offer its next word before another has read the last. A group's exchanges
// and its warp's have masks of different sizes, and so rows of their own.
static const int *exchange(unsigned mask, int word) {
  int first = me / WARP * WARP;
  int size = __builtin_popcount(mask), *row = words[size - 1][turns[me][size - 1]++ % 2];
  row[me] = word;
  wait_for(first, mask);
  return row + first;
}

// A lane outside the mask gives garbage, as on a card.
int emulated_shuffle_idx(unsigned mask, int word, int lane, int last) {
  const int *row = exchange(mask, word);
  return mask >> (lane & last) & 1 ? row[lane & last] : GARBAGE;
}

int emulated_shuffle_down(unsigned mask, int word, int distance, int last) {
  int own = me % WARP;
  return emulated_shuffle_idx(mask, word, own + distance > last ? own : own + distance, last);
}

int emulated_shuffle_bfly(unsigned mask, int word, int bits, int last) {
  return emulated_shuffle_idx(mask, word, me % WARP ^ bits, last);
}

_Bool emulated_any(unsigned mask, int flag) {
  const int *row = exchange(mask, flag & 1);
  int any = 0;
  for (int k = 0; k < WARP; k++) any |= mask >> k & 1 && row[k];
  return any;
}

// A card's root may be one unit in the last place off. Here about half of the inexact ones are.
float emulated_root(float x) {
  float root = sqrtf(x);
  int bits;
  memcpy(&bits, &x, sizeof bits);
  return bits & 2 && isfinite(root) && (double)root * root != x ? nextafterf(root, bits & 4 ? 0 : INFINITY) : root;
}

// A card multiplies by a reciprocal, which it scales into range. So x / x need not be 1.
float emulated_quotient(float x, float y) {
  if (!isfinite(y) || y == 0) return x / y;
  int exponent;
  float reciprocal = 1 / frexpf(y, &exponent);
  return ldexp((double)x * reciprocal, -exponent);
}

static void run(void) {
#ifdef __SSE__
  _mm_setcsr(_mm_getcsr() | 0x8040);  // the kernel reads and writes subnormal numbers as 0
#endif
  kernel(arguments);
  pthread_mutex_lock(&lock);
  all[me].state = ENDED;
  check_progress();
  pthread_mutex_unlock(&lock);
  if (shuffled) _longjmp(scheduler, 1);
}

static void *start(void *number) {
  me = (long)number;
  run();
  return 0;
}

static void at_once(void) {
  pthread_t started[MOST];
  for (long k = 0; k < threads; k++) pthread_create(&started[k], 0, start, (void *)k);
  for (int k = 0; k < threads; k++) pthread_join(started[k], 0);
}

static void in_turns(unsigned *seed) {
  static char *stacks;
  if (!stacks) stacks = malloc((size_t)MOST * STACK);
  for (int k = 0; k < threads; k++) {
    getcontext(&all[k].context);
    all[k].context.uc_stack = (stack_t){.ss_sp = stacks + (size_t)k * STACK, .ss_size = STACK};
    all[k].began = 0;
    makecontext(&all[k].context, run, 0);
  }
  for (;;) {
    int ready[MOST], count = 0;
    // A warp goes on for as long as it can, so that warps drift apart between the block's barriers.
    for (int k = me / WARP * WARP; k < threads && k / WARP == me / WARP; k++)
      if (all[k].state == READY) ready[count++] = k;
    if (!count) for (int k = 0; k < threads; k++) if (all[k].state == READY) ready[count++] = k;
    if (!count) return;
    me = ready[rand_r(seed) % count];
    if (_setjmp(scheduler)) continue;
    if (all[me].began) _longjmp(all[me].paused, 1);
    all[me].began = 1;
    setcontext(&all[me].context);
  }
}

int launch(void (*entry)(void **), void **addresses, int grid, int width, unsigned seed) {
  kernel = entry, arguments = addresses, blocks = grid, threads = width;
  shuffled = seed != 0, fault = FINE;
  for (block = 0; block < blocks && !fault; block++) {
    for (int k = 0; k < threads; k++) all[k].state = READY, pthread_cond_init(&all[k].woken, 0);
    memset(turns, 0, sizeof turns);
    if (shuffled) in_turns(&seed); else at_once();
  }
  return fault;
}
