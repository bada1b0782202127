// The connected components of a graph.
#pragma once

#include <cstdint>
#include <numeric>
#include <span>

namespace gridmargin::GRIDMARGIN_ISA {

// Labels each node with the lowest node of its component.
inline void label_components(std::span<const std::int64_t> from, std::span<const std::int64_t> to,
                             std::span<std::int64_t> label) {
    std::iota(label.begin(), label.end(), 0);
    const auto root = [&](std::int64_t i) {
        while (label[i] != i) i = label[i] = label[label[i]];
        return i;
    };
    for (std::size_t e = 0; e < from.size(); ++e) {
        const auto a = root(from[e]), b = root(to[e]);
        label[std::max(a, b)] = std::min(a, b);
    }
    for (auto& own : label) own = label[own];  // in rising order, a node's parent is final before it
}

}  // namespace gridmargin::GRIDMARGIN_ISA
