// The product and its gradients. "Inner" is the factor that acts first and "outer" the other:
// B1 and B2, or for the adjoint the transposes of B2 and B1.
#pragma once

#if defined(__linux__)
#include <sys/mman.h>
#endif

#include "rows.h"
#include "threads.h"

namespace {

// These structures are mirrored in native_product.py. Every field is eight bytes wide.
struct Factor {
  const void* blocks;
  const int64_t* tie;  // block -> unique block, or null
  int64_t size, unique;
  void* gradient;
};

struct Product {
  int64_t dtype, threads, tokens, width, adjoint;
  int64_t merges;  // Layout.merges
  const int32_t* plan;
  int64_t tile_bytes;
  Factor inner, outer;
  const void *scale, *bias;
  const void* input;  // x; or y, for a backward pass with from_output
  int64_t input_stride;
  void* output;  // y, or the gradient of x
  const void* upstream;
  int64_t upstream_stride, from_output;
  void *scale_gradient, *bias_gradient;
};

enum Status : int { kDone, kOutOfMemory };

template <class T>
Blocks<T> blocks_of(const Factor& factor, bool adjoint) {
  Blocks<T> blocks = {static_cast<const T*>(factor.blocks), factor.size, factor.size, 1};
  return adjoint ? blocks.transposed() : blocks;
}

GS_INLINE int64_t block_offset(const Factor& factor, int64_t block) {
  return (factor.tie ? factor.tie[block] : block) * factor.size * factor.size;
}

// Copies scale and bias side by side, each padded to whole groups.
template <class T>
void pad_affine(const Product& p, T* scale, T* shift) {
  const int64_t padded = round_up(p.width, kGroup);
  for (int64_t i = 0; i < padded; ++i) scale[i] = 1, shift[i] = 0;
  if (p.scale) memcpy(scale, p.scale, p.width * sizeof(T));
  if (p.bias) memcpy(shift, p.bias, p.width * sizeof(T));
}

// Faulting in a fresh output 4 KB at a time can take longer than computing it. NumPy gives the
// same advice from the same size.
void advise_huge_pages([[maybe_unused]] void* output, [[maybe_unused]] int64_t bytes) {
#if defined(MADV_HUGEPAGE)
  constexpr uintptr_t kHugePage = 2 << 20;
  if (!output || bytes < int64_t(2 * kHugePage)) return;
  const uintptr_t start = round_up(uintptr_t(output), kHugePage);
  const uintptr_t end = (uintptr_t(output) + bytes) / kHugePage * kHugePage;
  madvise(reinterpret_cast<void*>(start), end - start, MADV_HUGEPAGE);
#endif
}

template <class T>
int64_t parts_of(const Product& p, int64_t passes) {
  const int64_t tiles = ceil_div(p.tokens, kTileTokens<T>);
  const int64_t per_tile = kTileTokens<T> * p.width * (p.inner.size + p.outer.size + 16);
  return parts_for(passes * tiles * per_tile, tiles, p.threads);
}

// Calls run(part, first token) for every run of `step` tokens. Each part works through its own
// range, and then helps with those of the others.
template <class Run>
Status for_each_tile(const Product& p, int64_t parts, int64_t step, Run run) {
  const int64_t tiles = ceil_div(p.tokens, step);
  Buffer<Counter> ranges(parts);
  if (!ranges.data) return kOutOfMemory;
  for (int64_t part = 0; part < parts; ++part) ranges.data[part].value = tiles * part / parts;
  for_each_part(parts, p.threads, [&](int64_t part) {
    for (int64_t turn = 0; turn < parts; ++turn) {
      const int64_t owner = (part + turn) % parts, end = tiles * (owner + 1) / parts;
      for (int64_t tile; (tile = ranges.data[owner].next()) < end;) run(part, tile * step);
    }
  });
  return kDone;
}

template <class T, int B>
Status forward_by_rows(const Product& p, const Machine<T, T>& m) {
  constexpr int64_t kStep = 8 * Rows<T, B>::kTokens;
  Buffer<T> weights(2 * B * p.width);
  if (!weights.data) return kOutOfMemory;
  const Rows<T, B> rows = {p.width, p.tokens, weights.data, m.inputs[0], m.output};
  rows.lay_out([&](int64_t i) { return m.blocks[0].data + block_offset(p.inner, i); },
               [&](int64_t i) { return m.blocks[1].data + block_offset(p.outer, i); });
  return for_each_tile(p, parts_of<T>(p, 1), kStep, [&](int64_t, int64_t first) {
    rows.run(first, min(first + kStep, p.tokens));
  });
}

template <class T, class Stored>
Status forward(const Product& p) {
  const int64_t padded = round_up(p.width, kGroup);
  Buffer<T> affine(2 * padded);
  if (!affine.data) return kOutOfMemory;

  Machine<T, Stored> shared = {p.plan, p.width, p.tokens, 2};
  shared.inputs[0] = {static_cast<const Stored*>(p.input), p.input_stride};
  shared.output = {static_cast<Stored*>(p.output), p.width};
  shared.blocks[0] = blocks_of<T>(p.inner, p.adjoint);
  shared.blocks[1] = blocks_of<T>(p.outer, p.adjoint);
  if (p.scale || p.bias) {
    pad_affine(p, affine.data, affine.data + padded);
    shared.output.scale = affine.data, shared.output.shift = affine.data + padded;
  }
  advise_huge_pages(p.output, p.tokens * p.width * sizeof(Stored));

  if constexpr (std::is_same_v<Stored, float>) {
    const int64_t size = p.merges && !p.adjoint && p.inner.size == p.outer.size ? p.inner.size : 0;
    if constexpr (kLanes<T> <= 8) {
      if (size == 8) return forward_by_rows<T, 8>(p, shared);
    }
    if (size == 16) return forward_by_rows<T, 16>(p, shared);
  }
  const int64_t parts = parts_of<T>(p, 1), tile_bytes = round_up(p.tile_bytes, kCacheLine);
  Buffer<char> memory(parts * tile_bytes);
  if (!memory.data) return kOutOfMemory;
  return for_each_tile(p, parts, kTileTokens<T>, [&](int64_t part, int64_t first) {
    Machine<T, Stored> machine = shared;
    machine.tile = memory.data + part * tile_bytes;
    machine.run(first);
  });
}

template <class T>
GS_INLINE void copy_scaled(T* to, int64_t to_step, const T* from, int64_t from_step, int64_t count,
                           T scale) {
  int64_t j = 0;
  if (to_step == 1 && from_step == 1) {
    for (; j + kLanes<T> <= count; j += kLanes<T>) store(to + j, scale * load(from + j));
  }
  for (; j < count; ++j) to[j * to_step] = scale * from[j * from_step];
}

// One backward pass. Each part sums over a fixed range of tokens, and the parts are added in
// order, so that the result depends on the thread count but never on timing.
template <class T, class Stored>
struct Backward {
  static constexpr int W = kTileTokens<T>, L = kLanes<T>;

