// Eight states of one network, side by side.
#pragma once

#if defined(__AVX2__)
#include <immintrin.h>
#endif

#include <limits>

#include "lanes.hpp"
#include "voltages.hpp"

namespace gridmargin::GRIDMARGIN_ISA {

inline constexpr double kInfinity = std::numeric_limits<double>::infinity();

using LaneSet = unsigned;  // one bit for each lane

// The lanes in which a < b.
[[gnu::always_inline]] inline LaneSet where_less(const Lanes& a, const Lanes& b) {
#if defined(__AVX512F__)
    return _mm512_cmp_pd_mask(a.part[0], b.part[0], _CMP_LT_OQ);
#elif defined(__AVX2__)
    const auto half = [&](int p) { return _mm256_movemask_pd(_mm256_cmp_pd(a.part[p], b.part[p], _CMP_LT_OQ)); };
    return half(0) | half(1) << 4;
#else
    LaneSet lanes = 0;
    for (int lane = 0; lane < kLanes; ++lane) lanes |= LaneSet{a[lane] < b[lane]} << lane;
    return lanes;
#endif
}

template <class Visit>
[[gnu::always_inline]] inline void for_each_lane(LaneSet lanes, Visit visit) {
    for (; lanes; lanes &= lanes - 1) visit(std::countr_zero(lanes));
}

// 1 in these lanes, and 0 in the others.
inline Lanes indicator(LaneSet lanes) {
    Lanes result = 0.0;
    for_each_lane(lanes, [&](int lane) { result.set(lane, 1.0); });
    return result;
}

struct LaneVoltage {
    Lanes re, im, vm;

    Complex phasor(int lane) const { return {re[lane], im[lane]}; }

    // Turns by `angle` and lengthens by `rise`. With t = tan(angle / 2) the turn is (1 + jt)² / (1 + t²).
    // That has length 1 whatever t is, so a short series for t will do: the next iteration sees its error.
    [[gnu::always_inline]] void move(const Lanes& angle, const Lanes& rise) {
        const Lanes square = angle * angle;
        const Lanes t = angle * (0.5 + square * (1.0 / 24 + square * (1.0 / 240)));
        const Lanes scale = (vm + rise) / (vm * (1.0 + t * t));
        const Lanes cosine = scale * (1.0 - t * t), sine = scale * (t + t);
        *this = {re * cosine - im * sine, re * sine + im * cosine, vm + rise};
    }
};

// A sum of admittances times voltages.
struct LaneCurrent {
    Lanes re = 0.0, im = 0.0;

    [[gnu::always_inline]] void add(Complex y, const LaneVoltage& v) {
        re = re + y.real() * v.re - y.imag() * v.im;
        im = im + y.real() * v.im + y.imag() * v.re;
    }

    Lanes squared() const { return re * re + im * im; }
};

}  // namespace gridmargin::GRIDMARGIN_ISA
