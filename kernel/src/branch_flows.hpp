// What flows into a branch at its two ends, written once for plain numbers and for jets.
//
// With u = v_from / tap, δ = θ_from − θ_to − shift and y = g + jb = 1 / (r + jx):
//
//     S_from = conj(y + j·charging)·u² + conj(y_from)·v_from² − conj(y)·u·v_to·exp(jδ)
//     S_to   = conj(y + j·charging + y_to)·v_to²              − conj(y)·u·v_to·exp(−jδ)
#pragma once

#include "jet.hpp"

namespace gridmargin::GRIDMARGIN_ISA {

enum class Flow { active, reactive, apparent_squared, current_squared };

struct BranchConstants {
    double r, x, charging, g_from, b_from, g_to, b_to, tap, shift;  // `charging` is that of one end
};

// The variables are θ_from, θ_to, v_from and v_to. Where there are seven, tap, shift and x follow.
template <class Number, std::size_t N>
[[gnu::flatten]] std::array<Number, 2> branch_flows(Flow flow, const BranchConstants& c, const std::array<Number, N>& at) {
    using std::cos, std::sin;
    const auto with = [&](const auto& tap, const auto& shift, const auto& x) -> std::array<Number, 2> {
        const auto scale = 1.0 / (x * x + c.r * c.r);
        const auto g = c.r * scale, b = -1.0 * x * scale;
        const Number u = (1.0 / tap) * at[2], delta = at[0] - at[1] - shift, both = u * at[3];
        const Number along = both * cos(delta), across = both * sin(delta);
        const Number uu = u * u, from = at[2] * at[2], to = at[3] * at[3];
        const std::array<Number, 2> p{g * (uu - along) - b * across + c.g_from * from,
                                      g * (to - along) + b * across + c.g_to * to};
        if (flow == Flow::active) return p;
        const std::array<Number, 2> q{b * (along - uu) - g * across - c.charging * uu - c.b_from * from,
                                      b * (along - to) + g * across - (c.charging + c.b_to) * to};
        if (flow == Flow::reactive) return q;
        const std::array<Number, 2> s{p[0] * p[0] + q[0] * q[0], p[1] * p[1] + q[1] * q[1]};
        if (flow == Flow::apparent_squared) return s;
        return {s[0] * (1.0 / from), s[1] * (1.0 / to)};
    };
    if constexpr (N == 7) return with(at[4], at[5], at[6]);
    else return with(c.tap, c.shift, c.x);
}

}  // namespace gridmargin::GRIDMARGIN_ISA
