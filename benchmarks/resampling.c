// GeometricResampling with rank-one steps, one series per thread.
//
//   cc -O3 -march=native -ffast-math -fopenmp -DD=16 -DN=256 resampling.c -o resampling -lm
//   ./resampling features.bin SERIES GAMMA
//
// features.bin holds float32 [SERIES,N,D]. Prints the best of its timings and a checksum.
#include <omp.h>
#include <stdio.h>
#include <stdlib.h>

#define FOR(i, n) for (int i = 0; i < (n); i++)
#define ROW(j) _Pragma("omp simd") FOR(j, D)  // left to itself, gcc vectorises short rows badly

#if D < 32
// The paper's loop, transposed so that every inner loop runs along a row:
// Z <- Z (decay I - phi phi^T / 2), and sum <- sum + Z.
static void resample(const float (*restrict features)[D], float decay, float (*restrict sum)[D]) {
  float product[D][D] __attribute__((aligned(64)));
  FOR(i, D) FOR(j, D) sum[i][j] = product[i][j] = 0.5f * (i == j);
  FOR(n, N) {
    const float *phi = features[n];
    float image[D] = {0};
    FOR(i, D) ROW(j) image[j] += 0.5f * phi[i] * product[i][j];
    FOR(i, D) ROW(j) sum[i][j] += product[i][j] = decay * product[i][j] - phi[i] * image[j];
  }
}
#else
// Horner's rule needs one matrix in place of two, which is faster once they fill the cache.
static void resample(const float (*restrict features)[D], float decay, float (*restrict sum)[D]) {
  FOR(i, D) FOR(j, D) sum[i][j] = 0.5f * (i == j);
  FOR(n, N) {
    const float *phi = features[N - 1 - n];
    float image[D] = {0};
    FOR(i, D) ROW(j) image[j] += 0.5f * phi[i] * sum[i][j];
    FOR(i, D) ROW(j) sum[i][j] = decay * sum[i][j] - phi[i] * image[j];
    FOR(i, D) sum[i][i] += 0.5f;
  }
}
#endif

int main(int argc, char **argv) {
  FILE *file = argc == 4 ? fopen(argv[1], "rb") : NULL;
  int series = file ? atoi(argv[2]) : 1;
  float (*features)[N][D] = aligned_alloc(64, series * sizeof *features);
  float (*sums)[D][D] = aligned_alloc(64, series * sizeof *sums);
  if (!file || !fread(features, series * sizeof *features, 1, file)) {
    fprintf(stderr, "usage: %s features.bin SERIES GAMMA\n", argv[0]);
    return 2;
  }
  float decay = 1 - atof(argv[3]) / 2;
  double best = 1e9, checksum = 0;
  for (double end = omp_get_wtime() + 1, began; (began = omp_get_wtime()) < end;) {
#pragma omp parallel for
    FOR(s, series) resample(features[s], decay, sums[s]);
    double seconds = omp_get_wtime() - began;
    if (seconds < best) best = seconds;
  }
  FOR(s, series) FOR(i, D) FOR(j, D) checksum += sums[s][i][j];
  printf("{\"seconds\": %.9f, \"checksum\": %.9g}\n", best, checksum);
}
