// A fill-reducing elimination order.
#pragma once

#include <span>
#include <vector>

namespace gridmargin {

// The nodes of a symmetric pattern (compressed rows, diagonal included) in approximate minimum degree order.
std::vector<int> minimum_degree_order(std::span<const int> start, std::span<const int> column);

}  // namespace gridmargin
