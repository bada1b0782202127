// Measurement functions h(θ, v), their Jacobian H and the gain matrix Hᵀ·W·H.
//
// A row measures a terminal's phasor X, or the power S = V·conj(X) at its bus. Its differential is
// dot(λ, dX) + dot(μ, dS), and both the gradient and H follow from those two coefficients.
//
// A magnitude may have an *offset* S₀, a power that is injected inside its cut. It then measures |S − S₀| / v.
#pragma once

#include <numbers>

#include "ldl.hpp"
#include "power_pairs.hpp"

namespace gridmargin::GRIDMARGIN_ISA {

enum class Quantity : std::uint8_t {
    vm, va,            // the state itself, at the terminal's bus
    p, q,              // parts of S
    magnitude, angle,  // of X
    along, across,     // X in the row's own frame: linear in V, and smooth where X is 0
};

class Meters {
public:
    Meters(std::shared_ptr<const MeterSites> sites, const Admittance& network, std::span<const Complex> cut_shunt)
        : sites_(std::move(sites)), term_y_(sites_->admittances(network, cut_shunt)), quantity_(rows(), Quantity::vm),
          frame_(rows(), 1.0), shape_(terminals_.size(), Shape::any), jacobian_(sites_->derivatives), lambda_(rows()) {}

    const Pattern& pattern() const { return sites_->pattern(); }
    std::size_t rows() const { return row_.size(); }
    std::size_t derivatives() const { return jacobian_.size(); }

    // Sets what each row measures. `frame` is the angle of the axis of `along` and `across` rows.
    void configure(std::span<const std::uint8_t> quantity, std::span<const double> frame) {
        for (std::size_t r = 0; r < rows(); ++r) {
            quantity_[r] = static_cast<Quantity>(quantity[row_[r]]);
            if (quantity_[r] >= Quantity::along) frame_[r] = unit_phasor(frame[row_[r]]);
        }
        std::ranges::transform(terminals_, shape_.begin(), [&](const Terminal& t) {
            const Quantity* const first = quantity_.data() + t.first_row;
            if (t.end_row - t.first_row == 1 && first[0] == Quantity::vm) return Shape::vm;
            if (t.end_row - t.first_row != 2 || first[0] != Quantity::p || first[1] != Quantity::q) return Shape::any;
            return t.terms() == 2 ? Shape::flow : Shape::power;
        });
    }

    // Sets each row's offset. Until then they have none.
    void offset(std::span<const Complex> power) {
        offset_.resize(rows());
        for (std::size_t r = 0; r < rows(); ++r) offset_[r] = power[row_[r]];
    }

    // Writes z − h and Hᵀ·W·(z − h), and returns Σ w·(z − h)². A row with no weight may have a NaN for z.
    [[gnu::flatten]] double evaluate(std::span<const double> vm, std::span<const double> va, const double* z, const double* weight,
                    double* residual, std::span<Segment<2>> gradient) {
        voltages_.assign(vm, va);
        pull_.assign(vm.size(), 0.0);
        std::ranges::fill(gradient, Segment<2>{});
        double objective = 0.0;
        PowerPairs pairs{term_bus_.data(), row_.data(), term_y_.data(), voltages_.phasor.data(), pull_.data(), z, weight, residual};
        const Shape* shape = shape_.data();
        for (const Terminal& t : terminals_) {
            const auto weighted = [&](int row, double difference) {
                residual[row] = difference;
                const double kept = weight[row] > 0.0 ? difference : 0.0;
                objective += weight[row] * kept * kept;
                return weight[row] * kept;
            };
            switch (*shape++) {
                case Shape::flow: pairs.add(t, 2); continue;
                case Shape::power: pairs.add(t, t.terms()); continue;
                case Shape::vm: gradient[t.bus][1] += weighted(row_[t.first_row], z[row_[t.first_row]] - vm[t.bus]); continue;
                case Shape::any: break;
            }
            const Complex v = voltages_.phasor[t.bus], x = phasor(t), s = v * std::conj(x);
            Complex lambda = 0.0, mu = 0.0;
            for (int r = t.first_row; r < t.end_row; ++r) {
                const int row = row_[r];
                if (has_offset(r)) {
                    const Through through = through_switch(r, s, vm[t.bus]);
                    const double pull = weighted(row, z[row] - through.current);
                    mu += pull * through.mu;
                    gradient[t.bus][1] += pull * through.by_vm;
                    continue;
                }
                switch (quantity_[r]) {
                    case Quantity::p: mu += weighted(row, z[row] - s.real()); break;
                    case Quantity::q: mu += Complex(0.0, weighted(row, z[row] - s.imag())); break;
                    case Quantity::vm: gradient[t.bus][1] += weighted(row, z[row] - vm[t.bus]); break;
                    case Quantity::va: gradient[t.bus][0] += weighted(row, wrapped(z[row] - va[t.bus])); break;
                    case Quantity::angle: lambda += weighted(row, wrapped(z[row] - std::arg(x))) * axis(r, x); break;
                    default: lambda += weighted(row, z[row] - dot(axis(r, x), x)) * axis(r, x);
                }
            }
            pull_[t.bus] += mu * x;
            lambda += std::conj(mu) * v;
            for (int e = t.first_term; e < t.end_term; ++e) pull_[term_bus_[e]] += std::conj(term_y_[e]) * lambda;
        }
        for (std::size_t i = 0; i < vm.size(); ++i) {
            gradient[i][0] += dot(pull_[i], times_j(voltages_.phasor[i]));
            gradient[i][1] += dot(pull_[i], voltages_.unit[i]);
        }
        return objective + pairs.objective[0] + pairs.objective[1];
    }