  const Product& p;
  const int64_t* features;  // row of the outer factor -> feature of y
  const bool weights = p.inner.gradient;
  // The scale's gradient needs the upstream one bare, unless the scale is safe to divide by.
  const bool scales_upstream = p.scale && (p.from_output || !weights);
  const bool scales_weights = p.scale && !scales_upstream;
  const int64_t parts = parts_of<T>(p, weights ? 2 : 1), padded = round_up(p.width, kGroup);
  const int64_t inner_stride = round_up(p.inner.size, L), outer_stride = round_up(p.outer.size, L);
  const int64_t widest = max(inner_stride, outer_stride);
  // A part's memory: the sums for the bias and both factors, then scratch, then its tile.
  const int64_t sum_count = padded + (weights ? padded * (inner_stride + outer_stride) : 0);
  const int64_t scratch_count = round_up(max<int64_t>(W, 2 * widest) * widest, kGroup);
  const int64_t part_count =
      sum_count + scratch_count + round_up(p.tile_bytes, kCacheLine) / sizeof(T);
  Buffer<T> memory{parts * part_count};
  Buffer<T> constants{4 * padded + (scales_weights ? p.width * p.outer.size : 0)};
  const Blocks<T> inner = blocks_of<T>(p.inner, p.adjoint),
                  outer = blocks_of<T>(p.outer, p.adjoint);

  T* bias_sums(int64_t part) const { return memory.data + part * part_count; }
  T* inner_sums(int64_t part) const { return bias_sums(part) + padded; }
  T* outer_sums(int64_t part) const { return inner_sums(part) + padded * inner_stride; }
  T* scratch(int64_t part) const { return bias_sums(part) + sum_count; }

