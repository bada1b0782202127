// The AC power flows of many outages, eight at a time.
//
// Every lane iterates on the exact equations of its own outage, with the Jacobian of the state before it: one
// factorisation for all, and a low-rank correction for each. A lane that has converged is checked against the
// limits and takes the next outage. One that stalls, or that the lanes cannot model, is left unsolved.
#pragma once

#include <optional>

#include "lane_controllers.hpp"
#include "lane_limits.hpp"
#include "lane_pickup.hpp"

namespace gridmargin::GRIDMARGIN_ISA {

// All that is known of a solved outage. It is valid only while it is being reported.
struct OutageSolution {
    std::size_t index;
    int iterations;
    double least_vm, squared_loading;
    std::span<const Breach> breaches;
    std::span<const Part> parts;
    std::span<const LaneVoltage> voltages;
    int lane;
};

class OutageSweep {
public:
    OutageSweep(const OutageModel& model, std::span<const Outage> outages)
        : model_(model), outages_(outages), v_(model.size()), x_(model.size()), tracer_(model.jacobian), separation_(model),
          controllers_(model), pickup_(model), limits_(model) {}

    // Calls `report` with each outage that it solves, in no particular order.
    template <class Report>
    void run(Report report) {
        for (refill(kAllLanes); busy_;) {
            const auto [converged, stalled] = iterate();
            if (converged) conclude(converged, report);
            if (converged | stalled) refill(converged | stalled);
        }
    }

private:
    static constexpr LaneSet kAllLanes = (1 << kLanes) - 1;
    // The error that may be left in an angle (rad) or a magnitude (pu), as estimated from the last steps.
    static constexpr double kTolerance = 5e-7;
    // A fast start says little about the last iterations, so no better rate than this is counted on.
    static constexpr double kBestRate = 0.1;
    // After a step this short, reactive outputs are known well enough to act on.
    static constexpr double kSettledStep = 5e-3;
    // Past these, a Newton's method of the outage's own is faster, or safer.
    static constexpr int kMostIterations = 80, kMostSetbacks = 3, kMostRounds = 16, kMostTouchedBuses = 100;

    struct Lane {
        std::size_t index = 0;
        std::vector<Part> parts;
        int iterations = 0, setbacks = 0, rounds = 0;
        double last_step = kInfinity;

        bool is_spent() const { return iterations > kMostIterations || setbacks > kMostSetbacks || rounds > kMostRounds; }
    };
    struct Verdict {
        LaneSet converged = 0, stalled = 0;
    };

    const OutageModel& model_;
    std::span<const Outage> outages_;
    std::size_t next_ = 0;
    LaneSet busy_ = 0;
    std::array<Lane, kLanes> lanes_;
    std::array<Correction, kLanes> corrections_;
    std::vector<LaneVoltage> v_;
    LaneVector x_;  // the surplus of (P, Q), then the mismatch, and then the step in (θ, v)
    PathTracer tracer_;
    Separation separation_;
    LaneControllers controllers_;
    LanePickup pickup_;
    LaneLimits limits_;

    const Outage& outage_in(int lane) const { return outages_[lanes_[lane].index]; }
    bool is_crowded(int lane) const { return corrections_[lane].buses() > kMostTouchedBuses; }

    void refill(LaneSet lanes) {
        for_each_lane(lanes & busy_, [&](int lane) { limits_.toggle(outage_in(lane), lane); });
        busy_ &= ~lanes;
        for_each_lane(lanes, [&](int lane) {
            controllers_.restore(lane);
            corrections_[lane].clear();
            while (next_ < outages_.size() && !start(lane, next_++)) {}
        });
        const Lanes fresh = indicator(lanes);
        for (int k = 0; k < model_.size(); ++k) {
            const auto& [phasor, vm] = model_.voltages[k];
            v_[k] = {if_less(0.0, fresh, phasor.real(), v_[k].re), if_less(0.0, fresh, phasor.imag(), v_[k].im),
                     if_less(0.0, fresh, vm, v_[k].vm)};
        }
    }

