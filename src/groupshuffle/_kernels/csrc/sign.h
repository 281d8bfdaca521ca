// Muon's approximate matrix sign of a skew block: MuonRule._sign in optim/_rules.py.
//
// Reflections take a skew X to a tridiagonal T = Q^T X Q, which only joins even indices to odd
// ones. So an odd polynomial of X is that of the half-sized B = T[even, odd], for an eighth of the
// arithmetic, and then Q takes it back.
#pragma once

#include "square.h"

namespace {

template <class T>
struct Quintic {
  T linear, cubic, quintic;
  int64_t rounds;

  // Overwrites x and three spare matrices after it, and returns the one that holds the result.
  template <int Size>
  T* operator()(const Square<T, Size>& m, T* x) const {
    T *next = x + m.count(), *gram = next + m.count(), *factor = gram + m.count();
    for (int64_t round = 0; round < rounds; ++round) {
      m.times(gram, nullptr, x, true, x);
      m.for_each([&](int64_t at) GS_LAMBDA { store(next + at, load(gram + at) * quintic); });
      m.add_to_diagonal(next, cubic);
      m.times(factor, nullptr, gram, false, next);
      m.add_to_diagonal(factor, linear);
      m.times(next, nullptr, x, false, factor);
      std::swap(x, next);
    }
    return x;
  }
};

template <class T, int Size>
class Sign {
  static constexpr int L = kLanes<T>;
  // Below this the reflections, which wait on one another, cost more than they save.
  static constexpr int kSmallestToHalve = 20;

 public:
  static constexpr int kSpares = 7;

  Sign(Square<T, Size> m, Quintic<T> polynomial) : m(m), polynomial(polynomial) {}

  // In place, with the block divided by its norm plus `eps` first.
  void take(T* block, T eps, T* spare) const {
    const T shrink = 1 / (root(m.squared_norm(block)) + eps);
    m.for_each([&](int64_t at) GS_LAMBDA { store(spare + at, load(block + at) * shrink); });
    if (m.size() < kSmallestToHalve) return m.skew(block, polynomial(m, spare), 1);

    T *x = spare, *q = x + m.count(), *basis = q + m.count(), *b = basis + m.count();
    const Square<T, Size / 2> half = {(m.size() + 1) / 2};
    memset(b, 0, half.count() * sizeof(T));
    reduce(x, q, [&](int64_t k, T entry) GS_LAMBDA {
      b[(k + 1) / 2 * half.stride() + k / 2] = k % 2 ? -entry : entry;
    });
    accumulate(q, x, basis);
    m.transposed(basis, q);

    const T* result = polynomial(half, b);
    const int64_t s = m.stride();
    auto into = [s](T* to) {
      return [s, to](int64_t i, int64_t j, Vec<T> sum) GS_LAMBDA { store(to + i * s + j, sum); };
    };
    multiply<T>(
        half.size(), m.size() / 2, s,
        [&](int64_t i, int64_t k) GS_LAMBDA { return result[i * half.stride() + k]; }, basis + s,
        2 * s, into(x));
    multiply<T>(
        m.size(), half.size(), s, [&](int64_t i, int64_t k) GS_LAMBDA { return q[i * s + 2 * k]; },
        x, s, into(basis));
    m.skew(block, basis, 2);
  }

 private:
  const Square<T, Size> m;
  const Quintic<T> polynomial;

  // Calls strip(column, Count<V>) on runs of V vectors, which cover the columns from `first` on.
  template <class Strip>
  GS_INLINE void for_each_strip(int64_t first, Strip strip) const {
    int64_t j = first / L * L;
    for (; j + 4 * L <= m.stride(); j += 4 * L) strip(j, Count<4>{});
    if (j + 3 * L == m.stride()) strip(j, Count<3>{});
    if (j + 2 * L == m.stride()) strip(j, Count<2>{});
    if (j + L == m.stride()) strip(j, Count<1>{});
  }

  GS_INLINE static Vec<T> columns_from(int64_t first) {
    Vec<T> lanes = {};
    GS_UNROLL for (int i = 0; i < L; ++i) lanes[i] = i;
    return lanes + T(first);
  }

