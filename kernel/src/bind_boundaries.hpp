// The Python face of the distances to limits.
#pragma once

#include "bind_factors.hpp"
#include "bind_network.hpp"
#include "boundaries.hpp"

namespace gridmargin::GRIDMARGIN_ISA {

struct InjectionSet {
    std::size_t buses;
    std::vector<Injection> list;

    void check(const Pattern& pattern) const {
        if (buses != static_cast<std::size_t>(pattern.n)) throw std::invalid_argument("the injections are of another network");
    }
};

// Bounded steps to `margins.size()` limits. `prepare(first, width)` returns the normals of one batch.
template <class Prepare>
auto bounded_steps(const InjectionSet& injections, const Floats& margins, double cutoff, Prepare prepare) {
    constexpr std::size_t kDrivers = BoundedSteps::kDrivers;
    const std::size_t count = margins.size();
    const auto margin = checked(margins, {count}, "margins");
    Output<double> distance({count}), length({count}), scale({count}), driver_normal({count, kDrivers});
    Output<std::int64_t> driver({count, kDrivers});
    unlocked([&] {
        thread_local BoundedSteps storage;
        BoundedSteps& steps = storage;
        for (std::size_t first = 0; first < count; first += kLanes) {
            const int width = static_cast<int>(std::min<std::size_t>(kLanes, count - first));
            Lanes batch = 0.0;
            for (int l = 0; l < width; ++l) batch.set(l, margin[first + l]);
            steps.solve(injections.list, prepare(first, width), batch, cutoff);
            const auto drivers = steps.drivers();
            for (int l = 0; l < width; ++l) {
                const std::size_t k = first + l;
                distance[k] = steps.distance[l], length[k] = steps.length[l], scale[k] = steps.scale[l];
                for (std::size_t rank = 0; rank < kDrivers; ++rank) {
                    const auto j = driver[k * kDrivers + rank] = static_cast<std::int64_t>(drivers[rank][l]);
                    driver_normal[k * kDrivers + rank] = j < 0 ? 0.0 : steps.normal(j, l);
                }
            }
        }
    });
    return std::tuple(distance.array, length.array, scale.array, driver.array, driver_normal.array);
}

inline void bind_boundaries(nb::module_& m) {
    const auto create = [](InjectionSet* self, std::size_t buses, const Ints& bus, const Floats& columns, const Floats& room) {
        const std::size_t count = bus.size();
        const auto at = checked_indices(bus, count, buses, "bus");
        const auto y = checked_segments(columns, count, "columns"), bounds = checked_segments(room, count, "room");
        std::vector<Injection> list(count);
        for (std::size_t j = 0; j < count; ++j) list[j] = {static_cast<int>(at[j]), y[j][0], y[j][1], bounds[j][0], bounds[j][1]};
        new (self) InjectionSet{buses, std::move(list)};
    };
    const auto squared_lengths = [](const InjectionSet& self, const BlockLU& lu, const Ints& entries, const Floats& rows) {
        self.check(lu.pattern());
        thread_local Covariance storage;
        Covariance& covariance = storage;
        return quadratic_forms(
            lu.pattern(), entries, rows, [&] { spread_injections(covariance, lu, self.list); },
            [&](int entry, const double* c) { return covariance.form(lu.pattern(), entry, c); });
    };
    const auto steps_to_limits = [](const InjectionSet& self, const BlockLU& lu, const Ints& entries, const Floats& rows,
                                    const Floats& margins, double cutoff) {
        const Pattern& p = lu.pattern();
        self.check(p);
        const auto entry = checked_indices(entries, margins.size(), p.entries(), "entries");
        const double* c = checked(rows, {entry.size(), 4}, "rows").data();
        thread_local std::vector<Segment<2, Lanes>> adjoint;
        return bounded_steps(self, margins, cutoff, [&](std::size_t first, int width) {
            solve_adjoints(lu, entry.subspan(first, width), c + 4 * first, adjoint);
            return [&, x = adjoint.data()](std::size_t j) {
                const Injection& y = self.list[j];
                return y.p * x[p.position[y.bus]][0] + y.q * x[p.position[y.bus]][1];
            };
        });
    };
    const auto steps_to_planes = [](const InjectionSet& self, const Floats& normals, const Floats& margins, double cutoff) {
        const std::size_t size = self.list.size();
        const double* q = checked(normals, {margins.size(), size}, "normals").data();
        return bounded_steps(self, margins, cutoff, [=](std::size_t first, int width) {
            return [=](std::size_t j) {
                Lanes normal = 0.0;
                for (int l = 0; l < width; ++l) normal.set(l, q[(first + l) * size + j]);
                return normal;
            };
        });
    };
    nb::class_<InjectionSet>(m, "InjectionSet")
        .def("__init__", create)
        .def("squared_lengths", squared_lengths)
        .def("steps_to_limits", steps_to_limits)
        .def("steps_to_planes", steps_to_planes);
}

}  // namespace gridmargin::GRIDMARGIN_ISA