    bool start(int lane, std::size_t index) {
        const Outage& outage = outages_[index];
        const auto island = island_of(outage);
        if (!island || !separation_.find(outage, pickup_.in_use())) return false;
        lanes_[lane] = {index, separation_.parts};
        for (const int branch : outage.branches) open_branch(branch, corrections_[lane]);
        for (const int generator : outage.generators) trip_generator(generator, outage, lane);
        for (const Part& part : separation_.parts) anchor(part, lane);
        pickup_.enlist(lane, *island, outage, separation_);
        limits_.toggle(outage, lane);
        busy_ |= 1 << lane;
        return true;
    }

    // Nothing if the outage spans islands, or if it may move a reference or a set point.
    std::optional<int> island_of(const Outage& outage) const {
        std::vector<int> islands;
        for (const int branch : outage.branches) islands.push_back(model_.buses[model_.ends[2 * branch].bus].island);
        for (const int generator : outage.generators) {
            const auto& bus = model_.buses[model_.generators[generator].bus];
            if (bus.delicate) return std::nullopt;
            islands.push_back(bus.island);
        }
        if (islands.empty()) return 0;
        return std::ranges::min(islands) == std::ranges::max(islands) ? std::optional(islands[0]) : std::nullopt;
    }

    // An end takes S = conj(own)·v² + T, with T = V·conj(other·V_far). Its derivatives leave the Jacobian.
    void open_branch(int branch, Correction& correction) const {
        const auto without = [](Complex by_angle, Complex by_magnitude) {
            return block(-by_angle.real(), -by_magnitude.real(), -by_angle.imag(), -by_magnitude.imag());
        };
        for (const auto& end : std::span(model_.ends).subspan(2 * branch, 2)) {
            const auto &near = model_.voltages[end.bus], &far = model_.voltages[end.far_bus];
            const Complex transfer = near.phasor * std::conj(end.other * far.phasor);
            const Complex own = near.vm * near.vm * std::conj(end.own);
            correction.add(end.bus, end.bus, without(times_j(transfer), (2.0 * own + transfer) / near.vm));
            correction.add(end.bus, end.far_bus, without(-times_j(transfer), transfer / far.vm));
        }
    }

    // Its controller goes on with the range of the generators that are left.
    void trip_generator(int generator, const Outage& outage, int lane) {
        const int controller = model_.generators[generator].controller;
        if (controller < 0) return;
        double low = 0.0, high = 0.0;
        bool any_left = false;
        for (int g = 0; g < std::ssize(model_.generators); ++g) {
            const auto& other = model_.generators[g];
            if (other.controller != controller || outage.has_generator(g)) continue;
            low += other.low;
            high += other.high;
            any_left = true;
        }
        if (any_left) controllers_.set_range(controller, lane, low, high);
        else controllers_.remove(controller, lane, corrections_[lane]);
    }

    // Springs hold the anchor's angle and magnitude, in place of its controller. In a dead part they keep the
    // Jacobian regular.
    void anchor(const Part& part, int lane) {
        for (int c = 0; c < std::ssize(model_.controllers); ++c)
            if (model_.controllers[c].bus == part.anchor) controllers_.remove(c, lane, corrections_[lane]);
        corrections_[lane].add(part.anchor, part.anchor, block(model_.stiffness, 0, 0, model_.stiffness));
    }

    Verdict iterate() {
        LaneSet watched = 0;
        for_each_lane(busy_, [&](int lane) { watched |= LaneSet{lanes_[lane].last_step < kSettledStep} << lane; });
        find_surplus();
        for_each_lane(busy_, [&](int lane) { take_out(lane); });
        const LaneSet switched = controllers_.any_limited() ? controllers_.switch_sides(watched, v_, x_, corrections_) : 0;
        controllers_.impose(v_, x_);
        if (pickup_.in_use()) pick_up();
        for (const int reference : model_.references) x_[reference][0] = 0.0;
        for_each_lane(busy_, [&](int lane) { hold_parts(lane); });

        model_.jacobian.forward(x_.data());
        for_each_lane(busy_, [&](int lane) {
            if (!is_crowded(lane)) corrections_[lane].apply(tracer_, x_, lane);
        });
        model_.jacobian.backward(x_.data());
        return judge(take_step(), controllers_.any_limited() ? watched : busy_, switched);
    }

