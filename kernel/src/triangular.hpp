// The two sweeps of a solve with a unit triangular factor, for one right-hand side or for eight.
#pragma once

#include <cstring>
#include <span>
#include <type_traits>

#include "block.hpp"
#include "pattern.hpp"

namespace gridmargin::GRIDMARGIN_ISA {

// With one right-hand side, the four terms of a 2x2 block's product with x are one multiplication.
template <int B, class T>
constexpr bool kOneRegister = B == 2 && std::is_same_v<T, double>;

[[gnu::always_inline]] inline Pair load(const Segment<2>& x) {
    Pair both;
    std::memcpy(&both, &x, sizeof x);
    return both;
}

[[gnu::always_inline]] inline void store(Segment<2>& x, Pair both) { std::memcpy(&x, &both, sizeof x); }

template <bool Transpose>
[[gnu::always_inline]] inline Quad spread(const Segment<2>& x) {
    const Pair both = load(x);
    const Quad twice = __builtin_shufflevector(both, both, 0, 1, 0, 1);
    return Transpose ? shuffled<0, 0, 3, 3>(twice) : twice;
}

template <bool Transpose>
[[gnu::always_inline]] inline Pair summed(const Quad& terms) {
    const Pair top = __builtin_shufflevector(terms, terms, 0, 1), bottom = __builtin_shufflevector(terms, terms, 2, 3);
    return Transpose ? top + bottom : __builtin_shufflevector(top, bottom, 0, 2) + __builtin_shufflevector(top, bottom, 1, 3);
}

// One column of the forward sweep: x[i] −= factor(i, k)·x[k] for every i below k.
template <bool Transpose, int B, class T>
[[gnu::always_inline]] inline void push_down(const Pattern& p, const Block<B>* factor, Segment<B, T>* x, int k) {
    const Segment<B, T> known = x[k];
    const int* const row = p.slot_row.data();
    for (int s = p.first[k], end = p.first[k + 1]; s < end; ++s) {
        if constexpr (kOneRegister<B, T>)
            store(x[row[s]], load(x[row[s]]) - summed<Transpose>(factor[s].quad() * spread<Transpose>(known)));
        else
            x[row[s]] -= product<Transpose>(factor[s], known);
    }
}

// The backward sweep, with the diagonal: x[k] = pivot⁻¹·x[k] − Σ factor(k, i)·x[i].
template <bool Transpose, int B, class T>
void pull_up(const Pattern& p, const Block<B>* factor, const Block<B>* pivot_inverse, Segment<B, T>* x) {
    const int *const first = p.first.data(), *const row = p.slot_row.data();
    for (int k = p.n - 1; k >= 0; --k) {
        // The nearest row was solved last, so it is used last.
        int s = first[k + 1] - 1;
        if constexpr (kOneRegister<B, T>) {
            Quad sum = pivot_inverse[k].quad() * spread<Transpose>(x[k]), other{};
            for (; s > first[k]; s -= 2) {
                other -= factor[s].quad() * spread<Transpose>(x[row[s]]);
                sum -= factor[s - 1].quad() * spread<Transpose>(x[row[s - 1]]);
            }
            if (s == first[k]) other -= factor[s].quad() * spread<Transpose>(x[row[s]]);
            store(x[k], summed<Transpose>(sum + other));
        } else {
            Segment<B, T> sum = product<Transpose>(pivot_inverse[k], x[k]);
            for (; s >= first[k]; --s) sum -= product<Transpose>(factor[s], x[row[s]]);
            x[k] = sum;
        }
    }
}

}  // namespace gridmargin::GRIDMARGIN_ISA
