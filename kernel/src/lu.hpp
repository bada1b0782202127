// A = L·D·U over a symmetric pattern of 2x2 blocks, with unit triangular L and U.
// Pivoting happens inside the diagonal blocks only.
#pragma once

#include <limits>
#include <memory>

#include "lanes.hpp"
#include "triangular.hpp"

namespace gridmargin::GRIDMARGIN_ISA {

class BlockLU {
public:
    static constexpr int kBlock = 2;

    explicit BlockLU(std::shared_ptr<const Pattern> pattern)
        : pattern_(std::move(pattern)), diagonal_(pattern_->n), lower_(pattern_->slots()), upper_(pattern_->slots()) {}

    const Pattern& pattern() const { return *pattern_; }

    // The factors: D⁻¹ by position, and L(i, k) and U(k, i) by slot.
    const std::vector<Block<2>>& inverse_pivots() const { return diagonal_; }
    const std::vector<Block<2>>& lower() const { return lower_; }
    const std::vector<Block<2>>& upper() const { return upper_; }

    void clear() {
        for (auto* blocks : {&diagonal_, &lower_, &upper_}) std::ranges::fill(*blocks, Block<2>{});
    }

    void set(int entry, const Block<2>& block) {
        const auto [index, side] = pattern_->place[entry];
        Block<2>* const sides[] = {diagonal_.data(), lower_.data(), upper_.data()};
        sides[static_cast<int>(side)][index] = block;
    }

    // Factorises in place. Returns the growth, the norm of the largest multiplier: about that factor of
    // accuracy is lost. It is infinite when a pivot is singular.
    [[gnu::flatten, gnu::noinline]] double factor() {
        const Pattern& p = *pattern_;
        const int* target = p.target.data();
        double largest = 0.0, total = 0.0;
        for (int k = 0; k < p.n; ++k) {
            const Block<2> pivot = diagonal_[k] = inverse(diagonal_[k]);
            total += squared_norm(pivot);
            const int begin = p.first[k], end = p.first[k + 1];
            for (int a = begin; a < end; ++a) {
                lower_[a] = lower_[a] * pivot;
                largest = std::max(largest, squared_norm(lower_[a]));
            }
            for (int a = begin; a < end; ++a) {
                const Block<2> left = lower_[a], right = upper_[a];
                diagonal_[p.slot_row[a]] -= left * right;
                for (int b = a + 1; b < end; ++b, ++target) {
                    lower_[*target] -= lower_[b] * right;
                    upper_[*target] -= left * upper_[b];
                }
                upper_[a] = pivot * right;
            }
        }
        return std::isfinite(total) ? std::sqrt(largest) : std::numeric_limits<double>::infinity();
    }

    // Solves A·x = b, or Aᵀ·x = b, in place and in elimination order.
    template <bool Transpose, class T>
    void solve(Segment<2, T>* x) const {
        forward<Transpose>(x);
        backward<Transpose>(x);
    }

    template <bool Transpose = false, class T>
    [[gnu::flatten, gnu::noinline]] void forward(Segment<2, T>* x) const {
        for (int k = 0; k < pattern_->n; ++k) push_down<Transpose>(*pattern_, (Transpose ? upper_ : lower_).data(), x, k);
    }

    template <bool Transpose = false, class T>
    [[gnu::flatten, gnu::noinline]] void backward(Segment<2, T>* x) const {
        pull_up<Transpose>(*pattern_, (Transpose ? lower_ : upper_).data(), diagonal_.data(), x);
    }

    // Solves Aᵀ·x = b where b is zero but at `positions`. The forward sweep visits only their tree paths.
    [[gnu::flatten, gnu::noinline]] void solve_transposed_sparse(Segment<2, Lanes>* x, std::vector<int> positions) const {
        const Pattern& p = *pattern_;
        for (int k = *std::ranges::min_element(positions); k < p.n; k = *std::ranges::min_element(positions)) {
            push_down<true>(p, upper_.data(), x, k);
            std::ranges::replace(positions, k, p.parent(k));
        }
        backward<true>(x);
    }

private:
    std::shared_ptr<const Pattern> pattern_;
    std::vector<Block<2>> diagonal_, lower_, upper_;
};

}  // namespace gridmargin::GRIDMARGIN_ISA
