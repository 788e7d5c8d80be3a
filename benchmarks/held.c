// Watchful(hold=True, outcomes=True) of docs/watchful.md in plain C, one seed per thread, on a sparse MDP
// that is the same in every layer. It sees sampled losses and evaluates every policy exactly. It keeps the
// watch, but only counts the runs that ring. It stores the P available pairs alone, and their E outcomes.
//
//   cc -O3 -march=native -ffast-math -fopenmp -DH=100 -DS=716 -DA=25 -DP=2313 -DE=95045 held.c -o held -lm
//   ./held mdp.bin EPISODES SEEDS
//
// mdp.bin holds int32 first pairs [S+1], first outcomes [P+1] and successors [E], and then float32
// probabilities [E], losses [E] and the start distribution [S]. No pair has a successor twice.
// Prints one JSON object: throughput, and each seed's total and final expected loss, plans and alarm.
#include <math.h>
#include <omp.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#define FOR(i, n) for (int i = 0; i < (n); i++)
#define PAIRS(p, x) for (int p = first_pair[x]; p < first_pair[x + 1]; p++)
#define OUTCOMES(e, p) for (int e = first_outcome[p]; e < first_outcome[p + 1]; e++)

static int first_pair[S + 1], first_outcome[P + 1], successors[E];
static float chances[E], losses[E], start[S], before[E], start_before[S], mean_losses[P];

typedef struct { float guess[2], wealth[2], chance; } Notes;
typedef struct { int visits, planned_visits, moves; double mean, squares, recency; } Pair;
typedef struct { int pair, outcome; Pair old; } Step;
typedef struct { double total, last; int plans, rang; } Result;

typedef struct {
  float policy[H][P], paid[E], empirical[E];
  int counts[E];
  Pair pairs[P];
  Notes notes[H][P];
  double scores, squares;
} Learner;

static float uniform(uint64_t *random) {
  uint64_t z = (*random += 0x9e3779b97f4a7c15u);
  z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9u;
  z = (z ^ (z >> 27)) * 0x94d049bb133111ebu;
  return ((z ^ (z >> 31)) >> 40) * 0x1p-24f;
}

static int bisect(const float *sums, int low, int high, float u) {
  while (high - low > 1) {
    int middle = (low + high) / 2;
    if (sums[middle] <= u) low = middle; else high = middle;
  }
  return low;
}

static void play(const Learner *l, Step steps[H], uint64_t *random) {
  int x = bisect(start_before, 0, S, uniform(random));
  FOR(h, H) {
    int p = first_pair[x];
    for (float left = uniform(random); p + 1 < first_pair[x + 1] && (left -= l->policy[h][p]) >= 0;) p++;
    steps[h] = (Step){p, bisect(before, first_outcome[p], first_outcome[p + 1], uniform(random)), l->pairs[p]};
    x = successors[steps[h].outcome];
  }
}

static float evaluate(const Learner *l) {
  float values[2][S] = {0}, loss = 0;
  for (int h = H - 1; h >= 0; h--) FOR(x, S) {
    float value = 0, *later = values[(h + 1) % 2];
    PAIRS(p, x) {
      float q = mean_losses[p];
      OUTCOMES(e, p) q += chances[e] * later[successors[e]];
      value += l->policy[h][p] * q;
    }
    values[h % 2][x] = value;
  }
  FOR(x, S) loss += start[x] * values[0][x];
  return loss;
}

static float variance(const Pair *pair) { return pair->visits ? pair->squares / pair->visits : 0; }

// Gives the strongest evidence, and sets `due` if the episode calls for a plan.
static float watch(Learner *l, const Step steps[H], int *due) {
  static const float rates[2] = {0.1f, 0.01f};
  float score = 0, evidence = 0;
  FOR(h, H) {
    const Pair *old = &steps[h].old;
    Notes *n = &l->notes[h][steps[h].pair];
    float mean = old->mean, v = variance(old), chance = l->policy[h][steps[h].pair];
    float residual = old->visits ? losses[steps[h].outcome] - mean : 0;
    FOR(i, 2) {
      float g = n->guess[i], stake = g / (v + g * g + 1e-9f);
      stake = fminf(fmaxf(stake, -0.9f / fminf(1, 1.1f - mean)), 0.9f / fminf(1, mean + 0.1f));
      evidence = fmaxf(evidence, n->wealth[i] = fmaxf(0, n->wealth[i] + logf(1 + stake * residual)));
      n->guess[i] += rates[i] * (residual - g);
    }
    float z = n->chance > 0 ? chance - n->chance : 0;
    n->chance = chance - 0.9f * z;
    if (old->visits) score += z * (residual - 0.1f * z);
    int since = old->visits - old->planned_visits;
    *due |= (since && 2 * since >= old->planned_visits) || (chance < 1.0f / (S * A) && residual < -1e-4f);
  }
  l->scores += score, l->squares += score * score;
  return fmax(evidence, pow(fmax(l->scores, 0), 2) / (1.6 * (l->squares + 0.1)) - S * A / 8.0);
}

