// The Python face of second derivatives and inertia.
#pragma once

#include <cstring>

#include "bind_arrays.hpp"
#include "curvature.hpp"

namespace gridmargin::GRIDMARGIN_ISA {

inline void bind_curvature(nb::module_& m) {
    m.def("power_hessian", [](const Admittance& network, const Floats& vm, const Floats& va, const Complexes& weight) {
        const Voltages& v = checked_voltages(vm, va, network.pattern().n);
        const auto weights = checked(weight, {vm.size()}, "weight");
        Output<double> result({network.y.size(), 2, 2});
        unlocked([&] {
            std::vector<Block<2>> blocks(network.y.size());  // NumPy's storage is not aligned for blocks
            add_power_hessian(network, v, {vm.data(), vm.size()}, weights, blocks);
            std::memcpy(result.data(), blocks.data(), blocks.size() * sizeof(Block<2>));
        });
        return result.array;
    });
    m.def("negative_eigenvalues", [](BlockLDL<4>& factor) { return unlocked([&] { return negative_eigenvalues(factor); }); });
}

}  // namespace gridmargin::GRIDMARGIN_ISA
