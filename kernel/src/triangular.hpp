// The two sweeps of a solve with a unit triangular factor, for one right-hand side or for eight.
#pragma once

#include <span>

#include "block.hpp"
#include "pattern.hpp"

namespace gridmargin::GRIDMARGIN_ISA {

// One column of the forward sweep: x[i] −= factor(i, k)·x[k] for every i below k.
template <bool Transpose, int B, class T>
[[gnu::always_inline]] inline void push_down(const Pattern& p, const Block<B>* factor, Segment<B, T>* x, int k) {
    const Segment<B, T> known = x[k];
    for (int s = p.first[k]; s < p.first[k + 1]; ++s) x[p.slot_row[s]] -= product<Transpose>(factor[s], known);
}

// The backward sweep, with the diagonal: x[k] = pivot⁻¹·x[k] − Σ factor(k, i)·x[i].
template <bool Transpose, int B, class T>
void pull_up(const Pattern& p, const Block<B>* factor, const Block<B>* pivot_inverse, Segment<B, T>* x) {
    for (int k = p.n - 1; k >= 0; --k) {
        Segment<B, T> sum = product<Transpose>(pivot_inverse[k], x[k]);
        // The nearest row was solved last, so it is used last.
        for (int s = p.first[k + 1] - 1; s >= p.first[k]; --s) sum -= product<Transpose>(factor[s], x[p.slot_row[s]]);
        x[k] = sum;
    }
}

}  // namespace gridmargin::GRIDMARGIN_ISA
