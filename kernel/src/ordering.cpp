#include "ordering.hpp"

#include <Eigen/OrderingMethods>

namespace gridmargin {

std::vector<int> minimum_degree_order(std::span<const int> start, std::span<const int> column) {
    const int n = static_cast<int>(start.size()) - 1;
    if (n == 0) return {};
    const std::vector<float> ones(column.size(), 1.0f);
    using Matrix = Eigen::SparseMatrix<float, Eigen::ColMajor, int>;
    const Matrix matrix = Eigen::Map<const Matrix>(n, n, column.size(), start.data(), column.data(), ones.data());
    Eigen::PermutationMatrix<Eigen::Dynamic, Eigen::Dynamic, int> order;
    Eigen::AMDOrdering<int>()(matrix.selfadjointView<Eigen::Lower>(), order);
    return {order.indices().data(), order.indices().data() + n};
}

}  // namespace gridmargin
