// Voltage controllers and their reactive limits in eight states at once, by the power flow's rules.
//
// The Q equation of a controller's bus is, while it regulates and when it is at a limit:
//
//     (fair share − output) + stiffness·(v_set − v_target) = 0          limit − output = 0
#pragma once

#include <array>

#include "lane_voltages.hpp"
#include "outage_model.hpp"

namespace gridmargin::GRIDMARGIN_ISA {

class LaneControllers {
public:
    explicit LaneControllers(const OutageModel& model) : base_(model.controllers) {
        for (int c = 0; c < std::ssize(base_); ++c) {
            now_.push_back({static_cast<double>(base_[c].side), base_[c].low, base_[c].high});
            if (c == 0 || base_[c].target != base_[c - 1].target) group_start_.push_back(c);
            any_limited_ |= base_[c].limited;
        }
        group_start_.push_back(static_cast<int>(base_.size()));
    }

    bool any_limited() const { return any_limited_; }

    void restore(int lane) {
        for (const int c : changed_[lane]) {
            now_[c].side.set(lane, base_[c].side);
            now_[c].low.set(lane, base_[c].low);
            now_[c].high.set(lane, base_[c].high);
        }
        changed_[lane].clear();
    }

    void set_range(int c, int lane, double low, double high) {
        now_[c].low.set(lane, low);
        now_[c].high.set(lane, high);
        changed_[lane].push_back(c);
    }

    // With no range, it is never released.
    void remove(int c, int lane, Correction& correction) {
        set_range(c, lane, 0.0, 0.0);
        set_side(c, lane, 1, correction);
    }

    // In the `watched` lanes, stops controllers at the limits that they pass, and releases those that no longer
    // need one. Returns the lanes in which any did.
    [[gnu::flatten]] LaneSet switch_sides(LaneSet watched, std::span<const LaneVoltage> v, const LaneVector& surplus,
                                          std::span<Correction> corrections) {
        LaneSet switched = 0;
        for_each_group([&](int begin, int end) {
            const Sharing sharing = end - begin > 1 ? share(begin, end, surplus) : Sharing{0.0, 0};
            for (int c = begin; c < end; ++c) {
                if (!base_[c].limited) continue;
                const State& state = now_[c];
                const Lanes output = -surplus[base_[c].bus][1];
                const LaneSet stopped = where_less(0.0, abs(state.side));
                const LaneSet over = where_less(state.high + kPowerTolerance, output) & ~stopped;
                const LaneSet under = where_less(output, state.low - kPowerTolerance) & ~stopped;
                LaneSet released = where_less(kVoltageTolerance, state.side * (v[base_[c].target].vm - base_[c].vm_set));
                // While a partner holds the voltage, only the shares can tell that a limit is no longer needed.
                if (sharing.held) {
                    const Lanes beyond_share = state.side * (state.limit() - state.at(sharing.fraction));
                    released |= sharing.held & where_less(kPowerTolerance, beyond_share);
                }
                released &= where_less(state.low, state.high);
                const LaneSet switching = (over | under | released) & watched;
                for_each_lane(switching, [&](int lane) {
                    const LaneSet bit = 1 << lane;
                    set_side(c, lane, (over & bit) ? 1 : (under & bit) ? -1 : 0, corrections[lane]);
                });
                switched |= switching;
            }
        });
        return switched;
    }

    // Turns the Q surplus at each controller's bus, which is minus its output, into its equation's mismatch.
    [[gnu::flatten]] void impose(std::span<const LaneVoltage> v, LaneVector& surplus) const {
        for_each_group([&](int begin, int end) {
            const bool shared = end - begin > 1;
            const Lanes fraction = shared ? share(begin, end, surplus).fraction : 0.0;
            for (int c = begin; c < end; ++c) {
                Lanes& q = surplus[base_[c].bus][1];
                Lanes regulating = base_[c].stiffness * (base_[c].vm_set - v[base_[c].target].vm);
                if (shared) regulating += now_[c].at(fraction) + q;
                q = if_less(0.0, abs(now_[c].side), now_[c].limit() + q, regulating);
            }
        });
    }

private:
    // In per unit. A switch that these hold back would move a voltage by less than the sweep's own tolerance.
    static constexpr double kPowerTolerance = 1e-6, kVoltageTolerance = 1e-7;
    static constexpr double kLeastRange = 1e-9;  // lets controllers with no range share equally

    struct State {
        Lanes side, low, high;

        Lanes range() const { return max(high - low, kLeastRange); }
        Lanes at(const Lanes& fraction) const { return low + fraction * range(); }
        Lanes limit() const { return if_less(0.0, side, high, low); }
    };
    struct Sharing {
        Lanes fraction;  // of their ranges, that the regulating members use between them
        LaneSet held;    // where there is such a member
    };

    const std::vector<OutageModel::Controller>& base_;
    std::vector<State> now_;
    std::vector<int> group_start_;
    std::array<std::vector<int>, kLanes> changed_;
    bool any_limited_ = false;

    template <class Visit>
    void for_each_group(Visit visit) const {
        for (std::size_t g = 0; g + 1 < group_start_.size(); ++g) visit(group_start_[g], group_start_[g + 1]);
    }

    Sharing share(int begin, int end, const LaneVector& surplus) const {
        Lanes used = 0.0, range = 0.0;
        for (int c = begin; c < end; ++c) {
            const Lanes regulating = 1.0 - abs(now_[c].side);
            used -= regulating * (surplus[base_[c].bus][1] + now_[c].low);
            range += regulating * now_[c].range();
        }
        return {used / max(range, kLeastRange), where_less(0.0, range)};
    }

    [[gnu::noinline]] void set_side(int c, int lane, int side, Correction& correction) {
        const double springs = std::abs(now_[c].side[lane]) - std::abs(side);
        if (springs != 0.0) correction.add(base_[c].bus, base_[c].target, block(0, 0, 0, springs * base_[c].stiffness));
        now_[c].side.set(lane, side);
        changed_[lane].push_back(c);
    }
};

}  // namespace gridmargin::GRIDMARGIN_ISA
