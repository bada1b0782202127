// What second-order methods need: the network's second derivatives, and the inertia of a factorisation.
#pragma once

#include "admittance.hpp"
#include "ldl.hpp"

namespace gridmargin::GRIDMARGIN_ISA {

// Adds the Hessian of Σ Re(weight)·P + Im(weight)·Q by (θ, v) to `blocks`, one for each entry.
//
// Entry (i, k) of Y contributes v_i·v_k·a, where a + jb = conj(weight_i)·U_i·conj(Y_ik·U_k) turns with
// θ_i − θ_k: so ∂a/∂θ_i = −b and ∂b/∂θ_i = a, and the opposite for θ_k.
inline void add_power_hessian(const Admittance& network, const Voltages& v, std::span<const double> vm,
                              std::span<const Complex> weight, std::span<Block<2>> blocks) {
    const Pattern& p = network.pattern();
    std::vector<Block<2>> diagonal(p.n);
    for (int e = 0; e < p.entries(); ++e) {
        const int i = p.entry_row[e], k = p.entry_column[e];
        const Complex turning = v.unit[i] * std::conj(weight[i] * network.y[e] * v.unit[k]);
        const double a = turning.real(), b = turning.imag(), term = vm[i] * vm[k] * a;
        if (i == k) {
            diagonal[i][1][1] += 2.0 * a;
            continue;
        }
        const Block<2> across = block(term, -vm[i] * b, vm[k] * b, a);
        blocks[e] += across;
        blocks[p.entry(k, i)] += transposed(across);
        diagonal[i] += block(-term, -vm[k] * b, -vm[k] * b, 0.0);
        diagonal[k] += block(-term, vm[i] * b, vm[i] * b, 0.0);
    }
    for (int i = 0; i < p.n; ++i) blocks[p.entry(i, i)] += diagonal[i];
}

// The number of negative eigenvalues of a symmetric block. Congruences keep it (Sylvester's law).
template <int B>
int negative_eigenvalues(Block<B> a) {
    // Adds `factor` times row and column `from` to row and column `to`.
    const auto combine = [&](int to, int from, double factor) {
        for (int i = 0; i < B; ++i) a[to][i] += factor * a[from][i];
        for (int i = 0; i < B; ++i) a[i][to] += factor * a[i][from];
    };
    int negative = 0;
    for (int step = 0; step < B; ++step) {
        int row = 0, column = 0;
        double largest = 0.0;
        for (int i = 0; i < B; ++i)
            for (int j = 0; j <= i; ++j)
                if (const double size = std::abs(a[i][j]) * (i == j ? 2.0 : 1.0); size > largest) largest = size, row = i, column = j;
        if (largest == 0.0) break;
        if (row != column) combine(row, column, 1.0);  // brings a dominant entry onto the diagonal
        negative += a[row][row] < 0.0;
        for (int i = 0; i < B; ++i)
            if (i != row) combine(i, row, -a[i][row] / a[row][row]);
        for (int i = 0; i < B; ++i) a[i][row] = a[row][i] = 0.0;
    }
    return negative;
}

// That of a factorised matrix: the sum over its pivots, whose stored inverses have the same signs.
template <int B>
int negative_eigenvalues(BlockLDL<B>& factor) {
    int negative = 0;
    for (int k = 0; k < factor.pattern().n; ++k)
        negative += negative_eigenvalues(symmetrised(factor.at({k, Pattern::Side::diagonal})));
    return negative;
}

}  // namespace gridmargin::GRIDMARGIN_ISA