  Status run() {
    if (!memory.data || !constants.data) return kOutOfMemory;
    advise_huge_pages(p.output, p.tokens * p.width * sizeof(Stored));
    const Machine<T, Stored> shared = prepare();
    const int64_t tiles = ceil_div(p.tokens, W);
    for_each_part(parts, p.threads, [&](int64_t part) {
      Machine<T, Stored> machine = shared;
      memset(bias_sums(part), 0, sum_count * sizeof(T));
      if (p.bias_gradient) machine.inputs[1].sums = bias_sums(part);
      if (weights)
        machine.outer_sums[0] = inner_sums(part), machine.outer_sums[1] = outer_sums(part);
      machine.scratch = scratch(part);
      machine.tile = reinterpret_cast<char*>(scratch(part) + scratch_count);
      for (int64_t i = tiles * part / parts; i < tiles * (part + 1) / parts; ++i)
        machine.run(i * W);
    });
    if (p.bias_gradient)
      memcpy(p.bias_gradient, add_parts(bias_sums(0), padded), p.width * sizeof(T));
    if (!weights) return kDone;
    // Tied blocks add to one gradient, so a single part finishes them, in order.
    for_each_part(parts, p.threads, [&](int64_t part) {
      for_each_block(p.inner, part, 0, [&](int64_t block) { finish_inner(block, scratch(part)); });
      for_each_block(p.outer, part, parts - 1, [&](int64_t block) { finish_outer(block); });
    });
    return kDone;
  }

  Machine<T, Stored> prepare() const {
    Machine<T, Stored> machine = {p.plan, p.width, p.tokens, 1 + 3 * weights + bool(p.output)};
    if (weights) machine.inputs[0] = {static_cast<const Stored*>(p.input), p.input_stride};
    machine.inputs[1] = {static_cast<const Stored*>(p.upstream), p.upstream_stride};
    machine.output = {static_cast<Stored*>(p.output), p.width};
    if (p.from_output && (p.scale || p.bias)) {
      T *inverse = constants.data, *shift = inverse + padded;
      pad_affine(p, inverse, shift);
      for (int64_t i = 0; i < padded; ++i) inverse[i] = 1 / inverse[i];
      machine.inputs[0].scale = inverse, machine.inputs[0].shift = shift;
    }
    if (scales_upstream) {
      T *scale = constants.data + 2 * padded, *zeros = scale + padded;
      pad_affine(p, scale, zeros);
      memset(zeros, 0, padded * sizeof(T));
      machine.inputs[1].scale = scale, machine.inputs[1].shift = zeros;
    }
    machine.blocks[0] = inner, machine.blocks[1] = outer;
    machine.blocks[2] = inner.transposed(), machine.blocks[3] = outer.transposed();
    if (scales_weights) machine.blocks[4] = scaled_outer().transposed();
    return machine;
  }

  Blocks<T> scaled_outer() const {
    const int64_t b = outer.size;
    T* scaled = constants.data + 4 * padded;
    for (int64_t block = 0; block < p.width / b; ++block) {
      for (int64_t i = 0, row = block * b; i < b; ++i, ++row) {
        const T* from = outer.data + block_offset(p.outer, block) + i * outer.row_stride;
        const T scale = static_cast<const T*>(p.scale)[features[row]];
        copy_scaled(scaled + row * b, 1, from, outer.column_stride, b, scale);
      }
    }
    return {scaled, b, b, 1};
  }

  template <class Finish>
  void for_each_block(const Factor& factor, int64_t part, int64_t tied_part, Finish finish) const {
    int64_t begin = 0, end = p.width / factor.size;
    if (!factor.tie)
      begin = end * part / parts, end = end * (part + 1) / parts;
    else if (part != tied_part)
      return;
    else
      memset(factor.gradient, 0, factor.unique * factor.size * factor.size * sizeof(T));
    for (int64_t block = begin; block < end; ++block) finish(block);
  }

  T* add_parts(T* sums, int64_t count) const {
    for (int64_t part = 1; part < parts; ++part) {
      const T* other = sums + part * part_count;
      for (int64_t i = 0; i < count; i += L) store(sums + i, load(sums + i) + load(other + i));
    }
    return sums;
  }

