// The forward product with features across the vector lanes, as tokens lie in memory.
//
// With blocks of B and the default permutations, a token whose width B^2 divides falls into
// squares of B x B features. B1 mixes each row of a square, and B2 each column, with other weights
// in every lane. Nothing is transposed, which is most of what tile.h does for small blocks. Both
// add in the same order.
#pragma once

#include "tile.h"

namespace {

template <class T, int B>
struct Rows {
  static constexpr int L = kLanes<T>, kSquare = B * B, kTokens = 6;
  static_assert(B % L == 0);

  int64_t width, tokens;
  T* weights;  // 2 B for each feature
  Stream<T, const T> x;
  Stream<T, T> y;

  // For each square: B1 as (row, input, lane), then B2 as (output row, input row, lane).
  template <class First, class Second>
  void lay_out(First first, Second second) const {
    const int64_t squares = width / kSquare;
    T* to = weights;
    for (int64_t square = 0; square < squares; ++square, to += B * kSquare) {
      for (int row = 0; row < B; ++row, to += kSquare)
        transpose_into(to, B, [&](int lane) { return first(square * B + row) + lane * B; });
      transpose_into(to, kSquare, [&](int lane) { return second(lane * squares + square); });
    }
  }

  void run(int64_t token, int64_t end) const {
    for (; token + kTokens <= end; token += kTokens) run_tokens<kTokens>(*this, token);
    for (; token < end; ++token) run_tokens<1>(*this, token);
  }

 private:
  // to[i][lane] = source(lane)[i]
  template <class Source>
  GS_INLINE static void transpose_into(T* to, int count, Source source) {
    for (int lane = 0; lane < B; lane += L) {
      for (int i = 0; i < count; i += L) {
        Vec<T> square[L];
        GS_UNROLL for (int j = 0; j < L; ++j) square[j] = load(source(lane + j) + i);
        transpose<T>(square);
        GS_UNROLL for (int j = 0; j < L; ++j) store(to + (i + j) * B + lane, square[j]);
      }
    }
  }

  // By value, or every store would make the compiler read the fields again.
  template <int Tokens>
  GS_NOINLINE static void run_tokens(const Rows r, int64_t token) {
    alignas(kCacheLine) T hidden[Tokens][kSquare];
    const T *weights = r.weights, *from = r.x.data + token * r.x.stride;
    T* to = r.y.data + token * r.y.stride;
    const int64_t ahead = token + 2 * Tokens <= r.tokens ? Tokens : 0;
    for (int64_t start = 0; start < r.width; start += kSquare, weights += 2 * B * kSquare) {
      // Two vectors of features at a time, which lie in one row or in two.
      for (int at = 0; at < kSquare; at += 2 * L) {
        prefetch<Tokens>(from + ahead * r.x.stride, start + at);
        combine<Tokens>(
            [&](int t, int v, int k)
                GS_LAMBDA { return from[t * r.x.stride + start + row_of(at, v) * B + k]; },
            [&](int v, int k) GS_LAMBDA { return weights + place(at, v, k); },
            [&](int t, int v, Vec<T> sum) GS_LAMBDA { store(hidden[t] + at + v * L, sum); });
      }
      for (int at = 0; at < kSquare; at += 2 * L) {
        prefetch<Tokens>(to + ahead * r.y.stride, start + at);
        combine<Tokens>(
            [&](int t, int v, int k) GS_LAMBDA { return load(hidden[t] + k * B + lane_of(at, v)); },
            [&](int v, int k) GS_LAMBDA { return weights + B * kSquare + place(at, v, k); },
            [&](int t, int v, Vec<T> sum) GS_LAMBDA {
              const int64_t feature = start + at + v * L;
              if (r.y.scale) sum = sum * load(r.y.scale + feature) + load(r.y.shift + feature);
              store(to + t * r.y.stride + feature, sum);
            });
      }
    }
  }

  // Keeps pace with `done` features of each token, but in the order of memory, which is faster.
  template <int Tokens>
  GS_INLINE static void prefetch(const T* next, int64_t done) {
    GS_UNROLL for (int i = 0; i < Tokens * 2 * L; i += kCacheLine / sizeof(T)) {
      __builtin_prefetch(next + done * Tokens + i, 0, 2);
    }
  }

  GS_INLINE static int row_of(int at, int v) { return at / B + (B == L ? v : 0); }
  GS_INLINE static int lane_of(int at, int v) { return B == L ? 0 : at % B + v * L; }
  GS_INLINE static int place(int at, int v, int k) {
    return (row_of(at, v) * B + k) * B + lane_of(at, v);
  }

  // out(t, v, sum over k of input(t, v, k) * weight(v, k))
  template <int Tokens, class Input, class Weight, class Out>
  GS_INLINE static void combine(Input input, Weight weight, Out out) {
    Vec<T> sums[Tokens][2] = {};
    GS_UNROLL_PARTLY for (int k = 0; k < B; ++k) {
      const Vec<T> weights[2] = {load(weight(0, k)), load(weight(1, k))};
      GS_UNROLL for (int t = 0; t < Tokens; ++t) {
        GS_UNROLL for (int v = 0; v < 2; ++v) sums[t][v] += input(t, v, k) * weights[v];
      }
    }
    GS_UNROLL for (int t = 0; t < Tokens; ++t) {
      GS_UNROLL for (int v = 0; v < 2; ++v) out(t, v, sums[t][v]);
    }
  }
};

}  // namespace
