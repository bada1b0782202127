// The Python face of the branches' flows and their derivatives, for the optimal power flow.
#pragma once

#include "bind_arrays.hpp"
#include "branch_flows.hpp"

namespace gridmargin::GRIDMARGIN_ISA {

// The checked arguments that all three functions share.
struct BranchPoints {
    Flow flow;
    std::size_t count, width;
    const BranchConstants* constants;
    const double* points;

    BranchPoints(int flow, const Floats& constants, const Floats& at)
        : flow(static_cast<Flow>(flow)), count(constants.size() / 9), width(at.ndim() == 2 && at.shape(1) == 7 ? 7 : 4),
          constants(reinterpret_cast<const BranchConstants*>(checked(constants, {count, 9}, "constants").data())),
          points(checked(at, {count, width}, "at").data()) {
        if (flow < 0 || flow > static_cast<int>(Flow::current_squared)) throw std::out_of_range("flow is out of range");
    }

    // Gives `take(branch, ends)` the flows of each branch, as jets or as plain numbers.
    template <bool Derivatives, class Take>
    void each(Take take) const {
        unlocked([&] { width == 7 ? each_of<Derivatives, 7>(take) : each_of<Derivatives, 4>(take); });
    }

private:
    template <bool Derivatives, int N, class Take>
    [[gnu::flatten]] void each_of(Take take) const {
        for (std::size_t k = 0; k < count; ++k) {
            std::array<std::conditional_t<Derivatives, Jet<N>, double>, N> at;
            for (int i = 0; i < N; ++i) {
                if constexpr (Derivatives) at[i] = Jet<N>::variable(points[N * k + i], i);
                else at[i] = points[N * k + i];
            }
            take(k, branch_flows(flow, constants[k], at));
        }
    }
};

inline void bind_branch_flows(nb::module_& m) {
    m.def("branch_flows", [](int flow, const Floats& constants, const Floats& at) {
        const BranchPoints branches(flow, constants, at);
        Output<double> result({branches.count, 2});
        branches.each<false>([&](std::size_t k, const auto& ends) { std::ranges::copy(ends, &result[2 * k]); });
        return result.array;
    });
    m.def("branch_gradients", [](int flow, const Floats& constants, const Floats& at) {
        const BranchPoints branches(flow, constants, at);
        Output<double> result({branches.count, 2, branches.width});
        double* next = result.data();
        branches.each<true>([&](std::size_t, const auto& ends) {
            for (const auto& end : ends) next = std::ranges::copy(end.gradient, next).out;
        });
        return result.array;
    });
    m.def("branch_hessians", [](int flow, const Floats& constants, const Floats& at, const Floats& weights) {
        const BranchPoints branches(flow, constants, at);
        const auto weight = checked(weights, {branches.count, 2}, "weights");
        Output<double> result({branches.count, branches.width, branches.width});
        double* next = result.data();
        branches.each<true>([&](std::size_t k, const auto& ends) {
            const auto sum = weight[2 * k] * ends[0] + weight[2 * k + 1] * ends[1];
            for (const auto& row : sum.hessian) next = std::ranges::copy(row, next).out;
        });
        return result.array;
    });
}

}  // namespace gridmargin::GRIDMARGIN_ISA
