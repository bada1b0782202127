// A = L·D·Lᵀ over a pattern of B×B blocks, and the blocks of A⁻¹ on that pattern.
// Pivoting happens inside the diagonal blocks only, so A may be indefinite.
#pragma once

#include <array>
#include <limits>
#include <memory>

#include "triangular.hpp"

namespace gridmargin::GRIDMARGIN_ISA {

struct Form {
    double value;
    double terms;  // the sum of the terms' sizes, which scales the rounding error of `value`
};

// cᵀ·Z·c for a symmetric Z, where c has two values at the start of the entry's row and two at that of its column.
template <int B>
Form quadratic_form(const Pattern& p, const std::vector<Block<B>>& diagonal, const std::vector<Block<B>>& lower, int entry,
                    const double* c) {
    const auto place = p.place[entry];
    const auto bilinear = [](const double* u, const Block<B>& z, const double* v) {
        return u[0] * (z[0][0] * v[0] + z[0][1] * v[1]) + u[1] * (z[1][0] * v[0] + z[1][1] * v[1]);
    };
    const double row = bilinear(c, diagonal[p.position[p.entry_row[entry]]], c);
    const double column = bilinear(c + 2, diagonal[p.position[p.entry_column[entry]]], c + 2);
    const int mirrored = place.side == Pattern::Side::upper ? 2 : 0;
    const Block<B>& between = (place.side == Pattern::Side::diagonal ? diagonal : lower)[place.index];
    const double cross = 2.0 * bilinear(c + mirrored, between, c + 2 - mirrored);
    return {row + column + cross, std::abs(row) + std::abs(column) + std::abs(cross)};
}

template <int B>
class BlockLDL {
public:
    static constexpr int kBlock = B;

    explicit BlockLDL(std::shared_ptr<const Pattern> pattern)
        : pattern_(std::move(pattern)), diagonal_(pattern_->n), lower_(pattern_->slots()) {}

    const Pattern& pattern() const { return *pattern_; }

    void clear() {
        for (auto* blocks : {&diagonal_, &lower_}) std::fill(blocks->begin(), blocks->end(), Block<B>{});
        inverted_ = false;
    }

    // The stored block at a place. An upper place gives its mirror image, the transpose.
    Block<B>& at(Pattern::Place place) { return (place.side == Pattern::Side::diagonal ? diagonal_ : lower_)[place.index]; }

    void set(int entry, const Block<B>& block) {
        if (pattern_->place[entry].side != Pattern::Side::upper) at(pattern_->place[entry]) = block;
    }

    // Factorises in place. Returns the norm of the largest multiplier, or infinity when a pivot is singular.
    [[gnu::flatten, gnu::noinline]] double factor() {
        const Pattern& p = *pattern_;
        const int* target = p.target.data();
        double total = 0.0;
        largest_ = 0.0;
        positive_definite_ = true;
        for (int k = 0; k < p.n; target += pairs(p.length(k++))) {
            const Block<B> pivot = diagonal_[k] = inverse(symmetrised(diagonal_[k]));
            total += squared_norm(pivot);
            positive_definite_ = positive_definite_ && is_positive_definite(pivot);
            if (p.panel[k].after > 0)
                eliminate(std::array{k}, p.panel[k].after, target);
            else
                with_panel(std::array{k}, [&](auto columns) { eliminate(columns, p.length(k), target); });
        }
        return std::isfinite(total) ? std::sqrt(largest_) : std::numeric_limits<double>::infinity();
    }

    bool positive_definite() const { return positive_definite_; }

    // ln det A, where A is positive definite.
    double log_determinant() const
        requires(B == 2)
    {
        double sum = 0.0;
        for (const Block<B>& d : diagonal_) sum -= std::log(d[0][0] * d[1][1] - d[0][1] * d[1][0]);
        return sum;
    }

    // Solves A·x = b in place and in elimination order.
    template <bool Transpose, class T>
    [[gnu::flatten, gnu::noinline]] void solve(Segment<B, T>* x) const {
        for (int k = 0; k < pattern_->n; ++k) push_down<false>(*pattern_, lower_.data(), x, k);
        pull_up<true>(*pattern_, lower_.data(), diagonal_.data(), x);
    }

    // Takahashi's recurrence for Z = A⁻¹, from the last column to the first:
    //     Z(i, k) = −Σ Z(i, j)·L(j, k)        Z(k, k) = D(k)⁻¹ − Σ L(i, k)ᵀ·Z(i, k)
    // with i and j over the rows of column k. Each Z(i, j) is a target of that column, so it is known.
    [[gnu::flatten, gnu::noinline]] void invert() {
        if (inverted_) return;
        const Pattern& p = *pattern_;
        inverse_diagonal_.resize(p.n);
        inverse_lower_.resize(p.slots());
        const int* target = p.target.data() + p.target.size();
        for (int k = p.n - 1; k >= 0; --k) {
            target -= pairs(p.length(k));
            if (p.panel[k].after > 0)
                multiply_by_inverse(std::array{k}, p.panel[k].after, target);
            else
                with_panel(std::array{k}, [&](auto columns) { multiply_by_inverse(columns, p.length(k), target); });
            Block<B> corner = diagonal_[k];
            for (int s = p.first[k]; s < p.first[k + 1]; ++s) corner -= product<true>(lower_[s], inverse_lower_[s]);
            inverse_diagonal_[k] = symmetrised(corner);
        }
        inverted_ = true;
    }