static void count(Learner *l, const Step steps[H], long t) {
  FOR(h, H) {
    int e = steps[h].outcome;
    Pair *pair = &l->pairs[steps[h].pair];
    double residual = losses[e] - pair->mean;
    pair->mean += residual / ++pair->visits;
    pair->squares += residual * (losses[e] - pair->mean);
    if (h + 1 < H) pair->moves++, l->paid[e] += (losses[e] - l->paid[e]) / ++l->counts[e];
  }
  double weight = sqrt(t);
  FOR(h, H) {
    const Pair *old = &steps[h].old;
    Pair *pair = &l->pairs[steps[h].pair];
    int upset = variance(pair) > 4 * variance(old) + 1e-6f && pair->mean < old->mean;
    pair->recency = (upset ? 0 : old->recency) + weight * (pair->visits - old->visits);
  }
}

static void plan(Learner *l, long t) {
  float noise[P], luck[P], share[P], paid[P], U[S] = {0}, next[S], typical = 0.25f, known = 1;
  FOR(p, P) {
    Pair *pair = &l->pairs[p];
    float explained = 0, means = 0;
    share[p] = 1 / fmaxf(1, pair->moves), paid[p] = 0, pair->planned_visits = pair->visits;
    OUTCOMES(e, p) {
      paid[p] += (l->empirical[e] = l->counts[e] * share[p]) * l->paid[e];
      explained += l->counts[e] * (l->paid[e] - pair->mean) * (l->paid[e] - pair->mean);
      means += l->counts[e] > 0;
    }
    noise[p] = fmax(pair->squares - explained, 0), means = fmaxf(1, means);
    if (pair->visits > means) typical += noise[p] / (pair->visits - means), known++;
  }
  FOR(p, P) {
    Pair *pair = &l->pairs[p];
    float staleness = pair->visits ? sqrt(t) / fmax(1, pair->recency) : 0;
    noise[p] = (noise[p] + 2 * typical / known) / (pair->visits + 2) * staleness;
    luck[p] = 0.1f * pair->mean * staleness;
  }
  float sharpness = 0.8f * cbrtf(t), stray = fminf(0.4f / (H * sqrtf(t)), 1);
  for (int h = H - 1; h >= 0; h--) {
    float doubt[P], hoped[P], *policy = l->policy[h], lowest = INFINITY;
    FOR(p, P) {
      float following = 0, spread = 0;
      OUTCOMES(e, p) {
        float value = U[successors[e]], distance = l->paid[e] + value - paid[p];
        following += l->empirical[e] * value, spread += l->empirical[e] * distance * distance;
      }
      spread = fmaxf(spread - following * following, 0);
      doubt[p] = luck[p] + 0.8f * sqrtf(noise[p] + spread * share[p]) + 0.3f * share[p] * share[p] * following;
      hoped[p] = fmaxf(l->pairs[p].mean + following - doubt[p], 0);
    }
    FOR(x, S) {
      float least = INFINITY, total = 0, gap = 0;
      PAIRS(p, x) least = fminf(least, hoped[p]);
      PAIRS(p, x) {
        total += policy[p] = expf(fmaxf(-sharpness * (hoped[p] - least) / (doubt[p] + 1e-9f), -80));
        gap += policy[p] * (hoped[p] - least);
      }
      PAIRS(p, x) policy[p] = (1 - stray) * policy[p] / total + stray / (first_pair[x + 1] - first_pair[x]);
      lowest = fminf(lowest, next[x] = least + gap / total);
    }
    FOR(x, S) U[x] = next[x] - lowest;
  }
}

static Result run(long episodes, uint64_t random) {
  Learner *l = calloc(1, sizeof *l);
  FOR(h, H) FOR(x, S) PAIRS(p, x) l->policy[h][p] = 1.0f / (first_pair[x + 1] - first_pair[x]);
  Result result = {.last = evaluate(l)};
  float threshold = log((double)H * episodes) + 3;
  for (long t = 1, planned = 0; t <= episodes; t++) {
    Step steps[H];
    int due = 10 * (t - planned) >= t;
    result.total += result.last;
    play(l, steps, &random);
    result.rang |= watch(l, steps, &due) > threshold;
    count(l, steps, t);
    if (due) plan(l, planned = t), result.last = evaluate(l), result.plans++;
  }
  free(l);
  return result;
}

int main(int argc, char **argv) {
  FILE *file = argc == 4 ? fopen(argv[1], "rb") : NULL;
#define READ(table) fread(table, sizeof table, 1, file)
  if (!file || !READ(first_pair) || !READ(first_outcome) || !READ(successors) || !READ(chances) ||
      !READ(losses) || !READ(start))
    return fprintf(stderr, "usage: held mdp.bin EPISODES SEEDS\n"), 2;
  FOR(x, S - 1) start_before[x + 1] = start_before[x] + start[x];
  FOR(p, P) OUTCOMES(e, p) {
    before[e] = e > first_outcome[p] ? before[e - 1] + chances[e - 1] : 0;
    mean_losses[p] += chances[e] * losses[e];
  }
  long episodes = atol(argv[2]);
  int seeds = atoi(argv[3]);
  Result *results = malloc(seeds * sizeof *results);
  double began = omp_get_wtime();
#pragma omp parallel for schedule(dynamic)
  FOR(seed, seeds) results[seed] = run(episodes, 7919u * seed + 1);
  printf("{\"episodes_per_second\": %.1f, \"runs\": [", seeds * episodes / (omp_get_wtime() - began));
  FOR(seed, seeds) printf("%s{\"total_loss\": %.3f, \"final_loss\": %.6f, \"plans\": %d, \"rang\": %d}", seed ? ", " : "",
                          results[seed].total, results[seed].last, results[seed].plans, results[seed].rang);
  puts("]}");
}
