// Distances to limits in the linear model A·dx = Y·dy.
//
// A limit is margin + cᵀ·dx ≥ 0, where c touches one bus or two neighbours: an entry of the pattern and four
// values. Its normal among the injections is q = Yᵀ·A⁻ᵀ·c.
#pragma once

#include "covariance.hpp"

namespace gridmargin::GRIDMARGIN_ISA {

// A column of Y, and how far its injection may fall and rise.
struct Injection {
    int bus;
    double p, q;
    double down, up;
};

// Finds S = A⁻¹·Y·Yᵀ·A⁻ᵀ on the pattern. Then |q|² = cᵀ·S·c.
inline void spread_injections(Covariance& covariance, const BlockLU& lu, std::span<const Injection> injections) {
    covariance.clear(lu.pattern());
    for (const Injection& y : injections)
        covariance.at(lu.pattern().position[y.bus]) += block(y.p * y.p, y.p * y.q, y.p * y.q, y.q * y.q);
    covariance.propagate(lu);
}

// The shortest dy inside the bounds with qᵀ·dy = −margin, for eight limits at once.
//
// It is clip(−t·q) for one scalar t. The margin that this uses up is concave and piecewise linear in t, so
// Newton's method from t = 0 rises to the answer and ends there. Every iterate's length is a lower bound.
class BoundedSteps {
public:
    Lanes length;    // |q|
    Lanes scale;     // t
    Lanes distance;  // |dy|; infinite where the limit is out of reach, or farther than the cutoff

    // `normal(j)` gives q for injection j.
    template <class Normal>
    [[gnu::flatten]] void solve(std::span<const Injection> injections, Normal normal, const Lanes& margin, double cutoff) {
        constexpr double kNoise = 1e-12;  // a sensitivity that is only the rounding error of a solve
        normal_.resize(injections.size());
        room_.resize(injections.size());
        Lanes squares = 0.0, reach = 0.0;
        for (std::size_t j = 0; j < injections.size(); ++j) {
            const Lanes q = normal_[j] = normal(j), size = abs(q);
            room_[j] = if_less(size, kNoise, 0.0, if_less(q, 0.0, injections[j].up, injections[j].down));
            squares += q * q;
            reach += size * room_[j];
        }
        constexpr double kInfinity = std::numeric_limits<double>::infinity();
        Lanes squared_distance = if_less(reach, margin, kInfinity, 0.0);
        scale = if_less(0.0, margin, margin / squares, 0.0);
        for (bool moving = true; moving;) {
            Lanes used = 0.0, free = 0.0, clipped = 0.0;
            for (std::size_t j = 0; j < injections.size(); ++j) {
                const Lanes size = abs(normal_[j]), wanted = scale * size;
                const Lanes bound = if_less(wanted, room_[j], 0.0, room_[j]);
                used += size * bound;
                clipped += bound * bound;
                free += if_less(wanted, room_[j], size * size, 0.0);
            }
            moving = false;
            for (int l = 0; l < kLanes; ++l) {
                if (squared_distance[l] == kInfinity) continue;
                const double t = free[l] > 0.0 ? std::max(scale[l], (margin[l] - used[l]) / free[l]) : scale[l];
                const double found = clipped[l] + t * t * free[l];
                const bool near = found <= cutoff * cutoff;
                moving |= near && t > scale[l];
                scale.set(l, t);
                squared_distance.set(l, near ? found : kInfinity);
            }
        }
        for (int l = 0; l < kLanes; ++l) {
            length.set(l, std::sqrt(squares[l]));
            distance.set(l, std::sqrt(squared_distance[l]));
        }
    }

    static constexpr int kDrivers = 5;

    // The injections that use up the most margin in each lane that is in reach, largest first. Returns their indices.
    [[gnu::flatten]] std::array<Lanes, kDrivers> drivers() const {
        std::array<Lanes, kDrivers> best, index;
        best.fill(0.0);
        index.fill(-1.0);
        const Lanes reached = if_less(distance, std::numeric_limits<double>::infinity(), scale, 0.0);
        for (std::size_t j = 0; any_less(0.0, reached) && j < normal_.size(); ++j) {
            const Lanes size = abs(normal_[j]);
            Lanes share = size * min(reached * size, room_[j]), who = static_cast<double>(j);
            if (!any_less(best.back(), share)) continue;
#pragma GCC unroll 8
            for (int rank = 0; rank < kDrivers; ++rank) {  // one step of an insertion sort in every lane
                const Lanes displaced = if_less(best[rank], share, index[rank], who), smaller = min(best[rank], share);
                index[rank] = if_less(best[rank], share, who, index[rank]);
                best[rank] = max(best[rank], share);
                share = smaller, who = displaced;
            }
        }
        return index;
    }

    double normal(std::size_t j, int lane) const { return normal_[j][lane]; }

private:
    std::vector<Lanes> normal_, room_;
};

// Solves Aᵀ·x = c for up to eight limits. x is in elimination order.
inline void solve_adjoints(const BlockLU& lu, std::span<const std::int64_t> entries, const double* c,
                           std::vector<Segment<2, Lanes>>& x) {
    const Pattern& p = lu.pattern();
    x.assign(p.n, {0.0, 0.0});
    std::vector<int> positions;
    for (int lane = 0; lane < static_cast<int>(entries.size()); ++lane)
        for (const int bus : {p.entry_row[entries[lane]], p.entry_column[entries[lane]]}) {
            positions.push_back(p.position[bus]);
            for (Lanes& value : x[positions.back()].at) value.set(lane, value[lane] + *c++);
        }
    lu.solve_transposed_sparse(x.data(), std::move(positions));
}

}  // namespace gridmargin::GRIDMARGIN_ISA
