// The C interface, compiled once per instruction set. It depends on neither Python nor torch.
#pragma once

#include "attention.h"
#include "int16.h"
#include "packed.h"
#include "product.h"
#include "step.h"
#include "token.h"

#define GS_EXPORT extern "C" __attribute__((visibility("default")))

namespace {

// Calls call(arithmetic type, storage type) for a code of native.DTYPE_CODES.
template <class Call>
int with_dtype(int64_t dtype, Call call) {
  if (dtype == 0) return call(float{}, float{});
  if (dtype == 1) return call(double{}, double{});
  return call(float{}, BFloat16{});
}

}  // namespace

// Raised with every change to a structure or a plan, so that a stale build is never called.
GS_EXPORT int gs_interface_version() { return 6; }

GS_EXPORT int gs_slot_bytes() { return kSlotBytes; }

// Bit 0: AVX2 with FMA. Bit 1: AVX-512. Bit 2: VPCLMULQDQ, which we do not use, but every processor
// with it multiplies two vectors of integers a cycle. Only the portable build is safe to ask first.
GS_EXPORT int gs_processor_features() {
#if defined(__x86_64__)
  __builtin_cpu_init();
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  const bool avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
                      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq");
  return avx2 | (avx2 && avx512) << 1 | !!__builtin_cpu_supports("vpclmulqdq") << 2;
#else
  return 0;
#endif
}

GS_EXPORT void gs_set_parallel_region(ParallelRegion region) { parallel_region = region; }

GS_EXPORT int gs_forward(const Product* p) {
  return with_dtype(p->dtype,
                    [&](auto t, auto s) { return forward<decltype(t), decltype(s)>(*p); });
}

GS_EXPORT int gs_backward(const Product* p, const int64_t* features) {
  return with_dtype(p->dtype, [&](auto t, auto s) {
    return Backward<decltype(t), decltype(s)>{*p, features}.run();
  });
}

GS_EXPORT int gs_reversible(const Product* p) {
  return with_dtype(p->dtype,
                    [&](auto t, auto s) { return reversible<decltype(t), decltype(s)>(*p); });
}

GS_EXPORT int gs_token(const Token* t, const Stage* stages) {
  const auto multiply = t->dtype ? multiply_token<double> : multiply_token<float>;
  for (int64_t token = 0; token < t->count; ++token)
    if (!multiply(*t, stages, token)) return 1;
  return 0;
}

GS_EXPORT int gs_step(const Step* s) { return s->dtype ? step<double>(*s) : step<float>(*s); }

GS_EXPORT int gs_attention(const Attention* a, const Segment* segments) {
  return !(a->dtype ? attend<BFloat16>(*a, segments) : attend<float>(*a, segments));
}

GS_EXPORT int gs_int16_linear(const Int16Product* p) { return !int16::linear(*p); }

GS_EXPORT int gs_packed_linear(const PackedLayer* p, const PackedCall* c) {
  return !packed::linear(*p, *c);
}
