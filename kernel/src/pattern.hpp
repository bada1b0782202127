// The symbolic analysis of a symmetric sparsity pattern: all that a factorisation needs but the numbers.
//
// The matrix has one block row for each node, and its blocks are the *entries*, in compressed rows. The
// factor is in elimination order: a node's *position*. Below the diagonal, its column k has the *slots*
// first[k] to first[k + 1].
#pragma once

#include <algorithm>
#include <climits>
#include <cstdint>
#include <numeric>
#include <span>
#include <stdexcept>
#include <vector>

#include "ordering.hpp"

namespace gridmargin::GRIDMARGIN_ISA {

class Pattern {
public:
    // Where a block of the matrix lives in a factor.
    enum class Side : std::uint8_t { diagonal, lower, upper };
    struct Place {
        int index;  // a position on the diagonal, or else a slot
        Side side;
    };

    // About 4 GB of update targets. Real grids of 100,000 buses need under a twentieth of that.
    static constexpr std::size_t kMostUpdates = std::size_t{1} << 30;

    int n;
    std::vector<int> start, entry_row, entry_column;  // the matrix
    std::vector<Place> place;                         // by entry
    std::vector<int> node, position;                  // the order, and its inverse
    std::vector<int> first, slot_row;                 // the factor
    // Eliminating column k updates, for each two of its slots a < b, the slot at (slot_row[b], slot_row[a]).
    std::vector<int> target;
    // A *panel* is a chain of columns, each of which has just the next one and that one's rows. Their updates
    // below the last column go to the same targets, so they can be made in one pass.
    static constexpr int kWidestPanel = 4;
    struct Link {
        int before = -1;  // the panel's previous column
        int after = 0;    // how many of its columns follow
    };
    std::vector<Link> panel;

    // The pattern of a graph: its diagonal, and both entries of every edge.
    Pattern(int nodes, std::span<const std::int64_t> from, std::span<const std::int64_t> to) : n(nodes) {
        compress(from, to);
        set_order(minimum_degree_order(start, entry_column));
        find_fill();
        group_like_columns();
        find_fill();
        find_targets();
        find_panels();
        place.resize(entry_row.size());
        for (std::size_t e = 0; e < place.size(); ++e) place[e] = locate(entry_row[e], entry_column[e]);
    }

    int entries() const { return static_cast<int>(entry_row.size()); }
    int slots() const { return static_cast<int>(slot_row.size()); }
    int length(int k) const { return first[k + 1] - first[k]; }
    int longest_column() const { return longest_column_; }

    // The next column that column k updates, or n at a root of the elimination tree.
    int parent(int k) const { return first[k] < first[k + 1] ? slot_row[first[k]] : n; }

    int entry(int row, int column) const { return search(entry_column, start[row], start[row + 1], column); }

    Place locate(int row, int column) const {
        const int i = position[row], j = position[column];
        if (i == j) return {i, Side::diagonal};
        const int k = std::min(i, j);
        return {search(slot_row, first[k], first[k + 1], std::max(i, j)), i > j ? Side::lower : Side::upper};
    }

private:
    int longest_column_ = 0;

    static int search(const std::vector<int>& sorted, int begin, int end, int value) {
        int length = end - begin;
        for (; length > 1; length -= length / 2)  // a bisection without branches to mispredict
            begin += sorted[begin + length / 2] <= value ? length / 2 : 0;
        if (length < 1 || sorted[begin] != value) throw std::invalid_argument("that block is not in the pattern");
        return begin;
    }

