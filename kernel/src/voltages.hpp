// Bus voltages in polar and rectangular form at once.
#pragma once

#include <bit>
#include <complex>
#include <cstdint>
#include <span>
#include <vector>

namespace gridmargin::GRIDMARGIN_ISA {

using Complex = std::complex<double>;

// exp(j·angle), good to a few units in the last place for |angle| < 1e6. Unlike the C library's sine and
// cosine it has no branches, so a loop over it vectorises.
[[gnu::always_inline]] inline Complex unit_phasor(double angle) {
    constexpr double kRounder = 0x1.8p52;  // adding this leaves the nearest integer in the low bits
    constexpr double kQuarterTurnHigh = 0x1.921fb544p0, kQuarterTurnLow = 0x1.0b4611a626331p-34;
    const double rounded = angle * 0x1.45f306dc9c883p-1 + kRounder;
    const double turns = rounded - kRounder;
    const double x = (angle - turns * kQuarterTurnHigh) - turns * kQuarterTurnLow;

    // Taylor series in nested form; with |x| ≤ π/4 the first omitted terms are under 1e-17.
    const double square = x * x;
    double sine = 1.0, cosine = 1.0;
#pragma GCC unroll 8
    for (int k = 16; k > 0; k -= 2) {
        sine = 1.0 - sine * (square * (1.0 / (k * (k + 1))));
        cosine = 1.0 - cosine * (square * (1.0 / (k * (k - 1))));
    }
    sine *= x;

    const auto quadrant = std::bit_cast<std::uint64_t>(rounded);
    const auto s = std::bit_cast<std::uint64_t>(sine), c = std::bit_cast<std::uint64_t>(cosine);
    const std::uint64_t swap = (s ^ c) & (0 - (quadrant & 1));
    return {std::bit_cast<double>(c ^ swap ^ (((quadrant + 1) & 2) << 62)),
            std::bit_cast<double>(s ^ swap ^ ((quadrant & 2) << 62))};
}

// Re(conj(a)·b): the inner product of two complex numbers as plane vectors.
[[gnu::always_inline]] inline double dot(Complex a, Complex b) { return a.real() * b.real() + a.imag() * b.imag(); }

[[gnu::always_inline]] inline Complex times_j(Complex a) { return {-a.imag(), a.real()}; }

// A change of state moves V by j·V·dθ + U·dv, where U is its unit phasor.
struct Voltages {
    std::vector<Complex> unit, phasor;

    void assign(std::span<const double> vm, std::span<const double> va) {
        unit.resize(vm.size());
        phasor.resize(vm.size());
        // As plain doubles, which the vectoriser handles.
        double* __restrict const u = reinterpret_cast<double*>(unit.data());
        double* __restrict const v = reinterpret_cast<double*>(phasor.data());
        for (std::size_t i = 0; i < vm.size(); ++i) {
            const Complex turn = unit_phasor(va[i]);
            u[2 * i] = turn.real(), u[2 * i + 1] = turn.imag();
            v[2 * i] = vm[i] * turn.real(), v[2 * i + 1] = vm[i] * turn.imag();
        }
    }
};

}  // namespace gridmargin::GRIDMARGIN_ISA
