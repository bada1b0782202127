// Solves with a factorised matrix that has changed in a few blocks, differently in each lane.
//
// Let E pick the buses that are touched, so that the changed matrix is A + E·C·Eᵀ with A = L·D·U. Then
//
//     x = U⁻¹·D⁻¹·(y − F·w)      y = L⁻¹·b      w = (I + C·G·F)⁻¹·C·G·y      F = L⁻¹·E      G = Eᵀ·U⁻¹·D⁻¹
//
// F and G are zero off those buses' paths in the elimination tree. So the correction, made between the two
// sweeps that all lanes share, costs a few hundred operations and no further solve.
#pragma once

#include <utility>

#include "lu.hpp"

namespace gridmargin::GRIDMARGIN_ISA {

using LaneVector = std::vector<Segment<2, Lanes>>;  // by position

// One bus's columns of F and rows of G, from the bus to the root of the tree.
struct PathStep {
    Block<2> f, g;
    int position;
};
using Path = std::vector<PathStep>;

class PathTracer {
public:
    explicit PathTracer(const BlockLU& factors) : factors_(factors), pending_(factors.pattern().n) {}

    [[gnu::flatten]] Path trace(int bus) {
        const Pattern& p = factors_.pattern();
        Path path;
        path.reserve(longest_);
        pending_[bus] = {block(1, 0, 0, 1), block(1, 0, 0, 1)};
        for (int k = bus; k < p.n; k = p.parent(k)) {
            const auto [f, g] = std::exchange(pending_[k], {});
            for (int s = p.first[k]; s < p.first[k + 1]; ++s) {
                pending_[p.slot_row[s]].f -= factors_.lower()[s] * f;
                pending_[p.slot_row[s]].g -= g * factors_.upper()[s];
            }
            path.push_back({f, g * factors_.inverse_pivots()[k], k});
        }
        longest_ = std::max(longest_, path.size());
        return path;
    }

private:
    struct Pending {
        Block<2> f, g;
    };
    const BlockLU& factors_;
    std::vector<Pending> pending_;  // all zero between calls
    std::size_t longest_ = 0;
};

// A small dense system, factorised with row pivoting. A singular one gives a solution that is not finite.
class DenseSystem {
public:
    void assign_identity(int size) {
        size_ = size;
        values_.assign(size * size, 0.0);
        swapped_.resize(size);
        for (int i = 0; i < size; ++i) row(i)[i] = 1.0;
    }

    double* row(int i) { return &values_[i * size_]; }

    void factor() {
        for (int k = 0; k < size_; ++k) {
            int& best = swapped_[k] = k;
            for (int i = k + 1; i < size_; ++i)
                if (std::abs(row(i)[k]) > std::abs(row(best)[k])) best = i;
            if (best != k) std::swap_ranges(row(k), row(k) + size_, row(best));
            for (int i = k + 1; i < size_; ++i) {
                if (row(i)[k] == 0.0) continue;
                const double multiplier = row(i)[k] /= row(k)[k];
                for (int j = k + 1; j < size_; ++j) row(i)[j] -= multiplier * row(k)[j];
            }
        }
    }

    void solve(std::span<double> x) {
        for (int k = 0; k < size_; ++k) {
            std::swap(x[k], x[swapped_[k]]);
            x[k] -= std::inner_product(row(k), row(k) + k, x.data(), 0.0);
        }
        for (int k = size_ - 1; k >= 0; --k)
            x[k] = (x[k] - std::inner_product(row(k) + k + 1, row(k) + size_, x.data() + k + 1, 0.0)) / row(k)[k];
    }

private:
    int size_ = 0;
    std::vector<double> values_;
    std::vector<int> swapped_;
};

// The change of one lane.
class Correction {
public:
    int buses() const { return static_cast<int>(touched_.size()); }

    void clear() {
        touched_.clear();
        changes_.clear();
        stale_ = true;
    }

    void add(int row_bus, int column_bus, const Block<2>& change) {
        const int row = touch(row_bus), column = touch(column_bus);
        const auto is_there = [&](const Change& c) { return c.row == row && c.column == column; };
        const auto same = std::ranges::find_if(changes_, is_there);
        if (same == changes_.end()) changes_.push_back({change, row, column});
        else same->block += change;
        stale_ = true;
    }

    // Turns one lane of y into y − F·w.
    [[gnu::flatten]] void apply(PathTracer& tracer, LaneVector& y, int lane) {
        if (std::exchange(stale_, false)) prepare(tracer);
        for (Touched& bus : touched_) {
            bus.uncorrected = {};
            for (const PathStep& step : bus.path) {
                const Segment<2> term = product(step.g, Segment<2>{y[step.position][0][lane], y[step.position][1][lane]});
                for (int i = 0; i < 2; ++i) bus.uncorrected[i] += term[i];
            }
        }
        w_.assign(2 * touched_.size(), 0.0);
        for (const Change& change : changes_) {
            const Segment<2> term = product(change.block, touched_[change.column].uncorrected);
            for (int i = 0; i < 2; ++i) w_[2 * change.row + i] += term[i];
        }
        system_.solve(w_);
        for (int a = 0; a < buses(); ++a)
            for (const PathStep& step : touched_[a].path) {
                const Segment<2> shift = product(step.f, Segment<2>{w_[2 * a], w_[2 * a + 1]});
                for (int i = 0; i < 2; ++i) y[step.position][i].set(lane, y[step.position][i][lane] - shift[i]);
            }
    }

private:
    struct Touched {
        int bus;
        Path path;
        std::vector<Block<2>> inverse;  // its row of G·F, which is A⁻¹ among the touched buses
        Segment<2> uncorrected;         // its part of G·y
    };
    struct Change {
        Block<2> block;
        int row, column;  // among the touched buses
    };

    std::vector<Touched> touched_;
    std::vector<Change> changes_;
    std::vector<double> w_;
    DenseSystem system_;
    bool stale_ = true;

    int touch(int bus) {
        const int index = static_cast<int>(std::ranges::find(touched_, bus, &Touched::bus) - touched_.begin());
        if (index == buses()) touched_.push_back({bus, {}, {}, {}});
        return index;
    }

    // Two paths that have met stay together, so only their common tail counts.
    static Block<2> inverse_block(const Path& row, const Path& column) {
        Block<2> sum{};
        auto a = row.rbegin(), b = column.rbegin();
        for (; a != row.rend() && b != column.rend() && a->position == b->position; ++a, ++b) sum += a->g * b->f;
        return sum;
    }

    void prepare(PathTracer& tracer) {
        for (Touched& bus : touched_)
            if (bus.path.empty()) bus.path = tracer.trace(bus.bus);
        for (Touched& bus : touched_)
            while (bus.inverse.size() < touched_.size())
                bus.inverse.push_back(inverse_block(bus.path, touched_[bus.inverse.size()].path));
        system_.assign_identity(2 * buses());
        for (const Change& change : changes_)
            for (int b = 0; b < buses(); ++b) {
                const Block<2> term = change.block * touched_[change.column].inverse[b];
                for (int i = 0; i < 2; ++i)
                    for (int j = 0; j < 2; ++j) system_.row(2 * change.row + i)[2 * b + j] += term[i][j];
            }
        system_.factor();
    }
};

}  // namespace gridmargin::GRIDMARGIN_ISA
