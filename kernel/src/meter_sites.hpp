// Where the measurements are: all that depends on the network's pattern and not on its numbers.
//
// Every measurement is a *row* at a *terminal*. A terminal has a bus and a phasor X = Σ y·V, and with n buses
// they are numbered: i, the voltage of bus i; n + i, the current that it injects; 2n + e, the current into
// branch end e. After the last branch end come the *cuts*: each is the current into some of one bus's branch ends
// and shunts, as it flows through a breaker or a bus coupler.
#pragma once

#include "admittance.hpp"

namespace gridmargin::GRIDMARGIN_ISA {

// Its terms are in elimination order, so the gain's block of terms (a, b) with b ≤ a is a stored one.
struct Terminal {
    int number, bus;
    int own;  // counts from `first_term` to the term of its bus
    int first_term, end_term, first_row, end_row, first_place;
    int terms() const { return end_term - first_term; }
};

// Cut k is at bus[k], and has the branch ends from end[first[k]] to just before end[first[k + 1]].
struct Cuts {
    std::vector<int> bus, first{0}, end;
};

class MeterSites {
public:
    std::vector<Terminal> terminals;
    std::vector<int> term_bus;
    std::vector<Pattern::Place> places;  // in the gain, for each terminal's pairs of terms
    std::vector<int> row;                // the caller's rows, grouped by terminal
    std::size_t derivatives = 0;         // the terms of all rows together
    std::size_t most_terms = 0;          // of any terminal

    MeterSites(std::shared_ptr<const Pattern> gain_pattern, const Admittance& network, std::span<const std::int64_t> terminal,
               Cuts cuts)
        : pattern_(std::move(gain_pattern)), entries_(network.y.size()), ends_(network.ends.size()), cuts_(std::move(cuts)) {
        const Pattern& y = network.pattern();
        const int n = y.n, first_cut = 2 * n + static_cast<int>(ends_), count = first_cut + static_cast<int>(cut_count());
        std::vector<int> first(count + 1, 0), listed(terminal.size());
        for (const auto t : terminal) ++first[t + 1];
        std::partial_sum(first.begin(), first.end(), first.begin());
        std::vector<int> next(first);
        for (std::size_t r = 0; r < terminal.size(); ++r) listed[next[terminal[r]]++] = static_cast<int>(r);

        // Injections of equal length go side by side, so that their loops can be predicted.
        std::vector<int> order(count);
        std::iota(order.begin(), order.end(), 0);
        const auto length = [&](int t) { return y.start[t - n + 1] - y.start[t - n]; };
        std::stable_sort(order.begin() + n, order.begin() + 2 * n, [&](int a, int b) { return length(a) < length(b); });

        std::vector<Term> terms;
        for (const int t : order) {
            if (first[t] == first[t + 1]) continue;
            const int bus = t < 2 * n ? t % n : t < first_cut ? network.ends[t - 2 * n].bus : cuts_.bus[t - first_cut];
            terms.clear();
            if (t >= n && t < 2 * n) {
                for (int e = y.start[bus]; e < y.start[bus + 1]; ++e) terms.push_back({y.entry_column[e], e});
            } else if (t >= first_cut) {
                terms.push_back({bus, 0});
                for (const int e : ends_of(t - first_cut)) {
                    if (network.ends[e].bus != bus) throw std::invalid_argument("a cut has a branch end of another bus");
                    const int far_bus = network.ends[e].far_bus;
                    if (std::ranges::find(terms, far_bus, &Term::bus) == terms.end()) terms.push_back({far_bus, 0});
                }
            } else {
                terms.push_back({bus, 0});
                if (t >= n && network.ends[t - 2 * n].far_bus != bus) terms.push_back({network.ends[t - 2 * n].far_bus, 0});
            }
            add(t, bus, terms, std::span(listed).subspan(first[t], first[t + 1] - first[t]));
        }
    }

    const Pattern& pattern() const { return *pattern_; }
    std::size_t cut_count() const { return cuts_.bus.size(); }

    // The y of every term, in a network with the same buses and branches. `cut_shunt` has each cut's own admittance.
    std::vector<Complex> admittances(const Admittance& network, std::span<const Complex> cut_shunt) const {
        const int n = pattern_->n, first_cut = 2 * n + static_cast<int>(ends_);
        if (network.pattern().n != n || network.y.size() != entries_ || network.ends.size() != ends_)
            throw std::invalid_argument("the sites are of another network");
        std::vector<Complex> y(term_bus.size(), 1.0);
        for (const Terminal& t : terminals) {
            if (t.number >= first_cut) {
                const auto buses = std::span(term_bus).subspan(t.first_term, t.terms());
                std::fill_n(y.begin() + t.first_term, t.terms(), 0.0);
                y[t.first_term + t.own] = cut_shunt[t.number - first_cut];
                for (const int e : ends_of(t.number - first_cut)) {
                    const auto& end = network.ends[e];
                    const auto far = std::ranges::find(buses, end.far_bus);
                    if (far == buses.end()) throw std::invalid_argument("the sites are of another network");
                    y[t.first_term + t.own] += end.own;
                    y[t.first_term + (far - buses.begin())] += end.other;
                }
            } else if (t.number >= 2 * n) {
                const auto& end = network.ends[t.number - 2 * n];
                y[t.first_term] = y[t.end_term - 1] = end.other;
                y[t.first_term + t.own] = t.terms() == 1 ? end.own + end.other : end.own;
            } else if (t.number >= n) {
                for (int e = t.first_term; e < t.end_term; ++e) y[e] = network.y[term_entry_[e]];
            }
        }
        return y;
    }

private:
    struct Term {
        int bus, entry;  // the entry of Y counts for injections only
    };

    std::shared_ptr<const Pattern> pattern_;
    std::size_t entries_, ends_;
    std::vector<int> term_entry_;
    Cuts cuts_;

    std::span<const int> ends_of(int cut) const {
        return std::span(cuts_.end).subspan(cuts_.first[cut], cuts_.first[cut + 1] - cuts_.first[cut]);
    }

    void add(int number, int bus, std::vector<Term>& terms, std::span<const int> rows) {
        std::ranges::sort(terms, {}, [&](const Term& term) { return pattern_->position[term.bus]; });
        const auto size = [](const auto& list) { return static_cast<int>(list.size()); };
        Terminal t{number, bus, 0, size(term_bus), size(term_bus) + size(terms), size(row), size(row) + size(rows), size(places)};
        for (int a = 0; a < size(terms); ++a) {
            if (terms[a].bus == bus) t.own = a;
            term_bus.push_back(terms[a].bus);
            term_entry_.push_back(terms[a].entry);
            for (int b = 0; b <= a; ++b) places.push_back(pattern_->locate(terms[a].bus, terms[b].bus));
        }
        row.insert(row.end(), rows.begin(), rows.end());
        derivatives += terms.size() * rows.size();
        most_terms = std::max(most_terms, terms.size());
        terminals.push_back(t);
    }
};

}  // namespace gridmargin::GRIDMARGIN_ISA
