// The small dense blocks that are the entries of every sparse matrix here, and the vectors they act on.
#pragma once

#include <algorithm>
#include <cmath>
#include <utility>

namespace gridmargin::GRIDMARGIN_ISA {

template <int N>
struct Packed {
    typedef double type __attribute__((vector_size(8 * N), may_alias));
};

// One bus's part of a vector. T is double, or Lanes for eight vectors at once.
template <int B, class T = double>
struct Segment {
    T at[B];
    T& operator[](int i) { return at[i]; }
    const T& operator[](int i) const { return at[i]; }
};

// Row-major. Whole rows, or a whole 2x2 block, move as one register: a load that spans several narrower
// stores would have to wait for them to reach the cache.
template <int B>
struct alignas(B == 2 ? 32 : 64) Block {
    using Row = typename Packed<B>::type;
    using Quad = Packed<4>::type;
    static constexpr int kQuads = B * B / 4;
    Quad quads[kQuads];

    double* operator[](int i) { return reinterpret_cast<double*>(quads) + B * i; }
    const double* operator[](int i) const { return reinterpret_cast<const double*>(quads) + B * i; }
    Row& row(int i) { return reinterpret_cast<Row*>(quads)[i]; }
    const Row& row(int i) const { return reinterpret_cast<const Row*>(quads)[i]; }
    Quad& quad(int i = 0) { return quads[i]; }
    const Quad& quad(int i = 0) const { return quads[i]; }

