// The small dense blocks that are the entries of every sparse matrix here, and the vectors they act on.
#pragma once

#include <algorithm>
#include <cmath>
#include <utility>

namespace gridmargin::GRIDMARGIN_ISA {

template <int B>
struct BlockRow;
template <>
struct BlockRow<2> {
    using type = double __attribute__((vector_size(16)));
};
template <>
struct BlockRow<4> {
    using type = double __attribute__((vector_size(32)));
};

// One bus's part of a vector. T is double, or Lanes for eight vectors at once.
template <int B, class T = double>
struct Segment {
    T at[B];
    T& operator[](int i) { return at[i]; }
    const T& operator[](int i) const { return at[i]; }
};

template <int B>
struct alignas(B == 2 ? 32 : 64) Block {
    using Row = typename BlockRow<B>::type;
    Row row[B];

    Row& operator[](int i) { return row[i]; }
    const Row& operator[](int i) const { return row[i]; }

    Block& operator+=(const Block& other) {
        for (int i = 0; i < B; ++i) row[i] += other[i];
        return *this;
    }
    Block& operator-=(const Block& other) {
        for (int i = 0; i < B; ++i) row[i] -= other[i];
        return *this;
    }
};

[[gnu::always_inline]] inline Block<2> block(double a00, double a01, double a10, double a11) {
    return {{Block<2>::Row{a00, a01}, Block<2>::Row{a10, a11}}};
}

template <int B>
[[gnu::always_inline]] inline Block<B> transposed(const Block<B>& a) {
    Block<B> result{};
    for (int i = 0; i < B; ++i)
        for (int j = 0; j < B; ++j) result[i][j] = a[j][i];
    return result;
}

template <int B>
[[gnu::always_inline]] inline Block<B> symmetrised(const Block<B>& a) {
    Block<B> result = transposed(a);
    for (int i = 0; i < B; ++i) result[i] = 0.5 * (result[i] + a[i]);
    return result;
}

// c −= a·b, or aᵀ·b.
template <bool Transpose = false, int B>
[[gnu::always_inline]] inline void subtract_product(Block<B>& c, const Block<B>& a, const Block<B>& b) {
    for (int i = 0; i < B; ++i) {
        auto sum = c[i];
        for (int k = 0; k < B; ++k) sum -= (Transpose ? a[k][i] : a[i][k]) * b[k];
        c[i] = sum;
    }
}

template <int B>
[[gnu::always_inline]] inline Block<B> operator*(const Block<B>& a, const Block<B>& b) {
    Block<B> result;
    for (int i = 0; i < B; ++i) {
        result[i] = a[i][0] * b[0];
        for (int k = 1; k < B; ++k) result[i] += a[i][k] * b[k];
    }
    return result;
}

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
    auto squares = a[0] * a[0];
    for (int i = 1; i < B; ++i) squares += a[i] * a[i];
    double sum = squares[0];
    for (int j = 1; j < B; ++j) sum += squares[j];
    return sum;
}

// The inverse of a singular block is not finite; the factorisations report that through their growth.
inline Block<2> inverse(const Block<2>& a) {
    const double scale = 1.0 / (a[0][0] * a[1][1] - a[0][1] * a[1][0]);
    return block(scale * a[1][1], -scale * a[0][1], -scale * a[1][0], scale * a[0][0]);
}

// Gauss-Jordan elimination with row pivoting.
inline Block<4> pivoted_inverse(Block<4> a) {
    Block<4> result{};
    for (int i = 0; i < 4; ++i) result[i][i] = 1.0;
    for (int k = 0; k < 4; ++k) {
        int best = k;
        for (int i = k + 1; i < 4; ++i)
            if (std::abs(a[i][k]) > std::abs(a[best][k])) best = i;
        std::swap(a[k], a[best]);
        std::swap(result[k], result[best]);
        const double scale = 1.0 / a[k][k];
        a[k] *= scale;
        result[k] *= scale;
        for (int i = 0; i < 4; ++i) {
            const double factor = i == k ? 0.0 : a[i][k];
            a[i] -= factor * a[k];
            result[i] -= factor * result[k];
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
    using Row = Block<4>::Row;
    return {{Row{-s[0][0], -s[0][1], a[0][0], a[0][1]},
             Row{-s[0][1], -s[1][1], a[1][0], a[1][1]},
             Row{a[0][0], a[1][0], 0.0, 0.0},
             Row{a[0][1], a[1][1], 0.0, 0.0}}};
}

}  // namespace gridmargin::GRIDMARGIN_ISA
