// A number that carries its exact gradient and Hessian by N variables through every operation.
#pragma once

#include <array>
#include <cmath>

namespace gridmargin::GRIDMARGIN_ISA {

template <int N>
struct Jet {
    double value = 0.0;
    std::array<double, N> gradient{};
    std::array<std::array<double, N>, N> hessian{};

    static Jet variable(double value, int index) {
        Jet result{value};
        result.gradient[index] = 1.0;
        return result;
    }

    // The chain rule, given f, f′ and f″ at this value.
    Jet through(double f, double slope, double curvature) const {
        Jet result{f};
        for (int i = 0; i < N; ++i) {
            result.gradient[i] = slope * gradient[i];
            for (int j = 0; j < N; ++j) result.hessian[i][j] = slope * hessian[i][j] + curvature * gradient[i] * gradient[j];
        }
        return result;
    }

    friend Jet operator+(Jet a, const Jet& b) {
        a.value += b.value;
        for (int i = 0; i < N; ++i) {
            a.gradient[i] += b.gradient[i];
            for (int j = 0; j < N; ++j) a.hessian[i][j] += b.hessian[i][j];
        }
        return a;
    }

    friend Jet operator*(double factor, Jet a) {
        a.value *= factor;
        for (int i = 0; i < N; ++i) {
            a.gradient[i] *= factor;
            for (int j = 0; j < N; ++j) a.hessian[i][j] *= factor;
        }
        return a;
    }

    friend Jet operator*(const Jet& a, const Jet& b) {
        Jet result{a.value * b.value};
        for (int i = 0; i < N; ++i) {
            result.gradient[i] = a.value * b.gradient[i] + b.value * a.gradient[i];
            for (int j = 0; j < N; ++j)
                result.hessian[i][j] = a.value * b.hessian[i][j] + b.value * a.hessian[i][j] +
                                       a.gradient[i] * b.gradient[j] + b.gradient[i] * a.gradient[j];
        }
        return result;
    }

    friend Jet operator+(Jet a, double b) { return a.value += b, a; }
    friend Jet operator-(const Jet& a, double b) { return a + -b; }
    friend Jet operator-(const Jet& a, const Jet& b) { return a + -1.0 * b; }
    friend Jet operator/(double a, const Jet& b) {
        const double r = 1.0 / b.value;
        return b.through(a * r, -a * r * r, 2.0 * a * r * r * r);
    }
    friend Jet sin(const Jet& a) { return a.through(std::sin(a.value), std::cos(a.value), -std::sin(a.value)); }
    friend Jet cos(const Jet& a) { return a.through(std::cos(a.value), -std::sin(a.value), -std::cos(a.value)); }
};

}  // namespace gridmargin::GRIDMARGIN_ISA