  void finish_inner(int64_t block, T* spare) const {
    const int64_t b = inner.size, stride = inner_stride;
    const T* sums = add_parts(inner_sums(0) + block * b * stride, b * stride);
    if (p.from_output) {
      // The sums were taken against h = B x, and x = B^T h.
      const T* from = inner.data + block_offset(p.inner, block);
      T *copy = spare, *result = spare + b * stride;
      memset(copy, 0, b * stride * sizeof(T));
      for (int64_t i = 0; i < b; ++i) {
        copy_scaled<T>(copy + i * stride, 1, from + i * inner.row_stride, inner.column_stride, b,
                       1);
      }
      multiply<T>(
          b, b, stride, [&](int64_t i, int64_t k) GS_LAMBDA { return sums[i * stride + k]; }, copy,
          stride,
          [&](int64_t i, int64_t j, Vec<T> sum) GS_LAMBDA { store(result + i * stride + j, sum); });
      sums = result;
    }
    for (int64_t i = 0; i < b; ++i) write_row(p.inner, block, i, sums + i * stride, 1);
  }

  void finish_outer(int64_t block) const {
    const int64_t b = outer.size, stride = outer_stride;
    const T* sums = add_parts(outer_sums(0) + block * b * stride, b * stride);
    for (int64_t i = 0; i < b; ++i, sums += stride) {
      const int64_t feature = features[block * b + i];
      const T scale = p.scale ? static_cast<const T*>(p.scale)[feature] : 1;
      write_row(p.outer, block, i, sums, scales_weights ? scale : 1);
      if (!p.scale_gradient) continue;
      const T* row = outer.data + block_offset(p.outer, block) + i * outer.row_stride;
      T total = 0;
      if (!p.adjoint)
        total = dot(sums, row, b);
      else
        for (int64_t j = 0; j < b; ++j) total += sums[j] * row[j * b];
      static_cast<T*>(p.scale_gradient)[feature] = scales_upstream ? total / scale : total;
    }
  }

  void write_row(const Factor& factor, int64_t block, int64_t i, const T* row, T scale) const {
    const int64_t b = factor.size, step = p.adjoint ? b : 1;
    T* to =
        static_cast<T*>(factor.gradient) + block_offset(factor, block) + (p.adjoint ? i : i * b);
    if (factor.tie)
      for (int64_t j = 0; j < b; ++j) to[j * step] += scale * row[j];
    else
      copy_scaled(to, step, row, 1, b, scale);
  }
};

// Tests B^T B v = v on one irregular vector, which costs as much as two tokens.
template <class T>
bool looks_orthogonal(const Factor& factor) {
  const int64_t b = factor.size;
  Buffer<T> memory(2 * b);
  if (!memory.data) return false;
  T* __restrict probe = memory.data, * __restrict back = memory.data + b;
  for (int64_t i = 0; i < b; ++i)
    probe[i] = T(i % 2 ? -1 : 1) * (T(0.5) + T((i + 1) * 40503 % 65536) / 65536);
  const T tolerance = sizeof(T) == 4 ? 2e-5 : 1e-13;
  const T* row = static_cast<const T*>(factor.blocks);
  for (int64_t block = 0; block < factor.unique; ++block) {
    memcpy(back, probe, b * sizeof(T));
    for (int64_t i = 0; i < b; ++i, row += b) {
      const T image = dot(row, probe, b);
      for (int64_t j = 0; j < b; ++j) back[j] -= image * row[j];
    }
    if (!(dot(back, back, b) <= tolerance * tolerance * b)) return false;
  }
  return true;
}

// Whether y determines x to rounding: orthogonal blocks, a scale far from zero, and a bias that
// does not drown the signal in a sample of tokens.
template <class T, class Stored>
bool reversible(const Product& p) {
  const T *scale = static_cast<const T*>(p.scale), *bias = static_cast<const T*>(p.bias);
  double noise = 0, signal = 0;
  for (int64_t i = 0; i < p.width; ++i) {
    const T factor = scale ? scale[i] : 1;
    if (!(factor * factor > T(1e-8) && factor * factor < T(1e8))) return false;
    if (bias) noise += (bias[i] / factor) * (bias[i] / factor);
  }
  constexpr int kSamples = 4;
  for (int sample = 0; bias && sample < kSamples; ++sample) {
    const Stored* token =
        static_cast<const Stored*>(p.input) + p.tokens * sample / kSamples * p.input_stride;
    for (int64_t i = 0; i < p.width; ++i) signal += widen(token[i]) * widen(token[i]);
  }
  const double margin = sizeof(Stored) == 2 ? 2 : 16;
  return noise * kSamples <= margin * margin * signal && looks_orthogonal<T>(p.inner) &&
         looks_orthogonal<T>(p.outer);
}

}  // namespace
