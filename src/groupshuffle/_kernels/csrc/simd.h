// Vectors of GS_VECTOR_BYTES bytes, written with the vector extension of GCC and Clang.
#pragma once

#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <initializer_list>
#include <type_traits>
#include <utility>

#ifdef GS_COMPACT  // For the sanitizers, which take minutes to compile unrolled code.
#define GS_INLINE inline
#define GS_LAMBDA
#define GS_UNROLL
#define GS_UNROLL_PARTLY
#else
#define GS_INLINE inline __attribute__((always_inline))
#define GS_LAMBDA __attribute__((always_inline))
#define GS_UNROLL _Pragma("GCC unroll 16")
#define GS_UNROLL_PARTLY _Pragma("GCC unroll 4")
#endif
#define GS_NOINLINE __attribute__((noinline))

namespace {

constexpr int kVectorBytes = GS_VECTOR_BYTES;
constexpr int kCacheLine = 64;

template <class T, int N>
struct VectorOf {
  typedef T type __attribute__((vector_size(N * sizeof(T))));
  typedef T unaligned __attribute__((vector_size(N * sizeof(T)), aligned(sizeof(T)), may_alias));
};

template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);
template <class T>
using Vec = typename VectorOf<T, kLanes<T>>::type;

template <class T>
GS_INLINE T min(T a, T b) {
  return a < b ? a : b;
}
template <class T>
GS_INLINE T max(T a, T b) {
  return a < b ? b : a;
}
GS_INLINE int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }
GS_INLINE int64_t round_up(int64_t a, int64_t b) { return ceil_div(a, b) * b; }

template <class T>
GS_INLINE Vec<T> load(const T* from) {
  return *reinterpret_cast<const typename VectorOf<T, kLanes<T>>::unaligned*>(from);
}

template <class T>
GS_INLINE void store(T* to, Vec<T> value) {
  *reinterpret_cast<typename VectorOf<T, kLanes<T>>::unaligned*>(to) = value;
}

// Lane i of the result is lane Pattern::at(i) of a followed by b.
template <class Pattern, class V, int... I>
GS_INLINE V shuffle(V a, V b, std::integer_sequence<int, I...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, Pattern::at(I)...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){Pattern::at(I)...});
#endif
}

template <class Pattern, class V>
GS_INLINE V shuffle(V a, V b) {
  return shuffle<Pattern>(a, b, std::make_integer_sequence<int, sizeof(V) / sizeof(a[0])>{});
}

template <int D>
struct Neighbours {
  static constexpr int at(int i) { return i ^ D; }
};

template <class T, int D = kLanes<T> / 2>
GS_INLINE T sum_lanes(Vec<T> value) {
  if constexpr (D == 0)
    return value[0];
  else
    return sum_lanes<T, D / 2>(value + shuffle<Neighbours<D>>(value, value));
}

template <class T>
GS_INLINE T dot(const T* a, const T* b, int64_t count) {
  constexpr int L = kLanes<T>;
  Vec<T> lanes[4] = {};
  int64_t i = 0;
  for (; i + 4 * L <= count; i += 4 * L) {
    GS_UNROLL for (int v = 0; v < 4; ++v) lanes[v] += load(a + i + v * L) * load(b + i + v * L);
  }
  for (; i + L <= count; i += L) lanes[0] += load(a + i) * load(b + i);
  T total = sum_lanes<T>((lanes[0] + lanes[1]) + (lanes[2] + lanes[3]));
  for (; i < count; ++i) total += a[i] * b[i];
  return total;
}

// Interleaves the low or the high halves of each group of Q lanes.
template <int L, int Q, int High>
struct Zip {
  static constexpr int at(int i) { return i / Q * Q + High * Q / 2 + i % Q / 2 + i % 2 * L; }
};

// Alternates runs of D lanes, the even runs of both vectors or the odd ones.
template <int L, int D, int Odd>
struct Runs {
  static constexpr int at(int i) { return (i & D ? L + i - D : i) + Odd * D; }
};

template <class T, int D>
GS_INLINE void exchange_runs(Vec<T>* rows) {
  constexpr int L = kLanes<T>;
  if constexpr (D < L) {
    GS_UNROLL for (int i = 0; i < L; ++i) {
      if (i & D) continue;
      Vec<T> a = rows[i], b = rows[i + D];
      rows[i] = shuffle<Runs<L, D, 0>>(a, b);
      rows[i + D] = shuffle<Runs<L, D, 1>>(a, b);
    }
    exchange_runs<T, 2 * D>(rows);
  }
}

// Transposes a square of vectors: first inside 16-byte groups, where shuffles are cheapest.
template <class T>
GS_INLINE void transpose(Vec<T>* rows) {
  constexpr int L = kLanes<T>, Q = 16 / sizeof(T);
  GS_UNROLL for (int group = 0; group < L; group += Q) {
    GS_UNROLL for (int round = 1; round < Q; round *= 2) {
      Vec<T> zipped[Q];
      GS_UNROLL for (int i = 0; i < Q / 2; ++i) {
        zipped[2 * i] = shuffle<Zip<L, Q, 0>>(rows[group + i], rows[group + i + Q / 2]);
        zipped[2 * i + 1] = shuffle<Zip<L, Q, 1>>(rows[group + i], rows[group + i + Q / 2]);
      }
      GS_UNROLL for (int i = 0; i < Q; ++i) rows[group + i] = zipped[i];
    }
  }
  exchange_runs<T, Q>(rows);
}

// bfloat16 is a storage format only: it is widened on load and rounded on store.
enum class BFloat16 : uint16_t {};
using Halves = VectorOf<uint16_t, kLanes<float>>;
using Words = VectorOf<uint32_t, kLanes<float>>::type;

GS_INLINE Vec<float> load(const BFloat16* from) {
  Halves::type halves = *reinterpret_cast<const Halves::unaligned*>(from);
  return (Vec<float>)(__builtin_convertvector(halves, Words) << 16);
}

GS_INLINE void store(BFloat16* to, Vec<float> value) {
  Words bits = (Words)value;
  Words nearest_even = (bits + 0x7fff + ((bits >> 16) & 1)) >> 16;
  Words is_number = (Words)(value == value);
  Words rounded = (nearest_even & is_number) | (0x7fc0 & ~is_number);
  *reinterpret_cast<Halves::unaligned*>(to) = __builtin_convertvector(rounded, Halves::type);
}

template <class T>
GS_INLINE T widen(T value) {
  return value;
}
GS_INLINE float widen(BFloat16 value) {
  uint32_t bits = uint32_t(value) << 16;
  float wide;
  memcpy(&wide, &bits, sizeof wide);
  return wide;
}

// Uninitialised memory on a cache line; `data` is null if there was none to be had.
template <class T>
struct Buffer {
  explicit Buffer(int64_t count) : block(malloc(count * sizeof(T) + kCacheLine - 1)) {
    data = reinterpret_cast<T*>((uintptr_t(block) + kCacheLine - 1) & ~uintptr_t(kCacheLine - 1));
  }
  Buffer(const Buffer&) = delete;
  ~Buffer() { free(block); }
  void* block;
  T* data;
};

}  // namespace
