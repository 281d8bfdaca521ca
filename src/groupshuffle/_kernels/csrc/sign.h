// Muon's approximate matrix sign of skew blocks: MuonRule._sign in optim/_rules.py.
//
// Reflections take a skew X to a tridiagonal matrix, which only joins even indices to odd ones. So
// an odd polynomial of X is that of the half-sized part [even, odd], for an eighth of the
// arithmetic, and then the reflections take it back.
//
// Each vector lane holds another block. The code is then that for scalars, which can keep to a
// triangle, and no reflection waits for a sum across the lanes. Too few blocks to repay a vector
// get the polynomial one by one, at full size.
#pragma once

#include "square.h"

namespace {

template <class T>
struct Quintic {
  T linear, cubic, quintic;
  int64_t rounds;

  // The sign of one block, in place and with four spare matrices.
  template <int Size>
  void take(const Square<T, Size>& m, T* block, T eps, T* x) const {
    T *next = x + m.count(), *gram = next + m.count(), *factor = gram + m.count();
    const T shrink = 1 / (root(m.squared_norm(block)) + eps);
    m.for_each([&](int64_t at) GS_LAMBDA { store(x + at, load(block + at) * shrink); });
    for (int64_t round = 0; round < rounds; ++round) {
      m.times(gram, nullptr, x, true, x);
      m.for_each([&](int64_t at) GS_LAMBDA { store(next + at, load(gram + at) * quintic); });
      m.add_to_diagonal(next, cubic);
      m.times(factor, nullptr, gram, false, next);
      m.add_to_diagonal(factor, linear);
      m.times(next, nullptr, x, false, factor);
      std::swap(x, next);
    }
    m.skew(block, x, 1);
  }
};

template <class T, int Size>
class Sign {
  using V = Vec<T>;
  static constexpr int L = kLanes<T>;
  static constexpr int R = 4;  // rows in a panel. Sizes are padded to whole panels with zeros.

 public:
  static int64_t memory_count(Square<T, Size> m) {
    const int64_t n = round_up(m.size(), R), half = round_up(n / 2, R);
    return L * (2 * panel_start(n) + n + 3 * half * half);
  }

  // `memory` is aligned to a vector.
  Sign(Square<T, Size> m, Quintic<T> polynomial, T* memory)
      : m(m), polynomial(polynomial), x(reinterpret_cast<V*>(memory)) {}

  // Up to L successive blocks in place, each divided by its norm plus `eps` first.
  void take(T* blocks, int64_t count, T eps) const {
    read(blocks, count, eps);
    V* part = image() + n();
    memset(part, 0, half() * half() * sizeof(V));
    // Entry (row, column) of X, where one of the two is even and the other odd.
    auto of_part = [&](int64_t row, int64_t column) GS_LAMBDA -> V& {
      return row % 2 ? part[column / 2 * half() + row / 2] : part[row / 2 * half() + column / 2];
    };
    V* v = x + panel_start(n());
    for (int64_t row = m.size() - 1; row > 0; v += round_up(row--, R)) {
      const V entry = find_reflection(row, v);
      of_part(row, row - 1) = row % 2 ? -entry : entry;
      reflect(v, round_up(row, R), round_up(row, R));
    }
    part = evaluate(part);
    for (int64_t first = 0; first < n(); first += R) {
      for (int64_t column = 0; column < first + R; ++column) {
        GS_UNROLL for (int i = 0; i < R; ++i) {
          const V entry = (i + column) % 2 ? of_part(first + i, column) : V{};
          x[panel_start(first) + column * R + i] = i % 2 ? -entry : entry;
        }
      }
    }
    for (int64_t row = 1; row < m.size(); ++row) {
      v -= round_up(row, R);
      reflect(v, round_up(row, R), n());
    }
    write(blocks, count);
  }

 private:
  const Square<T, Size> m;
  const Quintic<T> polynomial;
  // X panel by panel, each column by column as far as the end of its square on the diagonal. Then
  // the reflections, X times one of them, and three half-sized matrices.
  V* const x;

