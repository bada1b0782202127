// A = L·D·Lᵀ over a pattern of B×B blocks, and the blocks of A⁻¹ on that pattern.
// Pivoting happens inside the diagonal blocks only, so A may be indefinite.
#pragma once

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
        : pattern_(std::move(pattern)), diagonal_(pattern_->n), lower_(pattern_->slots()),
          column_(pattern_->longest_column()) {}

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
        Block<B>* const below = lower_.data();
        double largest = 0.0, total = 0.0;
        positive_definite_ = true;
        for (int k = 0; k < p.n; ++k) {
            const Block<B> pivot = diagonal_[k] = inverse(symmetrised(diagonal_[k]));
            total += squared_norm(pivot);
            positive_definite_ = positive_definite_ && is_positive_definite(pivot);
            const int length = p.first[k + 1] - p.first[k];
            Block<B>* const multiplier = lower_.data() + p.first[k];
            for (int a = 0; a < length; ++a) {
                column_[a] = transposed(multiplier[a]);
                multiplier[a] = multiplier[a] * pivot;
                largest = std::max(largest, squared_norm(multiplier[a]));
            }
            for (int a = 0; a < length; ++a) {
                const Block<B> right = column_[a];
                diagonal_[p.slot_row[p.first[k] + a]] -= multiplier[a] * right;
                for (int b = a + 1; b < length; ++b) subtract_product(below[*target++], multiplier[b], right);
            }
        }
        return std::isfinite(total) ? std::sqrt(largest) : std::numeric_limits<double>::infinity();
    }

    bool positive_definite() const { return positive_definite_; }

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
        const Block<B>* const below = inverse_lower_.data();
        const int* column_targets = p.target.data() + p.target.size();
        for (int k = p.n - 1; k >= 0; --k) {
            const int length = p.first[k + 1] - p.first[k];
            const Block<B>* const multiplier = lower_.data() + p.first[k];
            Block<B>* const z = inverse_lower_.data() + p.first[k];
            const int* target = column_targets -= length * (length - 1) / 2;
            Block<B> corner = diagonal_[k];
            for (int a = 0; a < length; ++a) z[a] = Block<B>{};
            for (int a = 0; a < length; ++a) {
                const Block<B> own = multiplier[a];
                TransposedSum<B> later;
                for (int b = a + 1; b < length; ++b) {
                    const Block<B> known = below[*target++];
                    later.add(known, multiplier[b]);
                    subtract_product(z[b], known, own);
                }
                Block<B> sum = z[a];
                sum -= later.total();
                subtract_product(sum, inverse_diagonal_[p.slot_row[p.first[k] + a]], own);
                z[a] = sum;
                corner -= product<true>(own, sum);
            }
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
    std::vector<Block<B>> diagonal_, lower_, column_, inverse_diagonal_, inverse_lower_;
    bool positive_definite_ = false, inverted_ = false;

    static bool is_positive_definite(Block<B> a) {
        for (int k = 0; k < B; ++k) {
            if (!(a[k][k] > 0.0)) return false;
            for (int i = k + 1; i < B; ++i) a.row(i) -= a[i][k] / a[k][k] * a.row(k);
        }
        return true;
    }
};

}  // namespace gridmargin::GRIDMARGIN_ISA
