// The network's functions of the state (θ, v), and their derivatives.
//
//     I = Y·V        S = V·conj(I)        dS_i = conj(I_i)·dV_i + V_i·Σ conj(Y_ik·dV_k)
#pragma once

#include <array>
#include <memory>

#include "block.hpp"
#include "pattern.hpp"
#include "voltages.hpp"

namespace gridmargin::GRIDMARGIN_ISA {

// It never changes once built, so threads may share it.
class Admittance {
public:
    // The current into a branch at one of its ends is own·V[bus] + other·V[far_bus].
    struct End {
        int bus, far_bus;
        Complex own, other;
    };

    std::vector<End> ends;  // of branch b: 2b is its from end and 2b + 1 its to end
    std::vector<Complex> y;  // by entry of the pattern

    // `two_port` has y_ff, y_ft, y_tf and y_tt for each branch.
    Admittance(std::shared_ptr<const Pattern> pattern, std::span<const std::int64_t> from,
               std::span<const std::int64_t> to, std::span<const Complex> two_port, std::span<const Complex> shunt)
        : y(pattern->entries()), pattern_(std::move(pattern)) {
        ends.reserve(2 * from.size());
        for (std::size_t b = 0; b < from.size(); ++b) {
            const int f = static_cast<int>(from[b]), t = static_cast<int>(to[b]);
            ends.push_back({f, t, two_port[4 * b], two_port[4 * b + 1]});
            ends.push_back({t, f, two_port[4 * b + 3], two_port[4 * b + 2]});
        }
        std::vector<Complex> diagonal(shunt.begin(), shunt.end());
        for (const End& end : ends) {
            diagonal[end.bus] += end.own;
            y[pattern_->entry(end.bus, end.far_bus)] += end.other;
        }
        for (int i = 0; i < pattern_->n; ++i) y[pattern_->entry(i, i)] += diagonal[i];
    }

    const Pattern& pattern() const { return *pattern_; }

    // The current that each bus injects. One flat loop: rows are too short and uneven to predict.
    void currents(const Voltages& v, std::span<Complex> current) const {
        const Pattern& p = *pattern_;
        std::ranges::fill(current, Complex{});
        for (int e = 0; e < p.entries(); ++e) current[p.entry_row[e]] += y[e] * v.phasor[p.entry_column[e]];
    }

    [[gnu::flatten]] void power(const Voltages& v, std::span<Complex> power) const {
        currents(v, power);
        for (int i = 0; i < pattern_->n; ++i) power[i] = v.phasor[i] * std::conj(power[i]);
    }

    // The gradient of Σ Re(weight)·P + Im(weight)·Q. Buses with no weight cost nothing.
    void power_gradient(const Voltages& v, std::span<const Complex> weight, std::span<Segment<2>> gradient) const {
        const Pattern& p = *pattern_;
        std::ranges::fill(gradient, Segment<2>{});
        const auto add = [&](int k, Complex pull) {
            gradient[k][0] += dot(pull, times_j(v.phasor[k]));
            gradient[k][1] += dot(pull, v.unit[k]);
        };
        for (int i = 0; i < p.n; ++i) {
            if (weight[i] == 0.0) continue;
            Complex current = 0.0;
            for (int e = p.start[i]; e < p.start[i + 1]; ++e) {
                current += y[e] * v.phasor[p.entry_column[e]];
                add(p.entry_column[e], std::conj(y[e] * weight[i]) * v.phasor[i]);
            }
            add(i, weight[i] * current);
        }
    }

    // Gives `take(entry, block)` each block of ∂(P, Q)/∂(θ, v). `load_slope` is added to each ∂S_i/∂v_i.
    // A held variable and its equation (θ with P, v with Q) become a row and a column of the identity.
    template <class Take>
    [[gnu::flatten]] void jacobian(const Voltages& v, const bool* held, std::span<const Complex> load_slope, Take take) const {
        const Pattern& p = *pattern_;
        for (int i = 0; i < p.n; ++i) {
            const Quad free_rows = shuffled<0, 0, 1, 1>(free_variables(held, i));
            const auto masked = [&](int k, Complex by_angle, Complex by_magnitude) {
                Block<2> result = block(by_angle.real(), by_magnitude.real(), by_angle.imag(), by_magnitude.imag());
                result.quad() *= free_rows * free_variables(held, k);
                return result;
            };
            Complex current = 0.0;
            int diagonal = 0;
            for (int e = p.start[i]; e < p.start[i + 1]; ++e) {
                const int k = p.entry_column[e];
                const Complex term = y[e] * v.phasor[k];
                current += term;
                diagonal = k == i ? e : diagonal;
                take(e, masked(k, -times_j(v.phasor[i] * std::conj(term)), v.phasor[i] * std::conj(y[e] * v.unit[k])));
            }
            Block<2> own = masked(
                i, times_j(v.phasor[i] * std::conj(current - y[diagonal] * v.phasor[i])),
                v.unit[i] * std::conj(current) + v.phasor[i] * std::conj(y[diagonal] * v.unit[i]) + load_slope[i]);
            own.quad() += Quad{1.0, 0.0, 0.0, 1.0} * (1.0 - free_rows);
            take(diagonal, own);  // replaces what the loop gave for it
        }
    }

    Complex end_current(const Voltages& v, std::size_t index) const {
        const End& end = ends[index];
        return end.own * v.phasor[end.bus] + end.other * v.phasor[end.far_bus];
    }

    // |I| at a branch end, and its gradient by (θ, v) of the end's bus and then of the far bus.
    // A current under `kNoCurrent` is rounding noise with no direction, and gets a zero gradient.
    double end_magnitude(const Voltages& v, std::size_t index, double* gradient) const {
        constexpr double kNoCurrent = 1e-9;
        const End& end = ends[index];
        const Complex current = end_current(v, index);
        const double magnitude = std::sqrt(dot(current, current));
        const Complex direction = current * (magnitude > kNoCurrent ? 1.0 / magnitude : 0.0);
        const Complex near = std::conj(end.own) * direction, far = std::conj(end.other) * direction;
        gradient[0] = dot(near, times_j(v.phasor[end.bus]));
        gradient[1] = dot(near, v.unit[end.bus]);
        gradient[2] = dot(far, times_j(v.phasor[end.far_bus]));
        gradient[3] = dot(far, v.unit[end.far_bus]);
        return magnitude;
    }

private:
    std::shared_ptr<const Pattern> pattern_;

    // 1 in the columns of a block whose variable is free, and 0 in the others.
    static Quad free_variables(const bool* held, int bus) {
        static constexpr Quad kMasks[] = {{1, 1, 1, 1}, {0, 1, 0, 1}, {1, 0, 1, 0}, {0, 0, 0, 0}};
        return kMasks[(held[2 * bus] ? 1 : 0) + (held[2 * bus + 1] ? 2 : 0)];
    }
};

}  // namespace gridmargin::GRIDMARGIN_ISA