  GS_INLINE int64_t n() const { return round_up(m.size(), R); }
  GS_INLINE int64_t half() const { return round_up(n() / 2, R); }
  GS_INLINE static int64_t panel_start(int64_t row) { return row * (row + R) / 2; }
  GS_INLINE V* row_of(int64_t row) const { return x + panel_start(row & -R) + (row & (R - 1)); }
  GS_INLINE V* image() const { return x + 2 * panel_start(n()); }

  GS_INLINE static V roots(V squares) {
    GS_UNROLL for (int lane = 0; lane < L; ++lane) squares[lane] = root(squares[lane]);
    return squares;
  }

  // Lanes beyond `count` repeat the last block.
  GS_NOINLINE void read(const T* blocks, int64_t count, T eps) const {
    const T* from[L];
    V shrink = {};
    for (int lane = 0; lane < L; ++lane) {
      from[lane] = blocks + min<int64_t>(lane, count - 1) * m.count();
      shrink[lane] = 1 / (root(m.squared_norm(from[lane])) + eps);
    }
    memset(x + panel_start(n() - R), 0, n() * R * sizeof(V));
    for (int64_t row = 0; row < m.size(); ++row) {
      const int64_t end = min(round_up(row + 1, R), m.stride());
      for (int64_t column = 0; column < end; column += L) {
        V square[L];
        GS_UNROLL for (int i = 0; i < L; ++i) square[i] = load(from[i] + row * m.stride() + column);
        transpose<T>(square);
        GS_UNROLL for (int i = 0; i < L; ++i) {
          if (column + i < end) row_of(row)[(column + i) * R] = square[i] * shrink;
        }
      }
    }
  }

  // From the lower triangle alone, so that the result is exactly skew.
  GS_NOINLINE void write(T* blocks, int64_t count) const {
    for (int64_t row = 0; row < m.size(); ++row) {
      for (int64_t column = 0; column < m.stride(); column += L) {
        V square[L] = {};
        if (column < row) {
          GS_UNROLL for (int i = 0; i < L; ++i) {
            if (column + i < row) square[i] = row_of(row)[(column + i) * R];
          }
        }
        if (column + L > row) {
          GS_UNROLL for (int i = 0; i < L; ++i) {
            if (column + i > row && column + i < m.size()) square[i] = -row_of(column + i)[row * R];
          }
        }
        transpose<T>(square);
        GS_UNROLL for (int i = 0; i < L; ++i) {
          if (i < count) store(blocks + i * m.count() + row * m.stride() + column, square[i]);
        }
      }
    }
  }

  // The v for which I - v v^T clears a row up to its last entry before the diagonal. Returns that.
  GS_INLINE V find_reflection(int64_t row, V* v) const {
    const V* entries = row_of(row);
    V square = {};
    for (int64_t j = 0; j < row; ++j) square += entries[j * R] * entries[j * R];
    const V lead = entries[(row - 1) * R], length = lead < 0 ? -roots(square) : roots(square);
    // X has norm 1 or less, so a row whose squares underflow needs no reflection.
    constexpr T kLeast = std::numeric_limits<T>::min() / Square<T, Size>::kEpsilon;
    const V gain = square > kLeast ? 1 / roots(square + lead * length) : V{};
    for (int64_t j = 0; j < round_up(row, R); ++j) v[j] = j < row ? entries[j * R] * gain : V{};
    v[row - 1] += length * gain;
    return -length;
  }

