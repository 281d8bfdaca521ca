// x @ weight.T through 16-bit integers, of which AVX2 multiplies twice as many at once as floats.
//
// Each row of either operand is scaled to the length kLength and rounded. By Cauchy-Schwarz no
// inner product then exceeds 2^31, so the sums are exact, and outliers need no special case. The
// weight is rounded anew in each call, a few rows at a time, so no copy of it is kept.
#pragma once

#ifdef __AVX2__
#include <immintrin.h>
#endif

#include "threads.h"

namespace {

// Mirrored in native_int16.py. The tokens are contiguous, and one of the weight's strides is 1.
struct Int16Product {
  int64_t threads, tokens, depth, outputs;
  const float *input, *weight;
  int64_t output_stride, depth_stride;
  float* output;
};

namespace int16 {

constexpr int L = kLanes<float>;
constexpr int kPanel = 2 * L;  // outputs in one pass over the depth
constexpr int kStrip = 6;      // tokens in that pass: their sums fill AVX2's registers
constexpr float kLength = 32760;
using Floats = Vec<float>;
using Ints = Vec<int32_t>;

// Each word holds two integers. Adds the products of the low ones and of the high ones to `sum`.
GS_INLINE void add_products(Words& sum, Words a, Words b) {
#if GS_VECTOR_BYTES == 64 && defined(__AVX512BW__)
  sum += (Words)_mm512_madd_epi16((__m512i)a, (__m512i)b);
#elif GS_VECTOR_BYTES == 32 && defined(__AVX2__)
  // All 16 registers are in use. Given intrinsics, GCC reorders the sums and spills them.
  Words products;
  asm volatile("vpmaddwd %2, %3, %1\n\tvpaddd %1, %0, %0"
               : "+x"(sum), "=&x"(products)
               : "x"(a), "x"(b));
#else
  sum += (Words)((Ints)(a << 16) >> 16) * (Words)((Ints)(b << 16) >> 16) +
         (Words)((Ints)a >> 16) * (Words)((Ints)b >> 16);
#endif
}

// Adding 1.5 * 2^23 leaves the nearest integer in the low bits.
GS_INLINE Words rounded(Floats value) { return (Words)(value + 12582912.0f); }

GS_INLINE Floats larger(Floats largest, Floats value) {
  const Floats size = (Floats)((Words)value & 0x7fffffff);
  return size > largest ? size : largest;
}

// Squares are taken of entries divided by the largest, so they neither overflow nor vanish.
GS_INLINE Floats inverse_of(Floats largest) {
  const Floats smallest = Floats{} + __FLT_MIN__;
  return 1 / (largest < smallest ? smallest : largest);
}

// What takes such entries to the length kLength. It is NaN if one of them is not finite.
GS_INLINE float gain_for(float squares) {
  return kLength / __builtin_sqrtf(squares < 1 ? 1 : squares);
}

GS_INLINE Floats load_some(const float* from, int64_t count) {
  if (count >= L) return load(from);
  Floats value = {};
  for (int64_t i = 0; i < count; ++i) value[i] = from[i];
  return value;
}

// Returns the step of the integers. They are padded with zeros to whole vectors.
GS_INLINE float round_token(uint16_t* to, const float* from, int64_t depth) {
  Floats largest = {}, squares = {};
  for (int64_t k = 0; k < depth; k += L) largest = larger(largest, load_some(from + k, depth - k));
  for (int i = 1; i < L; ++i) largest[0] = max(largest[0], largest[i]);
  const float inverse = inverse_of(largest)[0];
  for (int64_t k = 0; k < depth; k += L) {
    const Floats value = load_some(from + k, depth - k) * inverse;
    squares += value * value;
  }
  const float gain = gain_for(sum_lanes<float>(squares));
  for (int64_t k = 0; k < depth; k += L) {
    const Words levels = rounded(load_some(from + k, depth - k) * inverse * gain);
    *reinterpret_cast<Halves::unaligned*>(to + k) = __builtin_convertvector(levels, Halves::type);
  }
  return 1 / inverse / gain;
}

// Copies `count` rows of the weight into panels of shape (depth, kPanel), padded with zeros.
GS_INLINE void gather(float* panels, const Int16Product& p, int64_t first, int64_t count,
                      int64_t depth) {
  const float* weight = p.weight + first * p.output_stride;
  const int64_t width = round_up(count, kPanel);
  auto place = [&](int64_t row, int64_t k) GS_LAMBDA {
    return panels + (row / kPanel * depth + k) * kPanel + row % kPanel;
  };
  if (p.depth_stride != 1) {
    for (int64_t k = 0; k < depth; ++k) {
      for (int64_t row = 0; row < width; row += L) {
        const bool exists = k < p.depth && row < count;
        const float* from = exists ? weight + k * p.depth_stride + row : weight;
        if (exists && k + 16 < p.depth) __builtin_prefetch(from + 16 * p.depth_stride);
        store(place(row, k), load_some(from, exists ? count - row : 0));
      }
    }
    return;
  }
  for (int64_t row = 0; row < width; row += L) {
    for (int64_t k = 0; k < depth; k += L) {
      Floats square[L];
      GS_UNROLL for (int i = 0; i < L; ++i) {
        const bool exists = row + i < count;
        const float* from = exists ? weight + (row + i) * p.output_stride + k : weight;
        if (first + row + i + L < p.outputs) __builtin_prefetch(from + L * p.output_stride);
        square[i] = load_some(from, exists ? p.depth - k : 0);
      }
      transpose<float>(square);
      GS_UNROLL for (int i = 0; i < L; ++i) store(place(row, k + i), square[i]);
    }
  }
}

// Rounds each column of a panel. Two of its rows make one row of words.
GS_INLINE void round_panel(uint32_t* to, float* steps, const float* from, int64_t depth) {
  Floats largest[4] = {}, squares[4] = {}, inverse[2], gain[2];
  for (int64_t k = 0; k < depth; k += 2) {
    GS_UNROLL for (int v = 0; v < 4; ++v)
      largest[v] = larger(largest[v], load(from + k * kPanel + v * L));
  }
  for (int v = 0; v < 2; ++v) inverse[v] = inverse_of(larger(largest[v], largest[v + 2]));
  for (int64_t k = 0; k < depth; k += 2) {
    GS_UNROLL for (int v = 0; v < 4; ++v) {
      const Floats value = load(from + k * kPanel + v * L) * inverse[v % 2];
      squares[v] += value * value;
    }
  }
  for (int v = 0; v < 2; ++v) {
    for (int i = 0; i < L; ++i) gain[v][i] = gain_for(squares[v][i] + squares[v + 2][i]);
    store(steps + v * L, 1 / inverse[v] / gain[v]);
  }
  for (int64_t k = 0; k < depth; k += 2) {
    GS_UNROLL for (int v = 0; v < 2; ++v) {
      const float* even = from + k * kPanel + v * L;
      const Words low = rounded(load(even) * inverse[v] * gain[v]);
      const Words high = rounded(load(even + kPanel) * inverse[v] * gain[v]);
      store(to + k / 2 * kPanel + v * L, (low & 0xffff) | high << 16);
    }
  }
}

GS_NOINLINE void multiply_strip(Words* result, const uint16_t* tokens, const uint32_t* panel,
                                int64_t depth) {
  Words sums[kStrip][2] = {};
  int64_t k = 0;
  do {  // With a test before the first round, GCC stores every sum in each.
    const Words weights[2] = {load(panel), load(panel + L)};
    GS_UNROLL for (int i = 0; i < kStrip; ++i) {
      uint32_t pair;
      memcpy(&pair, tokens + i * depth + k, sizeof pair);
      GS_UNROLL for (int v = 0; v < 2; ++v) add_products(sums[i][v], Words{} + pair, weights[v]);
    }
    panel += kPanel;
  } while ((k += 2) < depth);
  GS_UNROLL for (int i = 0; i < 2 * kStrip; ++i) result[i] = sums[i / 2][i % 2];
}

// False if there was no memory to work in.
bool linear(const Int16Product& p) {
  const int64_t depth = round_up(p.depth, L), strips = ceil_div(p.tokens, kStrip);
  const int64_t width = kPanel * (depth <= 1024 ? 4 : 2);  // outputs that stay in the cache
  const int64_t blocks = ceil_div(p.outputs, width);
  const int64_t parts = parts_for(p.tokens * p.depth * p.outputs, blocks, p.threads);
  Buffer<uint16_t> tokens(strips * kStrip * depth);
  Buffer<float> token_steps(p.tokens), wide(parts * width * depth), row_steps(parts * width);
  Buffer<uint32_t> narrow(parts * width * depth / 2);
  if (!tokens.data || !token_steps.data || !wide.data || !row_steps.data || !narrow.data)
    return false;

  memset(tokens.data + p.tokens * depth, 0, (strips * kStrip - p.tokens) * depth * 2);
  for_each_part(parts, p.threads, [&](int64_t part) {
    for (int64_t t = p.tokens * part / parts; t < p.tokens * (part + 1) / parts; ++t)
      token_steps.data[t] = round_token(tokens.data + t * depth, p.input + t * p.depth, p.depth);
  });

  Counter counter;
  for_each_part(parts, p.threads, [&](int64_t part) {
    float *floats = wide.data + part * width * depth, *steps = row_steps.data + part * width;
    uint32_t* words = narrow.data + part * width * depth / 2;
    for (int64_t first; (first = counter.next() * width) < p.outputs;) {
      const int64_t count = min(width, p.outputs - first);
      gather(floats, p, first, count, depth);
      for (int64_t row = 0; row < count; row += kPanel)
        round_panel(words + row * depth / 2, steps + row, floats + row * depth, depth);
      for (int64_t token = 0; token < p.tokens; token += kStrip) {
        for (int64_t row = 0; row < count; row += kPanel) {
          Words sums[2 * kStrip];
          multiply_strip(sums, tokens.data + token * depth, words + row * depth / 2, depth);
          for (int64_t i = 0; i < 2 * min<int64_t>(kStrip, p.tokens - token); ++i) {
            const int64_t t = token + i / 2, column = row + i % 2 * L;
            const Floats value = __builtin_convertvector((Ints)sums[i], Floats) *
                                 load(steps + column) * token_steps.data[t];
            float* to = p.output + t * p.outputs + first;
            if (column + L <= count)
              store(to + column, value);
            else
              for (int64_t j = column; j < count; ++j) to[j] = value[j - column];
          }
        }
      }
    }
  });
  return true;
}

}  // namespace int16
}  // namespace
