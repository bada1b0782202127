// Numerical observability of the decoupled model, without a tolerance.
//
// The usual test factorises the gain matrix and looks for zero pivots, which rounding blurs on large grids.
// Here the same elimination runs in the integers modulo 2⁶¹ − 1, with random susceptances and weights. A pivot
// is then exactly zero where the measurements leave a freedom. By chance it is zero about once in 1e13 grids.
#pragma once

#include <random>

#include "pattern.hpp"

namespace gridmargin::GRIDMARGIN_ISA {

struct Residue {
    static constexpr std::uint64_t kPrime = (std::uint64_t{1} << 61) - 1;
    std::uint64_t value = 0;

    static Residue reduced(std::uint64_t sum) { return {sum >= kPrime ? sum - kPrime : sum}; }
    Residue operator-() const { return reduced(kPrime - value); }
    void operator+=(Residue other) { *this = reduced(value + other.value); }
    Residue operator*(Residue other) const {
        const auto wide = static_cast<unsigned __int128>(value) * other.value;
        return reduced((static_cast<std::uint64_t>(wide) & kPrime) + static_cast<std::uint64_t>(wide >> 61));
    }

    // By Fermat's little theorem; zero gives zero.
    Residue inverse() const {
        Residue result{1}, power = *this;
        for (std::uint64_t bits = kPrime - 2; bits; bits >>= 1, power = power * power)
            if (bits & 1) result = result * power;
        return result;
    }
};

// A random change of state that no measurement sees. It is 0 at the buses that are determined, and equal at
// two buses exactly when their difference is. `flow` marks the measured branches, `injection` the buses with a
// measured injection, and `anchor` those whose own value is measured.
inline std::vector<Residue> unseen_change(const Pattern& p, std::span<const std::int64_t> from,
                                          std::span<const std::int64_t> to, const bool* flow, const bool* injection,
                                          const bool* anchor) {
    std::mt19937_64 generator;  // its default seed: the same input always gets the same answer
    const auto random = [&] { return Residue{generator() % (Residue::kPrime - 1) + 1}; };
    std::vector<Residue> diagonal(p.n), lower(p.slots());

    using Terms = std::vector<std::pair<int, Residue>>;
    const auto add_row = [&](const Terms& terms) {
        const Residue weight = random();
        for (const auto& [i, left] : terms)
            for (const auto& [j, right] : terms) {
                if (p.position[i] < p.position[j]) continue;
                (i == j ? diagonal : lower)[p.locate(i, j).index] += weight * left * right;
            }
    };
    std::vector<Terms> injections(p.n);
    for (int i = 0; i < p.n; ++i) {
        if (anchor[i]) diagonal[p.position[i]] += random();
        if (injection[i]) injections[i].emplace_back(i, Residue{});
    }
    for (std::size_t b = 0; b < from.size(); ++b) {
        const int f = static_cast<int>(from[b]), t = static_cast<int>(to[b]);
        const Residue susceptance = random();
        if (flow[b]) add_row({{f, susceptance}, {t, -susceptance}});
        for (const auto& [near, far] : {std::pair(f, t), std::pair(t, f)}) {
            if (!injection[near]) continue;
            injections[near][0].second += susceptance;
            injections[near].emplace_back(far, -susceptance);
        }
    }
    for (const Terms& terms : injections) add_row(terms);

    const int* target = p.target.data();
    for (int k = 0; k < p.n; ++k) {
        const Residue pivot = -diagonal[k].inverse();
        for (int a = p.first[k]; a < p.first[k + 1]; ++a) {
            const Residue multiplier = lower[a] * pivot;
            diagonal[p.slot_row[a]] += multiplier * lower[a];
            for (int b = a + 1; b < p.first[k + 1]; ++b) lower[*target++] += multiplier * lower[b];
            lower[a] = multiplier;
        }
    }
    std::vector<Residue> change(p.n);
    for (int k = p.n - 1; k >= 0; --k) {
        Residue sum = diagonal[k].value == 0 ? random() : Residue{};
        for (int a = p.first[k]; a < p.first[k + 1]; ++a) sum += lower[a] * change[p.node[p.slot_row[a]]];
        change[p.node[k]] = sum;
    }
    return change;
}

}  // namespace gridmargin::GRIDMARGIN_ISA