  // Tells found(k, T[k, k + 1]), and leaves in row k of x the v of its reflection I - v v^T, which
  // is zero up to column k. One pass over the rows applies a reflection and prepares the next.
  template <class Found>
  GS_NOINLINE void reduce(T* x, T* spare, Found found) const {
    const int64_t s = m.stride();
    memset(spare, 0, 3 * s * sizeof(T));
    T *w = spare, *next_w = spare + s;  // w = X v, so that X becomes X + v w^T - w v^T.
    const T* v = spare + 2 * s;
    for (int64_t k = 0; k + 1 < m.size(); ++k) {
      T* row = x + k * s;
      const int64_t first = (k + 1) / L * L;
      Vec<T> squares = {};
      for (int64_t j = 0; j < first; j += L) store(row + j, Vec<T>{});
      for (int64_t j = first; j < s; j += L) {
        Vec<T> entries = load(row + j) + v[k] * load(w + j) - w[k] * load(v + j);
        entries = columns_from(j) > T(k) ? entries : Vec<T>{};
        store(row + j, entries);
        squares += entries * entries;
      }
      const T square = sum_lanes<T>(squares), lead = row[k + 1];
      const T length = lead < 0 ? -root(square) : root(square);
      found(k, -length);
      // X has norm 1 or less, so a row whose squares underflow needs no reflection.
      const T weight = square + lead * length;
      const T gain = square > std::numeric_limits<T>::min() / m.kEpsilon ? 1 / root(weight) : 0;
      for_each_strip(k + 1, [&](int64_t j, auto width) GS_LAMBDA {
        constexpr int V = decltype(width)::value;
        Vec<T> vs[V], ws[V], sums[V] = {};
        GS_UNROLL for (int c = 0; c < V; ++c) {
          vs[c] = load(v + j + c * L), ws[c] = load(w + j + c * L);
        }
        for (int64_t i = k + 1; i < m.size(); ++i) {
          const T of_w = v[i], of_v = w[i], share = row[i];
          GS_UNROLL for (int c = 0; c < V; ++c) {
            T* at = x + i * s + j + c * L;
            const Vec<T> entries = load(at) + of_w * ws[c] - of_v * vs[c];
            store(at, entries);
            sums[c] -= share * entries;
          }
        }
        // The new v is (row + length e) gain. The pass took the bare row, so as not to wait.
        GS_UNROLL for (int c = 0; c < V; ++c) {
          store(next_w + j + c * L, (sums[c] - length * load(row + s + j + c * L)) * gain);
        }
      });
      for (int64_t j = first; j < s; j += L) {
        const Vec<T> shift = columns_from(j) == T(k + 1) ? length + Vec<T>{} : Vec<T>{};
        store(row + j, (load(row + j) + shift) * gain);
      }
      v = row;
      std::swap(w, next_w);
    }
  }

  // Q, the product of the reflections. From the last to the first, it fills up from its corner.
  GS_NOINLINE void accumulate(T* q, const T* reflections, T* image) const {
    const int64_t s = m.stride(), last = m.size() - 2;
    memset(q, 0, m.count() * sizeof(T));
    m.add_to_diagonal(q, 1);
    memcpy(image, reflections + last * s, s * sizeof(T));  // v^T Q
    for (int64_t k = last; k >= 0; --k) {
      const T *v = reflections + k * s, *next = reflections + max<int64_t>(k - 1, 0) * s;
      for_each_strip(k, [&](int64_t j, auto width) GS_LAMBDA {
        constexpr int V = decltype(width)::value;
        Vec<T> images[V], sums[V] = {};
        GS_UNROLL for (int c = 0; c < V; ++c) images[c] = load(image + j + c * L);
        for (int64_t i = m.size() - 1; i >= k; --i) {
          const T weight = v[i], share = next[i];
          GS_UNROLL for (int c = 0; c < V; ++c) {
            T* at = q + i * s + j + c * L;
            const Vec<T> entries = load(at) - weight * images[c];
            store(at, entries);
            sums[c] += share * entries;
          }
        }
        GS_UNROLL for (int c = 0; c < V; ++c) store(image + j + c * L, sums[c]);
      });
    }
  }
};

}  // namespace