    // As `at`, in the inverse.
    const Block<B>& inverse_at(Pattern::Place place) const {
        return (place.side == Pattern::Side::diagonal ? inverse_diagonal_ : inverse_lower_)[place.index];
    }

    Form inverse_form(int entry, const double* c) const { return quadratic_form(*pattern_, inverse_diagonal_, inverse_lower_, entry, c); }

private:
    std::shared_ptr<const Pattern> pattern_;
    std::vector<Block<B>> diagonal_, lower_, inverse_diagonal_, inverse_lower_;
    bool positive_definite_ = false, inverted_ = false;
    double largest_ = 0.0;  // the squared norm of a multiplier

    static std::size_t pairs(std::size_t count) { return count * (count - 1) / 2; }

    // Calls `work` with these columns and all that are before them in their panel.
    template <std::size_t W, class Work>
    void with_panel(std::array<int, W> columns, Work work) const {
        if constexpr (W < Pattern::kWidestPanel)
            if (const int before = pattern_->panel[columns.back()].before; before >= 0) {
                std::array<int, W + 1> wider;
                *std::ranges::copy(columns, wider.begin()).out = before;
                return with_panel(wider, work);
            }
        work(columns);
    }

    // In each of these columns, the blocks that are level with those of the first.
    template <std::size_t W>
    std::array<Block<B>*, W> level(std::vector<Block<B>>& blocks, std::array<int, W> columns) const {
        std::array<Block<B>*, W> tails;
        for (std::size_t j = 0; j < W; ++j) tails[j] = blocks.data() + pattern_->first[columns[j]] + j;
        return tails;
    }

    // The first `count` of those blocks become multipliers, and update their rows' columns.
    template <std::size_t W>
    void eliminate(std::array<int, W> columns, int count, const int* target) {
        const int length = pattern_->length(columns[0]);
        const int* const row = pattern_->slot_row.data() + pattern_->first[columns[0]];
        Block<B>* const below = lower_.data();
        const auto tail = level(lower_, columns);
        double largest = largest_;
        for (int a = 0; a < count; ++a) {
            Block<B> right[W], corner = diagonal_[row[a]];
#pragma GCC unroll 4
            for (std::size_t j = 0; j < W; ++j) {
                const Block<B> entry = tail[j][a], multiplier = tail[j][a] = entry * diagonal_[columns[j]];
                largest = std::max(largest, squared_norm(multiplier));
                subtract_product(corner, entry, right[j] = transposed(multiplier));
            }
            diagonal_[row[a]] = corner;
            for (int b = a + 1; b < length; ++b) {
                Block<B>& updated = below[*target++];
                Block<B> sum = updated;
#pragma GCC unroll 4
                for (std::size_t j = 0; j < W; ++j) subtract_product(sum, tail[j][b], right[j]);
                updated = sum;
            }
        }
        largest_ = largest;
    }

    // The terms of −Σ Z(i, j)·L(j, k) where i or j is one of the first `count` rows. The others are in already.
    template <std::size_t W>
    void multiply_by_inverse(std::array<int, W> columns, int count, const int* target) {
        const int length = pattern_->length(columns[0]);
        const int* const row = pattern_->slot_row.data() + pattern_->first[columns[0]];
        const Block<B>* const below = inverse_lower_.data();
        const auto multiplier = level(lower_, columns), z = level(inverse_lower_, columns);
        for (std::size_t j = 0; j < W; ++j) std::fill_n(z[j], count, Block<B>{});
        for (int a = 0; a < count; ++a) {
            Block<B> own[W];
            TransposedSum<B> later[W];
#pragma GCC unroll 4
            for (std::size_t j = 0; j < W; ++j) own[j] = multiplier[j][a];
            for (int b = a + 1; b < length; ++b) {
                const Block<B> known = below[*target++];
#pragma GCC unroll 4
                for (std::size_t j = 0; j < W; ++j) {
                    later[j].add(known, multiplier[j][b]);
                    subtract_product(z[j][b], known, own[j]);
                }
            }
#pragma GCC unroll 4
            for (std::size_t j = 0; j < W; ++j) {
                z[j][a] -= later[j].total();
                subtract_product(z[j][a], inverse_diagonal_[row[a]], own[j]);
            }
        }
    }

    static bool is_positive_definite(Block<B> a) {
        for (int k = 0; k < B; ++k) {
            if (!(a[k][k] > 0.0)) return false;
            for (int i = k + 1; i < B; ++i) a.row(i) -= a[i][k] / a[k][k] * a.row(k);
        }
        return true;
    }
};

}  // namespace gridmargin::GRIDMARGIN_ISA
