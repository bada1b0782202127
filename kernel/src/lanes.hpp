// Eight doubles that move together, in the widest registers of the instruction set being compiled.
#pragma once

#include <cstddef>
#if defined(__AVX2__)
#include <immintrin.h>
#endif

namespace gridmargin::GRIDMARGIN_ISA {

inline constexpr int kLanes = 8;

#if defined(__AVX512F__)
inline constexpr int kRegisterWidth = 8;
#elif defined(__AVX2__)
inline constexpr int kRegisterWidth = 4;
#else
inline constexpr int kRegisterWidth = 2;
#endif

struct alignas(64) Lanes {
    using Register = double __attribute__((vector_size(8 * kRegisterWidth)));
    static constexpr int kParts = kLanes / kRegisterWidth;
    Register part[kParts];

    Lanes() = default;
    Lanes(double value) {  // implicit, so that scalars mix with lanes in formulas
        for (auto& p : part) p = value - Register{};
    }

    double operator[](int lane) const { return part[lane / kRegisterWidth][lane % kRegisterWidth]; }
    void set(int lane, double value) { part[lane / kRegisterWidth][lane % kRegisterWidth] = value; }

    template <class Operation, class... Arguments>
    [[gnu::always_inline]] static Lanes each(Operation operation, const Arguments&... arguments) {
        Lanes result;
#pragma GCC unroll 4
        for (int p = 0; p < kParts; ++p) result.part[p] = operation(arguments.part[p]...);
        return result;
    }

    friend Lanes operator+(const Lanes& a, const Lanes& b) { return each([](auto x, auto y) { return x + y; }, a, b); }
    friend Lanes operator-(const Lanes& a, const Lanes& b) { return each([](auto x, auto y) { return x - y; }, a, b); }
    friend Lanes operator*(const Lanes& a, const Lanes& b) { return each([](auto x, auto y) { return x * y; }, a, b); }
    friend Lanes operator/(const Lanes& a, const Lanes& b) { return each([](auto x, auto y) { return x / y; }, a, b); }
    Lanes operator-() const { return each([](auto x) { return -x; }, *this); }
    Lanes& operator+=(const Lanes& other) { return *this = *this + other; }
    Lanes& operator-=(const Lanes& other) { return *this = *this - other; }
};

// In each lane, `yes` where a < b and `no` elsewhere.
inline Lanes if_less(const Lanes& a, const Lanes& b, const Lanes& yes, const Lanes& no) {
    return Lanes::each([](auto x, auto y, auto p, auto q) { return x < y ? p : q; }, a, b, yes, no);
}

inline bool any_less(const Lanes& a, const Lanes& b) {
#if defined(__AVX512F__)
    return _mm512_cmp_pd_mask(a.part[0], b.part[0], _CMP_LT_OQ) != 0;
#elif defined(__AVX2__)
    return _mm256_movemask_pd(reinterpret_cast<__m256d>((a.part[0] < b.part[0]) | (a.part[1] < b.part[1]))) != 0;
#else
    const auto less = (a.part[0] < b.part[0]) | (a.part[1] < b.part[1]) | (a.part[2] < b.part[2]) | (a.part[3] < b.part[3]);
    return (less[0] | less[1]) != 0;
#endif
}

inline Lanes min(const Lanes& a, const Lanes& b) { return if_less(a, b, a, b); }
inline Lanes max(const Lanes& a, const Lanes& b) { return if_less(a, b, b, a); }
inline Lanes abs(const Lanes& a) { return max(a, -a); }

}  // namespace gridmargin::GRIDMARGIN_ISA
