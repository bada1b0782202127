// The extension module of one instruction set. kernel/_baseline.pyi documents what it exports.
#include "bind_boundaries.hpp"
#include "bind_branch_flows.hpp"
#include "bind_curvature.hpp"
#include "bind_factors.hpp"
#include "bind_meters.hpp"
#include "bind_network.hpp"
#include "bind_outages.hpp"

// One more level, so that the module's name is expanded before nanobind pastes it into others.
#define GRIDMARGIN_DEFINE_MODULE(name, variable) NB_MODULE(name, variable)

GRIDMARGIN_DEFINE_MODULE(GRIDMARGIN_MODULE, m) {
    using namespace gridmargin::GRIDMARGIN_ISA;
    nb::set_leak_warnings(false);  // caches hold patterns until the process ends
    bind_factors(m);
    bind_network(m);
    bind_boundaries(m);
    bind_meters(m);
    bind_curvature(m);
    bind_branch_flows(m);
    bind_outages(m);

    m.def("instruction_sets", [] {
        nb::list names;
        names.append("baseline");
#if defined(__x86_64__)
        if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return names;
        names.append("avx2");
        if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"))
            names.append("avx512");
#endif
        return names;
    });
}