    // Stores H at this state, for the methods below.
    [[gnu::flatten]] void linearise(std::span<const double> vm, std::span<const double> va) {
        voltages_.assign(vm, va);
        Pair* h = reinterpret_cast<Pair*>(jacobian_.data());
        for (const Terminal& t : terminals_) {
            const Complex x = phasor(t);
            for (int r = t.first_row; r < t.end_row; ++r, h += t.terms()) {
                const Quantity quantity = quantity_[r];
                const Complex v = voltages_.phasor[t.bus];
                Complex mu(quantity == Quantity::p, quantity == Quantity::q);
                double by_vm = quantity == Quantity::vm;
                if (has_offset(r)) {
                    const Through through = through_switch(r, v * std::conj(x), vm[t.bus]);
                    mu = through.mu, by_vm = through.by_vm;
                }
                const Complex lambda = quantity > Quantity::q && !has_offset(r) ? axis(r, x) : std::conj(mu) * v;
                lambda_[r] = lambda;
                for (int a = 0; a < t.terms(); ++a)
                    h[a] = by_state(term_bus_[t.first_term + a], std::conj(term_y_[t.first_term + a]) * lambda);
                h[t.own] += by_state(t.bus, mu * x) + Pair{1.0 * (quantity == Quantity::va), by_vm};
            }
        }
    }

    // Factorises Hᵀ·W·H + diag(diagonal), after raising the diagonal of Hᵀ·W·H by the share `boost`.
    [[gnu::flatten]] double factor(BlockLDL<2>& gain, const double* weight, std::span<const Segment<2>> diagonal,
                                   double boost) const {
        gain.clear();
        for_each_two_rows([&](int row, int second, const Terminal& t, const Block<2>* h) {
            const double w = second < 0 ? 0.0 : weight[second];
            if (weight[row] == 0.0 && w == 0.0) return;
            const Pattern::Place* place = places_.data() + t.first_place;
            for (int a = 0; a < t.terms(); ++a) {
                Block<2> left = h[a];
                left.quad() *= Quad{weight[row], weight[row], w, w};
                for (int b = 0; b <= a; ++b) gain.at(*place++) += product<true>(left, h[b]);
            }
        });
        for (int i = 0; i < pattern().n; ++i) {
            Block<2>& own = gain.at({pattern().position[i], Pattern::Side::diagonal});
            own += block(diagonal[i][0] + boost * own[0][0], 0.0, 0.0, diagonal[i][1] + boost * own[1][1]);
        }
        return gain.factor();
    }

    // The variance of each row's estimate: the diagonal of H·G⁻¹·Hᵀ.
    [[gnu::flatten]] void variances(BlockLDL<2>& gain, double* variance) const {
        gain.invert();
        for_each_two_rows([&](int row, int second, const Terminal& t, const Block<2>* h) {
            const Pattern::Place* place = places_.data() + t.first_place;
            Quad own{}, cross{};
            for (int a = 0; a < t.terms(); ++a) {
                for (int b = 0; b < a; ++b) cross += (h[a] * gain.inverse_at(*place++)).quad() * h[b].quad();
                own += (h[a] * gain.inverse_at(*place++)).quad() * h[a].quad();
            }
            const Quad sum = own + 2.0 * cross;
            variance[row] = sum[0] + sum[1];
            if (second >= 0) variance[second] = sum[2] + sum[3];
        });
    }

    [[gnu::flatten]] void multiply(std::span<const Segment<2>> x, double* y) const {
        for_each_row([&](int row, const Terminal& t, const Pair* h) {
            Pair sum{};
            for (int a = 0; a < t.terms(); ++a) {
                const Segment<2>& step = x[term_bus_[t.first_term + a]];
                sum += h[a] * Pair{step[0], step[1]};
            }
            y[row] = sum[0] + sum[1];
        });
    }

