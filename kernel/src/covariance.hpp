// The blocks of S = A⁻¹·M·A⁻ᵀ on the pattern of A's factors, for a block-diagonal M.
//
// Read M as the covariance of b, and S is that of x in A·x = b. Both sweeps of a solve carry it along. With
// A = L·D·U, and i and j over the rows of column k:
//
//     forward     b(i) −= L(i, k)·b(k)       C(i) = M(i, k) − L(i, k)·M(k, k)
//                                            M(i, j) −= L(i, k)·M(j, k)ᵀ + C(i)·L(j, k)ᵀ
//     backward    x(k) = D(k)⁻¹·b(k) − Σ U(k, j)·x(j)
//                                            S(i, k) = Σ W(i, j)·C(j)·D(k)⁻ᵀ − S(i, j)·U(k, j)ᵀ
//
// W = A⁻¹ comes from Takahashi's recurrence in the same loop. This is the selected inversion of the saddle
// [0 Aᵀ; A −M], less the work on its zeros and on the factors of A, which are known.
#pragma once

#include "ldl.hpp"
#include "lu.hpp"

namespace gridmargin::GRIDMARGIN_ISA {

class Covariance {
public:
    // Starts from M = 0. The storage is kept from one use to the next.
    void clear(const Pattern& p) {
        diagonal_.assign(p.n, {});
        lower_.assign(p.slots(), {});
        inverse_diagonal_.resize(p.n);
        inverse_.resize(p.slots());
        column_.resize(p.longest_column());
    }

    // The block of M at a position.
    Block<2>& at(int position) { return diagonal_[position]; }

    // Replaces M by S.
    void propagate(const BlockLU& lu) {
        forward(lu);
        backward(lu);
    }

    Form form(const Pattern& p, int entry, const double* c) const { return quadratic_form(p, diagonal_, lower_, entry, c); }

private:
    struct Inverse {
        Block<2> w, v;  // W(i, j) and W(j, i)ᵀ
    };
    struct Term {
        Block<2> e, u;  // C(j)·D(k)⁻ᵀ and U(k, j)ᵀ
    };
    std::vector<Block<2>> diagonal_, lower_, inverse_diagonal_;
    std::vector<Inverse> inverse_;
    std::vector<Term> column_;

    [[gnu::flatten, gnu::noinline]] void forward(const BlockLU& lu) {
        const Pattern& p = lu.pattern();
        const int* target = p.target.data();
        const Block<2>* const l = lu.lower().data();
        Block<2>* const m = lower_.data();
        for (int k = 0; k < p.n; ++k) {
            const Block<2> own = diagonal_[k] = symmetrised(diagonal_[k]);
            const int begin = p.first[k], end = p.first[k + 1];
            for (int a = begin; a < end; ++a) {
                column_[a - begin].e = transposed(m[a]);
                subtract_product(m[a], l[a], own);
            }
            for (int a = begin; a < end; ++a) {
                const Block<2> before = column_[a - begin].e, multiplier = transposed(l[a]);
                const auto update = [&](Block<2>& updated, int b) {
                    Block<2> sum = updated;
                    subtract_product(sum, l[b], before);
                    subtract_product(sum, m[b], multiplier);
                    updated = sum;
                };
                update(diagonal_[p.slot_row[a]], a);
                for (int b = a + 1; b < end; ++b) update(m[*target++], b);
            }
        }
    }

    [[gnu::flatten, gnu::noinline]] void backward(const BlockLU& lu) {
        const Pattern& p = lu.pattern();
        const int* column_targets = p.target.data() + p.target.size();
        for (int k = p.n - 1; k >= 0; --k) {
            const int begin = p.first[k], length = p.first[k + 1] - begin;
            const int* target = column_targets -= length * (length - 1) / 2;
            const Block<2> pivot = lu.inverse_pivots()[k], pivot_t = transposed(pivot);
            const Block<2>* const l = lu.lower().data() + begin;
            Block<2>* const s = lower_.data() + begin;
            Inverse* const z = inverse_.data() + begin;
            Term* const term = column_.data();
            for (int a = 0; a < length; ++a) {
                term[a] = {s[a] * pivot_t, transposed(lu.upper()[begin + a])};
                s[a] = z[a].w = z[a].v = Block<2>{};
            }
            Block<2> w_corner = pivot, s_corner = pivot * diagonal_[k] * pivot_t;
            for (int a = 0; a < length; ++a) {
                const Block<2> l_a = l[a], e_a = term[a].e, u_a = term[a].u;
                const auto add = [&](int b, const Block<2>& w, const Block<2>& v, const Block<2>& known) {
                    subtract_product(z[b].w, w, l_a);
                    subtract_product(z[b].v, v, u_a);
                    s[b] += w * e_a;
                    subtract_product(s[b], known, u_a);
                };
                TransposedSum<2> later_w, later_v, later_e, later_s;
                for (int b = a + 1; b < length; ++b, ++target) {
                    const auto [w, v] = inverse_[*target];
                    const Block<2> known = lower_[*target];
                    later_w.add(v, l[b]);
                    later_v.add(w, term[b].u);
                    later_e.add(v, term[b].e);
                    later_s.add(known, term[b].u);
                    add(b, w, v, known);
                }
                const int row = p.slot_row[begin + a];
                add(a, inverse_diagonal_[row], transposed(inverse_diagonal_[row]), diagonal_[row]);
                z[a].w -= later_w.total();
                z[a].v -= later_v.total();
                s[a] += later_e.total();
                s[a] -= later_s.total();
                w_corner -= product<true>(u_a, z[a].w);
                s_corner += product<true>(e_a, z[a].v);
                s_corner -= product<true>(u_a, s[a]);
            }
            inverse_diagonal_[k] = w_corner;
            diagonal_[k] = symmetrised(s_corner);
        }
    }
};

}  // namespace gridmargin::GRIDMARGIN_ISA
