// The Python face of the network's functions and derivatives.
#pragma once

#include <cstring>

#include "admittance.hpp"
#include "bind_arrays.hpp"
#include "lu.hpp"

namespace gridmargin::GRIDMARGIN_ISA {

// The checked arguments that define the power-flow Jacobian.
struct Linearisation {
    const Voltages& voltages;
    const bool* held;
    std::span<const Complex> load_slope;

    Linearisation(std::size_t n, const Floats& vm, const Floats& va, const Bools& held, const Complexes& load_slope)
        : voltages(checked_voltages(vm, va, n)), held(checked(held, {n, 2}, "held").data()),
          load_slope(checked(load_slope, {n}, "load_slope")) {}
};

inline void bind_network(nb::module_& m) {
    const auto create = [](Admittance* self, std::shared_ptr<const Pattern> pattern, const Ints& from, const Ints& to,
                           const Complexes& two_port, const Complexes& shunt) {
        const std::size_t n = pattern->n, branches = from.size();
        new (self) Admittance(pattern, checked_indices(from, branches, n, "from"), checked_indices(to, branches, n, "to"),
                              checked(two_port, {branches, 4}, "two_port"), checked(shunt, {n}, "shunt"));
    };
    const auto power = [](const Admittance& self, const Floats& vm, const Floats& va) {
        const Voltages& v = checked_voltages(vm, va, self.pattern().n);
        Output<Complex> result({vm.size()});
        unlocked([&] { self.power(v, result.span()); });
        return result.array;
    };
    const auto power_gradient = [](const Admittance& self, const Floats& vm, const Floats& va, const Complexes& weight) {
        const Voltages& v = checked_voltages(vm, va, self.pattern().n);
        Output<double> result({vm.size(), 2});
        self.power_gradient(v, checked(weight, {vm.size()}, "weight"), result.segments());
        return result.array;
    };
    const auto jacobian = [](const Admittance& self, const Floats& vm, const Floats& va, const Bools& held,
                             const Complexes& load_slope) {
        const Linearisation at(self.pattern().n, vm, va, held, load_slope);
        Output<double> blocks({self.y.size(), 2, 2});
        unlocked([&] {
            self.jacobian(at.voltages, at.held, at.load_slope,
                          [&](int entry, const Block<2>& block) { std::memcpy(&blocks[4 * entry], &block, sizeof block); });
        });
        return blocks.array;
    };
    const auto factor_jacobian = [](const Admittance& self, BlockLU& lu, const Floats& vm, const Floats& va,
                                    const Bools& held, const Complexes& load_slope) {
        check_same_pattern(self, lu);
        const Linearisation at(self.pattern().n, vm, va, held, load_slope);
        return unlocked([&] {
            lu.clear();
            self.jacobian(at.voltages, at.held, at.load_slope, [&](int entry, const Block<2>& block) { lu.set(entry, block); });
            return lu.factor();
        });
    };
    const auto end_currents = [](const Admittance& self, const Floats& vm, const Floats& va) {
        const Voltages& v = checked_voltages(vm, va, self.pattern().n);
        Output<Complex> result({self.ends.size() / 2, 2});
        for (std::size_t e = 0; e < self.ends.size(); ++e) result[e] = self.end_current(v, e);
        return result.array;
    };
    const auto end_magnitudes = [](const Admittance& self, const Floats& vm, const Floats& va, const Ints& ends) {
        const Voltages& v = checked_voltages(vm, va, self.pattern().n);
        const auto end = checked_indices(ends, ends.size(), self.ends.size(), "ends");
        Output<double> magnitude({end.size()}), gradient({end.size(), 4});
        for (std::size_t k = 0; k < end.size(); ++k) magnitude[k] = self.end_magnitude(v, end[k], &gradient[4 * k]);
        return std::tuple(magnitude.array, gradient.array);
    };
    nb::class_<Admittance>(m, "Admittance")
        .def("__init__", create)
        .def("power", power)
        .def("power_gradient", power_gradient)
        .def("jacobian", jacobian)
        .def("factor_jacobian", factor_jacobian)
        .def("end_currents", end_currents)
        .def("end_magnitudes", end_magnitudes);
}

}  // namespace gridmargin::GRIDMARGIN_ISA