  // The first `rows` of X become those of X + v w^T - w v^T, with w = X v. v has `length` entries.
  GS_NOINLINE void reflect(const V* __restrict v, int64_t length, int64_t rows) const {
    V* __restrict w = image();
    for (int64_t first = 0; first < length; first += R) {
      const V* panel = x + panel_start(first);
      V sums[R] = {}, own[R];
      GS_UNROLL for (int i = 0; i < R; ++i) own[i] = v[first + i];
      for (int64_t j = 0; j < first; ++j) {
        V mirrored = w[j];
        GS_UNROLL for (int i = 0; i < R; ++i) {
          sums[i] += panel[j * R + i] * v[j];
          mirrored -= panel[j * R + i] * own[i];
        }
        w[j] = mirrored;
      }
      GS_UNROLL for (int i = 0; i < R; ++i) {
        GS_UNROLL for (int j = 0; j < R; ++j) sums[i] += panel[(first + j) * R + i] * own[j];
        w[first + i] = sums[i];
      }
    }
    for (int64_t first = 0; first < length; first += R) {
      V* panel = x + panel_start(first);
      V own[R], images[R];
      GS_UNROLL for (int i = 0; i < R; ++i) own[i] = v[first + i], images[i] = w[first + i];
      for (int64_t j = 0; j < first + R; ++j) {
        const V entry = v[j], image = w[j];
        GS_UNROLL for (int i = 0; i < R; ++i) {
          panel[j * R + i] = panel[j * R + i] + own[i] * image - images[i] * entry;
        }
      }
    }
    // Below the end of v, each row is only reflected.
    for (int64_t first = length; first < rows; first += R) {
      V* panel = x + panel_start(first);
      V even[R] = {}, odd[R] = {};
      for (int64_t j = 0; j < length; j += 2) {
        GS_UNROLL for (int i = 0; i < R; ++i) {
          even[i] += panel[j * R + i] * v[j], odd[i] += panel[(j + 1) * R + i] * v[j + 1];
        }
      }
      GS_UNROLL for (int i = 0; i < R; ++i) even[i] += odd[i];
      for (int64_t j = 0; j < length; ++j) {
        const V entry = v[j];
        GS_UNROLL for (int i = 0; i < R; ++i) panel[j * R + i] -= even[i] * entry;
      }
    }
  }

  // Overwrites `part` and two matrices after it, and returns the one that holds the result.
  GS_NOINLINE V* evaluate(V* part) const {
    const int64_t h = half();
    V *other = part + h * h, *factor = other + h * h;
    const T linear = polynomial.linear, cubic = polynomial.cubic, quintic = polynomial.quintic;
    int64_t band = 1;  // `part` and its Gram matrix are zero further than this from the diagonal.
    for (int64_t round = 0; round < polynomial.rounds; ++round, band = min(5 * band, h)) {
      times<true>(other, part, part, band, [](int64_t, V sum) GS_LAMBDA { return sum; });
      times<true>(factor, other, other, band, [=](int64_t at, V sum) GS_LAMBDA {
        return other[at] * cubic + sum * quintic;
      });
      for (int64_t i = 0; i < h; ++i) factor[i * h + i] += linear;
      times<false>(other, part, factor, band, [](int64_t, V sum) GS_LAMBDA { return sum; });
      std::swap(part, other);
    }
    return part;
  }

  // to = finish(left^T right) if that is Symmetric, and else finish(left right).
  template <bool Symmetric, class Finish>
  GS_INLINE void times(V* to, const V* left, const V* right, int64_t band, Finish finish) const {
    const int64_t h = half();
    for (int64_t row = 0; row < h; row += R) {
      const int64_t begin = max<int64_t>(row - band, 0), end = min(row + R + band, h);
      for (int64_t column = 0; column < (Symmetric ? row + R : h); column += 2) {
        V sums[R][2] = {};
        for (int64_t k = begin; k < end; ++k) {
          const V pair[2] = {right[k * h + column], right[k * h + column + 1]};
          GS_UNROLL for (int i = 0; i < R; ++i) {
            const V entry = left[Symmetric ? k * h + row + i : (row + i) * h + k];
            sums[i][0] += entry * pair[0], sums[i][1] += entry * pair[1];
          }
        }
        GS_UNROLL for (int i = 0; i < R; ++i) {
          GS_UNROLL for (int j = 0; j < 2; ++j) {
            const int64_t at = (row + i) * h + column + j;
            const V result = to[at] = finish(at, sums[i][j]);
            if (Symmetric) to[(column + j) * h + row + i] = result;
          }
        }
      }
    }
  }
};

}  // namespace
