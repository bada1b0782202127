// The distributed slack in eight states at once.
//
// Each generator moves by clip(weight·λ, down, up). Before each step, λ is chosen so that the step would leave
// nothing at the reference: Σ relief·(surplus + move) = 0. The reliefs are those of the grid before the outage.
// That costs a little speed and no accuracy, since in the end every other surplus is zero.
#pragma once

#include "lane_voltages.hpp"
#include "separation.hpp"

namespace gridmargin::GRIDMARGIN_ISA {

class LanePickup {
public:
    explicit LanePickup(const OutageModel& model) : model_(model) {
        for (int g = 0; g < std::ssize(model.generators); ++g) {
            const auto& generator = model.generators[g];
            if (generator.weight > 0.0)
                members_.push_back({0.0, generator.down, generator.up, model.relief[generator.bus][0], g, generator.bus});
        }
    }

    bool in_use() const { return !members_.empty(); }

    // The generators that are left in the main part of the outage's island take part.
    void enlist(int lane, int island, const Outage& outage, const Separation& separation) {
        for (Member& member : members_) {
            const bool joined = model_.buses[member.bus].island == island && !separation.is_cut_off(member.bus);
            const bool running = !outage.has_generator(member.generator);
            member.weight.set(lane, joined && running ? model_.generators[member.generator].weight : 0.0);
        }
    }

    // What the references would have to add.
    [[gnu::flatten]] Lanes imbalance(const LaneVector& surplus) const {
        Lanes active = 0.0, reactive = 0.0;
        for (int k = 0; k < model_.size(); ++k) {
            active -= model_.relief[k][0] * surplus[k][0];
            reactive -= model_.relief[k][1] * surplus[k][1];
        }
        return active + reactive;
    }

    // The share of a part in that.
    double imbalance(const Part& part, const LaneVector& surplus, int lane) const {
        double sum = 0.0;
        for (const int k : part.buses)
            for (int i = 0; i < 2; ++i) sum -= model_.relief[k][i] * surplus[k][i][lane];
        return sum;
    }

    // Adds the moves to the surplus. What the generators have no room for stays with the reference.
    [[gnu::flatten]] void spread(const Lanes& imbalance, LaneVector& surplus) const {
        const Lanes wanted = abs(imbalance);
        const auto room = [&](const Member& member) { return if_less(imbalance, 0.0, -member.down, member.up); };
        // |λ| only rises, and each pass but the last brings another generator to its limit.
        Lanes level = 0.0;
        for (LaneSet rising = 1; rising;) {
            Lanes stopped = 0.0, slope = 0.0;
            for (const Member& member : members_) {
                const Lanes reach = member.weight * level, limit = room(member);
                stopped += member.relief * if_less(reach, limit, 0.0, limit);
                slope += member.relief * if_less(reach, limit, member.weight, 0.0);
            }
            const Lanes next = if_less(0.0, slope, (wanted - stopped) / slope, level);
            rising = where_less(level, next);
            level = max(level, next);
        }
        const Lanes sign = if_less(imbalance, 0.0, -1.0, 1.0);
        for (const Member& member : members_) surplus[member.bus][0] += sign * min(member.weight * level, room(member));
    }

private:
    struct Member {
        Lanes weight;
        double down, up, relief;
        int generator, bus;
    };

    const OutageModel& model_;
    std::vector<Member> members_;
};

}  // namespace gridmargin::GRIDMARGIN_ISA
