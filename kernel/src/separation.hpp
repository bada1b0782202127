// The parts that an outage cuts off.
//
// Two searches set out from the ends of an open branch and take turns. They meet after going round the nearest
// mesh, or one of them runs out of buses. Unlike a list of bridges, this serves several open branches too.
#pragma once

#include <array>

#include "outage_model.hpp"

namespace gridmargin::GRIDMARGIN_ISA {

// A part with a generator lives on as an island, with `anchor` as its reference. Any other is dead.
struct Part {
    std::vector<int> buses;
    bool live = false;
    int anchor = 0;
    double vm_set = 0.0;
};

class Separation {
public:
    std::vector<Part> parts;

    explicit Separation(const OutageModel& model) : model_(model), visit_(model.size(), 0), part_of_(model.size(), kMain) {}

    bool is_cut_off(int bus) const { return part_of_[bus] != kMain; }

    // Finds the parts of an outage that lies in one island. False if the lanes cannot model one of them.
    bool find(const Outage& outage, bool distributed_slack) {
        for (const Part& part : parts)
            for (const int bus : part.buses) part_of_[bus] = kMain;
        parts.clear();
        int main = -1;  // a bus that has not been found to be cut off
        for (const int branch : outage.branches)
            for (const int bus : {model_.ends[2 * branch].bus, model_.ends[2 * branch].far_bus}) {
                if (main < 0) main = bus;
                if (bus != main && !is_cut_off(bus)) main = search(outage, main, bus);
            }
        for (int p = 0; p < std::ssize(parts); ++p)
            if (!choose_anchor(outage, p, distributed_slack) || !keeps_its_controls(p)) return false;
        return true;
    }

private:
    static constexpr int kMain = -1;

    const OutageModel& model_;
    std::vector<std::int64_t> visit_;  // the last search that reached each bus
    std::int64_t searches_ = 0;
    std::vector<int> part_of_;
    std::array<std::vector<int>, 2> reached_;

    // If the two buses have come apart, the smaller side becomes a part. Returns one that is not in it.
    int search(const Outage& outage, int first, int second) {
        const std::array start{first, second};
        const std::array mark{++searches_, ++searches_};
        for (int side = 0; side < 2; ++side) reached_[side].assign(1, start[side]), visit_[start[side]] = mark[side];
        for (std::size_t turn = 0;; ++turn)
            for (int side = 0; side < 2; ++side) {
                if (turn == reached_[side].size()) {
                    for (const int bus : reached_[side]) part_of_[bus] = static_cast<int>(parts.size());
                    parts.push_back({reached_[side]});
                    return start[1 - side];
                }
                const int bus = reached_[side][turn];
                for (int link = model_.link_start[bus]; link < model_.link_start[bus + 1]; ++link) {
                    const int end = model_.link_end[link], next = model_.ends[end].far_bus;
                    if (visit_[next] == mark[side] || outage.has_branch(end / 2)) continue;
                    if (visit_[next] == mark[1 - side]) return first;
                    visit_[next] = mark[side];
                    reached_[side].push_back(next);
                }
            }
    }

    bool choose_anchor(const Outage& outage, int p, bool distributed_slack) {
        Part& part = parts[p];
        std::vector<const OutageModel::Generator*> running;
        for (int g = 0; g < std::ssize(model_.generators); ++g) {
            const auto& generator = model_.generators[g];
            if (part_of_[generator.bus] == p && generator.merit >= 0 && !outage.has_generator(g))
                running.push_back(&generator);
        }
        part.live = !running.empty();
        part.anchor = part.live ? std::ranges::min(running, {}, &OutageModel::Generator::merit)->bus : part.buses[0];
        part.vm_set = model_.voltages[part.anchor].vm;
        for (const auto* generator : running) {
            if (generator->bus != part.anchor) {
                if (distributed_slack) return false;  // the island would need a pick-up of its own
            } else if (generator->target != part.anchor && part_of_[generator->target] == p) {
                return false;  // a reference that regulates a remote bus
            } else {
                part.vm_set = generator->vm_set;  // the last in the file decides
            }
        }
        return true;
    }

    // Whether every controller but the anchor's own stays with its target, and leaves the anchor alone.
    bool keeps_its_controls(int p) const {
        const Part& part = parts[p];
        const auto is_delicate = [&](int bus) { return model_.buses[bus].delicate; };
        const auto is_disturbed = [&](const OutageModel::Controller& c) {
            if (c.bus == c.target || c.bus == part.anchor) return false;
            return c.target == part.anchor || (part_of_[c.bus] == p) != (part_of_[c.target] == p);
        };
        return std::ranges::none_of(part.buses, is_delicate) && std::ranges::none_of(model_.controllers, is_disturbed);
    }
};

}  // namespace gridmargin::GRIDMARGIN_ISA
