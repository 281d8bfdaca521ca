// The gains of BalancedRule in optim/_rules.py. A channel is a row of a block, and its column.
#pragma once

#include "square.h"

namespace {

// The block is skew, so its columns add up as its rows do. The padding gets the size 0.
template <class T, int Size>
void measure_channels(Square<T, Size> m, const T* block, T* sizes) {
  for (int64_t j = 0; j < m.stride(); j += kLanes<T>) {
    Vec<T> sums = {};
    for (int64_t i = 0; i < m.size(); ++i) {
      const Vec<T> entries = load(block + i * m.stride() + j);
      sums += entries < 0 ? -entries : entries;
    }
    store(sizes + j, sums);
  }
}

// Replaces the sizes of all of a factor's channels by their gains.
template <class T>
void find_gains(T* sizes, int64_t count, T typical, T largest) {
  double roots = 0;
  int64_t active = 0;
  for (int64_t i = 0; i < count; ++i) roots += root(sizes[i]), active += sizes[i] > 0;
  const T mean = roots / max<int64_t>(active, 1), level = mean * mean * typical;
  for (int64_t i = 0; i < count; ++i)
    sizes[i] = sizes[i] * largest > level ? level / sizes[i] : largest;
}

// Each entry gets the lesser gain of its two channels.
template <class T, int Size>
void apply_gains(Square<T, Size> m, T* block, const T* gains) {
  for (int64_t i = 0; i < m.size(); ++i) {
    const Vec<T> of_row = gains[i] + Vec<T>{};
    for (int64_t j = 0; j < m.stride(); j += kLanes<T>) {
      T* at = block + i * m.stride() + j;
      store(at, load(at) * min(load(gains + j), of_row));
    }
  }
}

}  // namespace
