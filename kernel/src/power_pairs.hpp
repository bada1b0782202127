// The commonest rows of an estimate: P and Q at one terminal, evaluated side by side in one register.
#pragma once

#include <cstring>

#include "block.hpp"
#include "meter_sites.hpp"

namespace gridmargin::GRIDMARGIN_ISA {

// The arrays are those of `Meters::evaluate`, and `add` does for a pair what that does for any rows.
struct PowerPairs {
    const int *term_bus, *row;
    const Complex *term_y, *voltage;
    Complex* pull;
    const double *z, *weight;
    double* residual;
    Pair objective{};

    [[gnu::always_inline]] void add(const Terminal& t, int terms) {
        const int* const bus = term_bus + t.first_term;
        const Complex* const y = term_y + t.first_term;
        const int own = t.bus, p = row[t.first_row], q = row[t.first_row + 1];
        Pair by_real{}, by_imaginary{};
        for (int a = 0; a < terms; ++a) {
            by_real += y[a].real() * load(voltage[bus[a]]);
            by_imaginary += y[a].imag() * load(voltage[bus[a]]);
        }
        const Pair x = by_real + turned(by_imaginary), v = load(voltage[own]), jv = turned(v);
        const Pair w{weight[p], weight[q]}, difference = Pair{z[p], z[q]} - (x[0] * v - x[1] * jv);
        residual[p] = difference[0], residual[q] = difference[1];
        const Pair kept = w > 0.0 ? difference : Pair{}, mu = w * kept;
        objective += mu * kept;
        const Pair lambda = mu[0] * v - mu[1] * jv, j_lambda = turned(lambda);
        increase(pull[own], mu[0] * x + mu[1] * turned(x));
        for (int a = 0; a < terms; ++a) increase(pull[bus[a]], y[a].real() * lambda - y[a].imag() * j_lambda);
    }

private:
    static Pair load(const Complex& a) {
        Pair pair;
        std::memcpy(&pair, &a, sizeof a);
        return pair;
    }
    static void increase(Complex& a, Pair by) {
        by += load(a);
        std::memcpy(static_cast<void*>(&a), &by, sizeof a);
    }
    static Pair turned(Pair a) { return Pair{a[1], a[0]} * Pair{-1.0, 1.0}; }  // times j
};

}  // namespace gridmargin::GRIDMARGIN_ISA