    void compress(std::span<const std::int64_t> from, std::span<const std::int64_t> to) {
        std::vector<std::size_t> end(n + 1, 0);
        for (std::size_t e = 0; e < from.size(); ++e) ++end[from[e] + 1], ++end[to[e] + 1];
        for (int i = 0; i < n; ++i) end[i + 1] += end[i] + 1;
        if (end[n] > INT_MAX) throw std::length_error("the pattern has too many entries");
        std::vector<int> listed(end[n]);
        for (int i = 0; i < n; ++i) listed[end[i]++] = i;
        for (std::size_t e = 0; e < from.size(); ++e) {
            listed[end[from[e]]++] = static_cast<int>(to[e]);
            listed[end[to[e]]++] = static_cast<int>(from[e]);
        }
        start.assign(1, 0);
        for (int i = 0; i < n; ++i) {
            const auto begin = listed.begin() + (i ? end[i - 1] : 0), stop = listed.begin() + end[i];
            std::sort(begin, stop);
            entry_column.insert(entry_column.end(), begin, std::unique(begin, stop));
            entry_row.resize(entry_column.size(), i);
            start.push_back(entries());
        }
    }

    void set_order(std::vector<int> order) {
        node = std::move(order);
        position.resize(n);
        for (int k = 0; k < n; ++k) position[node[k]] = k;
    }

    // Row i of the factor is the union of the tree paths from the row's entries up to i.
    template <class Visit>
    void for_each_fill(Visit visit) const {
        std::vector<int> above(n, -1), seen(n, -1);
        for (int i = 0; i < n; ++i) {
            seen[i] = i;
            for (int e = start[node[i]]; e < start[node[i] + 1]; ++e)
                for (int k = position[entry_column[e]]; k < i && seen[k] != i; k = above[k]) {
                    if (above[k] < 0) above[k] = i;
                    seen[k] = i;
                    visit(i, k);
                }
        }
    }

    void find_fill() {
        first.assign(n + 1, 0);
        std::size_t updates = 0;
        for_each_fill([&](int, int k) {
            updates += first[k + 1]++;
            if (updates > kMostUpdates) throw std::length_error("the network is too densely meshed to factorise");
        });
        longest_column_ = *std::max_element(first.begin(), first.end());
        std::partial_sum(first.begin(), first.end(), first.begin());
        slot_row.resize(first[n]);
        std::vector<int> next(first.begin(), first.end() - 1);
        for_each_fill([&](int i, int k) { slot_row[next[k]++] = i; });
        target.reserve(updates);
    }

    // Any order that keeps children before parents gives the same fill. Within stretches that fit in cache,
    // this one puts independent columns of equal length side by side, so that the processor can overlap
    // them and predict their loops.
    void group_like_columns() {
        constexpr int kStretch = 2048;
        std::vector<int> height(n + 1, 0), order(n);
        for (int k = 0; k < n; ++k)
            if (parent(k) / kStretch == k / kStretch) height[parent(k)] = std::max(height[parent(k)], height[k] + 1);
        std::iota(order.begin(), order.end(), 0);
        const auto key = [&](int k) { return std::tuple(k / kStretch, height[k], first[k + 1] - first[k]); };
        std::stable_sort(order.begin(), order.end(), [&](int a, int b) { return key(a) < key(b); });
        for (int& k : order) k = node[k];
        set_order(std::move(order));
    }

    void find_panels() {
        constexpr int kShortest = 4;  // below this there are too few updates to share
        panel.resize(n);
        for (int k = n - 1; k >= 0; --k) {
            const int next = parent(k);
            if (length(k) <= kShortest || length(k) != length(next) + 1) continue;
            if (panel[next].before >= 0 || panel[next].after + 1 == kWidestPanel) continue;
            panel[next].before = k;
            panel[k].after = panel[next].after + 1;
        }
    }

    void find_targets() {
        for (int k = 0; k < n; ++k)
            for (int a = first[k]; a < first[k + 1]; ++a) {
                int slot = first[slot_row[a]];
                for (int b = a + 1; b < first[k + 1]; ++b) {
                    while (slot_row[slot] != slot_row[b]) ++slot;
                    target.push_back(slot);
                }
            }
    }
};

}  // namespace gridmargin::GRIDMARGIN_ISA