    // What each bus of the intact grid is scheduled to inject, less what the network takes from it.
    [[gnu::flatten, gnu::noinline]] void find_surplus() {
        for (int k = 0; k < model_.size(); ++k) {
            LaneCurrent i;
            for (int e = model_.row_start[k]; e < model_.row_start[k + 1]; ++e) i.add(model_.y[e], v_[model_.column[e]]);
            const auto& [re, im, vm] = v_[k];
            const auto& [constant, current, admittance] = model_.schedules[k];
            x_[k] = {constant.real() - (current.real() + admittance.real() * vm) * vm - re * i.re - im * i.im,
                     constant.imag() - (current.imag() + admittance.imag() * vm) * vm - im * i.re + re * i.im};
        }
    }

    Complex surplus(int bus, int lane) const { return {x_[bus][0][lane], x_[bus][1][lane]}; }
    void set_surplus(int bus, int lane, Complex power) {
        x_[bus][0].set(lane, power.real());
        x_[bus][1].set(lane, power.imag());
    }

    void take_out(int lane) {
        for (const int branch : outage_in(lane).branches)
            for (const auto& end : std::span(model_.ends).subspan(2 * branch, 2)) {
                const Complex near = v_[end.bus].phasor(lane), far = v_[end.far_bus].phasor(lane);
                set_surplus(end.bus, lane, surplus(end.bus, lane) + near * std::conj(end.own * near + end.other * far));
            }
        for (const int g : outage_in(lane).generators) {
            const auto& generator = model_.generators[g];
            set_surplus(generator.bus, lane, surplus(generator.bus, lane) - generator.power);
        }
    }

    void pick_up() {
        Lanes imbalance = pickup_.imbalance(x_);
        for_each_lane(busy_, [&](int lane) {
            for (const Part& part : lanes_[lane].parts)
                imbalance.set(lane, imbalance[lane] - pickup_.imbalance(part, x_, lane));
        });
        pickup_.spread(imbalance, x_);
    }

    void hold_parts(int lane) {
        for (const Part& part : lanes_[lane].parts) {
            if (!part.live)
                for (const int bus : part.buses) set_surplus(bus, lane, 0.0);
            set_surplus(part.anchor, lane, {0.0, model_.stiffness * (part.vm_set - v_[part.anchor].vm[lane])});
        }
    }

    // Returns the longest part of each lane's step, which is NaN if any voltage has become so.
    [[gnu::flatten, gnu::noinline]] Lanes take_step() {
        Lanes longest = 0.0, total = 0.0;
        for (int k = 0; k < model_.size(); ++k) {
            v_[k].move(x_[k][0], x_[k][1]);
            longest = max(longest, max(abs(x_[k][0]), abs(x_[k][1])));
            total += v_[k].re;
        }
        return longest + 0.0 * total;
    }

    // Steps that shrink at a rate ρ leave an error of step·ρ / (1 − ρ).
    Verdict judge(const Lanes& steps, LaneSet watched, LaneSet switched) {
        Verdict verdict;
        for_each_lane(busy_, [&](int lane) {
            Lane& state = lanes_[lane];
            const LaneSet bit = 1 << lane;
            const double step = steps[lane], rate = std::max(step / state.last_step, kBestRate);
            const bool steady = state.iterations++ > 0 && !(switched & bit);
            const bool near = step * rate < kTolerance * (1.0 - rate) || step < kTolerance * kBestRate;
            if (switched & bit) ++state.rounds;
            else if (rate >= 1.0) ++state.setbacks;
            state.last_step = step;
            if (state.is_spent() || is_crowded(lane) || !std::isfinite(step)) verdict.stalled |= bit;
            else if (steady && near && (watched & bit)) verdict.converged |= bit;
        });
        return verdict;
    }

    template <class Report>
    void conclude(LaneSet lanes, Report& report) {
        for_each_lane(lanes, [&](int lane) {
            for (const Part& part : lanes_[lane].parts)
                if (!part.live)
                    for (const int bus : part.buses) v_[bus].re.set(lane, NAN), v_[bus].vm.set(lane, NAN);
        });
        limits_.check(lanes, v_);
        for_each_lane(lanes, [&](int lane) {
            report(OutageSolution{lanes_[lane].index, lanes_[lane].iterations, limits_.least_vm[lane],
                                  limits_.squared_loading[lane], limits_.breaches[lane], lanes_[lane].parts, v_, lane});
        });
    }
};

}  // namespace gridmargin::GRIDMARGIN_ISA
