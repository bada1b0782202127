// The Python face of the measurement functions and of observability.
#pragma once

#include "bind_arrays.hpp"
#include "meters.hpp"
#include "observability.hpp"

namespace gridmargin::GRIDMARGIN_ISA {

inline void bind_meters(nb::module_& m) {
    const auto create = [](MeterSites* self, std::shared_ptr<const Pattern> pattern, const Admittance& network,
                           const Ints& terminals, const Ints& cut_bus, const Ints& cut_first, const Ints& cut_end) {
        if (pattern->n != network.pattern().n) throw std::invalid_argument("the pattern is of another network");
        const std::size_t cuts = cut_bus.size(), ends = network.ends.size();
        const auto terminal = checked_indices(terminals, terminals.size(), 2 * pattern->n + ends + cuts, "terminals");
        const auto bus = checked_indices(cut_bus, cuts, pattern->n, "cut_bus");
        const auto first = checked_indices(cut_first, cuts + 1, cut_end.size() + 1, "cut_first");
        const auto end = checked_indices(cut_end, cut_end.size(), ends, "cut_end");
        if (!std::ranges::is_sorted(first)) throw std::invalid_argument("cut_first must not fall");
        unlocked([&] {
            new (self) MeterSites(pattern, network, terminal,
                                  {{bus.begin(), bus.end()}, {first.begin(), first.end()}, {end.begin(), end.end()}});
        });
    };
    const auto place = [](Meters* self, std::shared_ptr<const MeterSites> sites, const Admittance& network,
                          const Complexes& cut_shunt) {
        new (self) Meters(sites, network, checked(cut_shunt, {sites->cut_count()}, "cut_shunt"));
    };
    const auto configure = [](Meters& self, const Input<std::uint8_t>& quantities, const Floats& frames) {
        self.configure(checked_indices(quantities, self.rows(), static_cast<std::size_t>(Quantity::across) + 1, "quantities"),
                       checked(frames, {self.rows()}, "frames"));
    };
    const auto evaluate = [](Meters& self, const Floats& vm, const Floats& va, const Floats& values, const Floats& weights) {
        const std::size_t n = self.pattern().n;
        Output<double> residual({self.rows()}), gradient({n, 2});
        const double objective = unlocked([&] {
            return self.evaluate(checked(vm, {n}, "vm"), checked(va, {n}, "va"), checked(values, {self.rows()}, "values").data(),
                                 checked(weights, {self.rows()}, "weights").data(), residual.data(), gradient.segments());
        });
        return std::tuple(objective, residual.array, gradient.array);
    };
    const auto linearise = [](Meters& self, const Floats& vm, const Floats& va) {
        const std::size_t n = self.pattern().n;
        unlocked([&] { self.linearise(checked(vm, {n}, "vm"), checked(va, {n}, "va")); });
    };
    const auto factor = [](const Meters& self, BlockLDL<2>& gain, const Floats& weights, const Floats& diagonal,
                           double boost) {
        check_same_pattern(self, gain);
        return unlocked([&] {
            return self.factor(gain, checked(weights, {self.rows()}, "weights").data(),
                               checked_segments(diagonal, self.pattern().n, "diagonal"), boost);
        });
    };
    const auto variances = [](const Meters& self, BlockLDL<2>& gain) {
        check_same_pattern(self, gain);
        Output<double> result({self.rows()});
        unlocked([&] { self.variances(gain, result.data()); });
        return result.array;
    };
    const auto multiply = [](const Meters& self, const Floats& step) {
        Output<double> result({self.rows()});
        unlocked([&] { self.multiply(checked_segments(step, self.pattern().n, "step"), result.data()); });
        return result.array;
    };
    const auto multiply_transposed = [](const Meters& self, const Floats& values) {
        Output<double> result({static_cast<std::size_t>(self.pattern().n), 2});
        unlocked([&] { self.multiply_transposed(checked(values, {self.rows()}, "values").data(), result.segments()); });
        return result.array;
    };
    const auto jacobian = [](const Meters& self) {
        Output<std::int64_t> row({self.derivatives()}), bus({self.derivatives()});
        Output<double> h({self.derivatives(), 2});
        Output<Complex> lambda({self.rows()});
        unlocked([&] { self.jacobian(row.data(), bus.data(), h.segments().data(), lambda.data()); });
        return std::tuple(row.array, bus.array, h.array, lambda.array);
    };
    nb::class_<MeterSites>(m, "MeterSites").def("__init__", create);
    nb::class_<Meters>(m, "Meters")
        .def("__init__", place)
        .def("configure", configure)
        .def("offset", [](Meters& self, const Complexes& power) { self.offset(checked(power, {self.rows()}, "power")); })
        .def("evaluate", evaluate)
        .def("linearise", linearise)
        .def("jacobian", jacobian)
        .def("factor", factor)
        .def("variances", variances)
        .def("multiply", multiply)
        .def("multiply_transposed", multiply_transposed);

    m.def("unseen_change", [](const Pattern& pattern, const Ints& from, const Ints& to, const Bools& flow,
                              const Bools& injection, const Bools& anchor) {
        const std::size_t n = pattern.n, branches = from.size();
        Output<std::int64_t> result({n});
        unlocked([&] {
            const auto change = unseen_change(pattern, checked_indices(from, branches, n, "from"),
                                              checked_indices(to, branches, n, "to"), checked(flow, {branches}, "flow").data(),
                                              checked(injection, {n}, "injection").data(), checked(anchor, {n}, "anchor").data());
            for (std::size_t i = 0; i < n; ++i) result[i] = static_cast<std::int64_t>(change[i].value);
        });
        return result.array;
    });
}

}  // namespace gridmargin::GRIDMARGIN_ISA
