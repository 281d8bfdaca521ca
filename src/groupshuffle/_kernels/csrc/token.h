// One token through a chain of block-diagonal factors of any shapes.
#pragma once

#include "threads.h"

namespace {

// These structures are mirrored in native_token.py.
struct Stage {
  const void* blocks;
  int64_t count, height, width;
  const int64_t* gather;  // input feature i is read at gather[i], unless this is null
};

struct Token {
  int64_t dtype, threads, stages;
  const void *input, *bias;
  void* output;
  const int64_t* gather;  // the same for the output
};

template <class T>
GS_INLINE void gather(T* to, const T* from, const int64_t* places, int64_t count) {
  if (!places) return void(memcpy(to, from, count * sizeof(T)));
  for (int64_t i = 0; i < count; ++i) to[i] = from[places[i]];
}

// Returns whether there was memory.
template <class T>
bool multiply_token(const Token& t, const Stage* stages) {
  int64_t widest = 0, rows = 0;
  for (const Stage* s = stages; s < stages + t.stages; ++s)
    widest = max(widest, s->count * max(s->height, s->width));
  Buffer<T> memory(2 * widest);
  if (!memory.data) return false;
  T *input = memory.data, *result = input + widest;
  const T* from = static_cast<const T*>(t.input);
  for (const Stage* s = stages; s < stages + t.stages; ++s, from = result) {
    gather(input, from, s->gather, s->count * s->width);
    rows = s->count * s->height;
    // Each weight is used once, so the time goes to reading it, and not to arithmetic.
    const int64_t parts = parts_for(8 * rows * s->width, s->count, t.threads);
    for_each_part(parts, t.threads, [&](int64_t part) {
      const T* weights = static_cast<const T*>(s->blocks);
      for (int64_t block = s->count * part / parts; block < s->count * (part + 1) / parts; ++block) {
        for (int64_t row = block * s->height; row < (block + 1) * s->height; ++row)
          result[row] = dot(weights + row * s->width, input + block * s->width, s->width);
      }
    });
  }
  T* output = static_cast<T*>(t.output);
  gather(output, from, t.gather, rows);
  for (int64_t i = 0; t.bias && i < rows; ++i) output[i] += static_cast<const T*>(t.bias)[i];
  return true;
}

}  // namespace