    [[gnu::flatten]] void multiply_transposed(const double* y, std::span<Segment<2>> x) const {
        std::ranges::fill(x, Segment<2>{});
        for_each_row([&](int row, const Terminal& t, const Pair* h) {
            if (y[row] == 0.0) return;
            for (int a = 0; a < t.terms(); ++a)
                for (int i = 0; i < 2; ++i) x[term_bus_[t.first_term + a]][i] += y[row] * h[a][i];
        });
    }

    // Copies out H, term by term. A change dX of a terminal's current at fixed voltages moves a row by dot(λ, dX).
    void jacobian(std::int64_t* row, std::int64_t* bus, Segment<2>* h, Complex* lambda) const {
        std::ranges::copy(jacobian_, h);
        for (std::size_t r = 0; r < rows(); ++r) lambda[row_[r]] = lambda_[r];
        for_each_row([&](int number, const Terminal& t, const Pair*) {
            row = std::fill_n(row, t.terms(), number);
            bus = std::copy_n(term_bus_.begin() + t.first_term, t.terms(), bus);
        });
    }

private:
    std::shared_ptr<const MeterSites> sites_;
    const std::vector<Terminal>& terminals_ = sites_->terminals;
    const std::vector<int>&term_bus_ = sites_->term_bus, &row_ = sites_->row;
    const std::vector<Pattern::Place>& places_ = sites_->places;
    std::vector<Complex> term_y_;
    // These are in the order of `row_`.
    std::vector<Quantity> quantity_;
    std::vector<Complex> frame_, offset_;
    // By terminal. Nearly all have one of the first three, which are evaluated on a shorter path.
    enum class Shape : std::uint8_t { vm, flow, power, any };
    std::vector<Shape> shape_;
    std::vector<Segment<2>> jacobian_;  // by row and term: the derivatives by θ and v
    std::vector<Complex> lambda_;       // by row: its whole derivative by X
    Voltages voltages_;
    std::vector<Complex> pull_;

    static double wrapped(double angle) {
        constexpr double kTurn = 2.0 * std::numbers::pi;
        return angle - kTurn * std::nearbyint(angle / kTurn);
    }

    Complex phasor(const Terminal& t) const {
        Complex x = 0.0;
        for (int e = t.first_term; e < t.end_term; ++e) x += term_y_[e] * voltages_.phasor[term_bus_[e]];
        return x;
    }

    // λ of a row that measures X. The polar quantities have no derivative at X = 0, and get a zero one.
    Complex axis(int r, Complex x) const {
        constexpr double kTiny = 1e-18;
        switch (quantity_[r]) {
            case Quantity::magnitude: return x / std::sqrt(dot(x, x) + kTiny);
            case Quantity::angle: return times_j(x) / (dot(x, x) + kTiny);
            case Quantity::along: return frame_[r];
            default: return times_j(frame_[r]);
        }
    }

    bool has_offset(int r) const { return !offset_.empty() && quantity_[r] == Quantity::magnitude && offset_[r] != 0.0; }

    struct Through {
        double current;
        Complex mu;
        double by_vm;
    };

    Through through_switch(int r, Complex s, double vm) const {
        constexpr double kTiny = 1e-18;
        const Complex power = s - offset_[r];
        const double size = std::sqrt(dot(power, power) + kTiny), per_vm = vm / (vm * vm + kTiny);
        return {size * per_vm, power * (per_vm / size), -size * per_vm * per_vm};
    }

    Pair by_state(int bus, Complex pull) const {
        return Pair{dot(pull, times_j(voltages_.phasor[bus])), dot(pull, voltages_.unit[bus])};
    }

    template <class Visit>
    void for_each_row(Visit visit) const {
        const Pair* h = reinterpret_cast<const Pair*>(jacobian_.data());
        for (const Terminal& t : terminals_)
            for (int r = t.first_row; r < t.end_row; ++r, h += t.terms()) visit(row_[r], t, h);
    }

    // The rows of a terminal share their places in the gain, so two at a time make one 2x2 block for each term.
    // An odd one out has −1 for its second, with zeros.
    template <class Visit>
    void for_each_two_rows(Visit visit) const {
        std::vector<Block<2>> blocks(sites_->most_terms);
        const Pair* h = reinterpret_cast<const Pair*>(jacobian_.data());
        for (const Terminal& t : terminals_)
            for (int r = t.first_row; r < t.end_row; r += 2) {
                const bool both = r + 1 < t.end_row;
                for (int a = 0; a < t.terms(); ++a) {
                    const Pair below = both ? h[t.terms() + a] : Pair{};
                    blocks[a] = block(h[a][0], h[a][1], below[0], below[1]);
                }
                visit(row_[r], both ? row_[r + 1] : -1, t, blocks.data());
                h += (both ? 2 : 1) * t.terms();
            }
    }
};

}  // namespace gridmargin::GRIDMARGIN_ISA