    Block& operator+=(const Block& other) {
        for (int i = 0; i < kQuads; ++i) quad(i) += other.quad(i);
        return *this;
    }
    Block& operator-=(const Block& other) {
        for (int i = 0; i < kQuads; ++i) quad(i) -= other.quad(i);
        return *this;
    }
};

using Pair = Packed<2>::type;
using Quad = Packed<4>::type;

[[gnu::always_inline]] inline Block<2> block(double a00, double a01, double a10, double a11) {
    Block<2> result;
    result.quad() = Quad{a00, a01, a10, a11};
    return result;
}

template <int I, int J, int K, int L>
[[gnu::always_inline]] inline Quad shuffled(const Quad& a) {
#if defined(__AVX2__) && !defined(__clang__)
    typedef long long Order __attribute__((vector_size(32)));
    return __builtin_shuffle(a, Order{I, J, K, L});  // one instruction; GCC makes several of the form below
#else
    return Quad{a[I], a[J], a[K], a[L]};
#endif
}

[[gnu::always_inline]] inline Block<2> transposed(const Block<2>& a) { return block(a[0][0], a[1][0], a[0][1], a[1][1]); }

[[gnu::always_inline]] inline Block<4> transposed(const Block<4>& a) {
    Block<4> result;
    for (int i = 0; i < 4; ++i) result.row(i) = Quad{a[0][i], a[1][i], a[2][i], a[3][i]};
    return result;
}

template <int B>
[[gnu::always_inline]] inline Block<B> symmetrised(const Block<B>& a) {
    Block<B> result = transposed(a);
    for (int i = 0; i < Block<B>::kQuads; ++i) result.quad(i) = 0.5 * (result.quad(i) + a.quad(i));
    return result;
}

// a·b, or aᵀ·b.
template <bool Transpose = false>
[[gnu::always_inline]] inline Block<2> product(const Block<2>& a, const Block<2>& b) {
    const Quad first = Transpose ? shuffled<0, 0, 1, 1>(a.quad()) : shuffled<0, 0, 2, 2>(a.quad());
    const Quad second = Transpose ? shuffled<2, 2, 3, 3>(a.quad()) : shuffled<1, 1, 3, 3>(a.quad());
    Block<2> result;
    result.quad() = first * shuffled<0, 1, 0, 1>(b.quad()) + second * shuffled<2, 3, 2, 3>(b.quad());
    return result;
}

template <bool Transpose = false>
[[gnu::always_inline]] inline Block<4> product(const Block<4>& a, const Block<4>& b) {
    Block<4> result;
#pragma GCC unroll 4
    for (int i = 0; i < 4; ++i) {
        const auto at = [&](int k) { return Transpose ? a[k][i] : a[i][k]; };
        result.row(i) = at(0) * b.row(0) + at(1) * b.row(1) + at(2) * b.row(2) + at(3) * b.row(3);
    }
    return result;
}

template <int B>
[[gnu::always_inline]] inline Block<B> operator*(const Block<B>& a, const Block<B>& b) {
    return product(a, b);
}

// c −= a·b, as a chain of fused operations.
[[gnu::always_inline]] inline void subtract_product(Block<2>& c, const Block<2>& a, const Block<2>& b) {
    c.quad() = c.quad() - shuffled<0, 0, 2, 2>(a.quad()) * shuffled<0, 1, 0, 1>(b.quad()) -
               shuffled<1, 1, 3, 3>(a.quad()) * shuffled<2, 3, 2, 3>(b.quad());
}

[[gnu::always_inline]] inline void subtract_product(Block<4>& c, const Block<4>& a, const Block<4>& b) { c -= a * b; }

// Σ aᵀ·b over many pairs.
template <int B>
struct TransposedSum {
    Block<B> sum{};
    void add(const Block<B>& a, const Block<B>& b) { sum += product<true>(a, b); }
    Block<B> total() const { return sum; }
};

// Each row of the sum is kept in two halves, so that no step moves data across a register's halves.
template <>
struct TransposedSum<2> {
    Quad top{}, bottom{};
    void add(const Block<2>& a, const Block<2>& b) {
        top += shuffled<0, 0, 2, 2>(a.quad()) * b.quad();
        bottom += shuffled<1, 1, 3, 3>(a.quad()) * b.quad();
    }
    Block<2> total() const { return block(top[0] + top[2], top[1] + top[3], bottom[0] + bottom[2], bottom[1] + bottom[3]); }
};

// a·x, or aᵀ·x.
template <bool Transpose = false, int B, class T>
[[gnu::always_inline]] inline Segment<B, T> product(const Block<B>& a, const Segment<B, T>& x) {
    Segment<B, T> y;
    for (int i = 0; i < B; ++i) {
        y[i] = (Transpose ? a[0][i] : a[i][0]) * x[0];
        for (int k = 1; k < B; ++k) y[i] += (Transpose ? a[k][i] : a[i][k]) * x[k];
    }
    return y;
}

template <int B, class T>
[[gnu::always_inline]] inline void operator-=(Segment<B, T>& y, const Segment<B, T>& x) {
    for (int i = 0; i < B; ++i) y[i] -= x[i];
}

// The sum of squares of the entries. It is not finite if any entry is not.
template <int B>
[[gnu::always_inline]] inline double squared_norm(const Block<B>& a) {
    Quad squares = a.quad(0) * a.quad(0);
    for (int i = 1; i < Block<B>::kQuads; ++i) squares += a.quad(i) * a.quad(i);
    return (squares[0] + squares[2]) + (squares[1] + squares[3]);
}

// The inverse of a singular block is not finite; the factorisations report that through their growth.
[[gnu::always_inline]] inline Block<2> inverse(const Block<2>& a) {
    const double scale = 1.0 / (a[0][0] * a[1][1] - a[0][1] * a[1][0]);
    return block(scale * a[1][1], -scale * a[0][1], -scale * a[1][0], scale * a[0][0]);
}

// Gauss-Jordan elimination with row pivoting.
[[gnu::noinline]] inline Block<4> pivoted_inverse(Block<4> a) {
    Block<4> result{};
    for (int i = 0; i < 4; ++i) result[i][i] = 1.0;
    for (int k = 0; k < 4; ++k) {
        int best = k;
        for (int i = k + 1; i < 4; ++i)
            if (std::abs(a[i][k]) > std::abs(a[best][k])) best = i;
        std::swap_ranges(a[k], a[k] + 4, a[best]);
        std::swap_ranges(result[k], result[k] + 4, result[best]);
        const double scale = 1.0 / a[k][k];
        a.row(k) *= scale;
        result.row(k) *= scale;
        for (int i = 0; i < 4; ++i) {
            const double factor = i == k ? 0.0 : a[i][k];
            a.row(i) -= factor * a.row(k);
            result.row(i) -= factor * result.row(k);
        }
    }
    return result;
}

// The inverse of a symmetric block. A saddle [0 aᵀ; a m] has the inverse [−a⁻¹·m·a⁻ᵀ a⁻¹; a⁻ᵀ 0]. That form
// needs no search for pivots, and its exact zeros keep every later pivot a saddle too.
inline Block<4> inverse(const Block<4>& k) {
    if (k[0][0] != 0.0 || k[1][0] != 0.0 || k[1][1] != 0.0) return pivoted_inverse(k);
    const Block<2> a = inverse(block(k[2][0], k[2][1], k[3][0], k[3][1]));
    const Block<2> s = a * block(k[2][2], k[2][3], k[3][2], k[3][3]) * transposed(a);
    Block<4> result;
    result.row(0) = Quad{-s[0][0], -s[0][1], a[0][0], a[0][1]};
    result.row(1) = Quad{-s[0][1], -s[1][1], a[1][0], a[1][1]};
    result.row(2) = Quad{a[0][0], a[1][0], 0.0, 0.0};
    result.row(3) = Quad{a[0][1], a[1][1], 0.0, 0.0};
    return result;
}

}  // namespace gridmargin::GRIDMARGIN_ISA
