// The Python face of patterns and factorisations.
#pragma once

#include <cstring>

#include "bind_arrays.hpp"
#include "components.hpp"
#include "ldl.hpp"
#include "lu.hpp"

namespace gridmargin::GRIDMARGIN_ISA {

// `b` and `x` have the shape (n, B, columns), by node. Several columns go eight at a time.
template <bool Transpose, class Factor>
void solve_columns(const Factor& factor, const double* b, double* x, std::size_t columns) {
    constexpr int B = Factor::kBlock;
    const Pattern& p = factor.pattern();
    if (columns == 1) {
        thread_local std::vector<Segment<B>> storage;
        storage.resize(p.n);
        Segment<B>* const work = storage.data();
        for (int k = 0; k < p.n; ++k) std::memcpy(&work[k], b + B * p.node[k], sizeof *work);
        factor.template solve<Transpose>(work);
        for (int i = 0; i < p.n; ++i) std::memcpy(x + B * i, &work[p.position[i]], sizeof *work);
        return;
    }
    thread_local std::vector<Segment<B, Lanes>> storage;
    storage.resize(p.n);
    Segment<B, Lanes>* const work = storage.data();
    for (std::size_t done = 0; done < columns; done += kLanes) {
        const int width = static_cast<int>(std::min<std::size_t>(kLanes, columns - done));
        for (int k = 0; k < p.n; ++k)
            for (int i = 0; i < B; ++i)
                for (int l = 0; l < kLanes; ++l) work[k][i].set(l, l < width ? b[(B * p.node[k] + i) * columns + done + l] : 0.0);
        factor.template solve<Transpose>(work);
        for (int k = 0; k < p.n; ++k)
            for (int i = 0; i < B; ++i)
                for (int l = 0; l < width; ++l) x[(B * p.node[k] + i) * columns + done + l] = work[k][i][l];
    }
}

template <class Factor>
nb::class_<Factor> bind_factor(nb::module_& m, const char* name) {
    static constexpr std::size_t B = Factor::kBlock;
    const auto factor = [](Factor& self, const Floats& blocks) {
        const int entries = self.pattern().entries();
        const double* values = checked(blocks, {static_cast<std::size_t>(entries), B, B}, "blocks").data();
        return unlocked([&] {
            self.clear();
            for (int e = 0; e < entries; ++e) {
                Block<B> block;
                std::memcpy(&block, values + e * B * B, sizeof block);
                self.set(e, block);
            }
            return self.factor();
        });
    };
    const auto solve = [](const Factor& self, const Floats& rhs, bool transposed) {
        const std::size_t n = self.pattern().n, columns = rhs.ndim() == 3 ? rhs.shape(2) : 1;
        const auto b = rhs.ndim() == 3 ? checked(rhs, {n, B, columns}, "rhs") : checked(rhs, {n, B}, "rhs");
        const std::size_t shape[] = {n, B, columns};
        Output<double> x(std::span(shape, rhs.ndim()));
        unlocked([&] { (transposed ? solve_columns<true, Factor> : solve_columns<false, Factor>)(self, b.data(), x.data(), columns); });
        return x.array;
    };
    return nb::class_<Factor>(m, name)
        .def(nb::init<std::shared_ptr<const Pattern>>())
        .def("factor", factor)
        .def("solve", solve, nb::arg("rhs"), nb::arg("transposed") = false);
}

// `form(entry, c)` for each row c, after `prepare()`. Returns the values, and the sizes of their terms.
template <class Prepare, class Evaluate>
auto quadratic_forms(const Pattern& pattern, const Ints& entries, const Floats& rows, Prepare prepare, Evaluate form) {
    const std::size_t count = entries.size();
    const auto entry = checked_indices(entries, count, pattern.entries(), "entries");
    const double* c = checked(rows, {count, 4}, "rows").data();
    Output<double> value({count}), terms({count});
    unlocked([&] {
        prepare();
        for (std::size_t k = 0; k < count; ++k) {
            const Form found = form(static_cast<int>(entry[k]), c + 4 * k);
            value[k] = found.value, terms[k] = found.terms;
        }
    });
    return std::tuple(value.array, terms.array);
}

// A matrix J in compressed rows, with two values for each node that a row has.
struct BlockRows {
    std::span<const std::int64_t> first, node;
    std::span<const Segment<2>> value;

    BlockRows(const Pattern& p, const Ints& firsts, const Ints& nodes, const Floats& values)
        : first(checked_indices(firsts, firsts.size(), nodes.size() + 1, "first")),
          node(checked_indices(nodes, nodes.size(), p.n, "node")), value(checked_segments(values, nodes.size(), "values")) {
        if (first.empty() || !std::ranges::is_sorted(first)) throw std::invalid_argument("first must not fall");
    }

    std::size_t rows() const { return first.size() - 1; }

    // Calls visit(place, u, v) for each stored block that the row touches. Its part of that block is u·vᵀ.
    template <class Visit>
    void for_each_block(const Pattern& p, std::size_t row, Visit visit) const {
        for (auto a = first[row]; a < first[row + 1]; ++a)
            for (auto b = first[row]; b <= a; ++b) {
                const auto place = p.locate(static_cast<int>(node[a]), static_cast<int>(node[b]));
                const bool mirrored = place.side == Pattern::Side::upper;
                visit(place, value[mirrored ? b : a], value[mirrored ? a : b]);
            }
    }
};

inline void bind_normal_equations(nb::class_<BlockLDL<2>> ldl) {
    const auto factor = [](BlockLDL<2>& self, const Ints& first, const Ints& node, const Floats& values, const Floats& diagonal) {
        const Pattern& p = self.pattern();
        const BlockRows j(p, first, node, values);
        const auto added = checked_segments(diagonal, p.n, "diagonal");
        return unlocked([&] {
            self.clear();
            for (std::size_t row = 0; row < j.rows(); ++row)
                j.for_each_block(p, row, [&](Pattern::Place place, const Segment<2>& u, const Segment<2>& v) {
                    self.at(place) += block(u[0] * v[0], u[0] * v[1], u[1] * v[0], u[1] * v[1]);
                });
            for (int i = 0; i < p.n; ++i) self.at({p.position[i], Pattern::Side::diagonal}) += block(added[i][0], 0.0, 0.0, added[i][1]);
            return self.factor();
        });
    };
    const auto variances = [](BlockLDL<2>& self, const Ints& first, const Ints& node, const Floats& values) {
        const BlockRows j(self.pattern(), first, node, values);
        Output<double> result({j.rows()});
        unlocked([&] {
            self.invert();
            for (std::size_t row = 0; row < j.rows(); ++row) {
                double sum = 0.0;
                j.for_each_block(self.pattern(), row, [&](Pattern::Place place, const Segment<2>& u, const Segment<2>& v) {
                    const Block<2>& z = self.inverse_at(place);
                    const double term = u[0] * (z[0][0] * v[0] + z[0][1] * v[1]) + u[1] * (z[1][0] * v[0] + z[1][1] * v[1]);
                    sum += place.side == Pattern::Side::diagonal ? term : 2.0 * term;
                });
                result[row] = sum;
            }
        });
        return result.array;
    };
    ldl.def("factor_rows", factor).def("row_variances", variances).def_prop_ro("log_determinant", &BlockLDL<2>::log_determinant);
}

template <int B>
nb::class_<BlockLDL<B>> bind_ldl(nb::module_& m, const char* name) {
    const auto selected_inverse = [](BlockLDL<B>& self) {
        const Pattern& p = self.pattern();
        Output<double> blocks({p.place.size(), B, B});
        unlocked([&] {
            self.invert();
            for (int e = 0; e < p.entries(); ++e) {
                const Block<B>& stored = self.inverse_at(p.place[e]);
                const Block<B> block = p.place[e].side == Pattern::Side::upper ? transposed(stored) : stored;
                std::memcpy(&blocks[e * B * B], &block, sizeof block);
            }
        });
        return blocks.array;
    };
    const auto inverse_forms = [](BlockLDL<B>& self, const Ints& entries, const Floats& rows) {
        return quadratic_forms(
            self.pattern(), entries, rows, [&] { self.invert(); }, [&](int entry, const double* c) { return self.inverse_form(entry, c); });
    };
    return bind_factor<BlockLDL<B>>(m, name)
        .def_prop_ro("positive_definite", &BlockLDL<B>::positive_definite)
        .def("selected_inverse", selected_inverse)
        .def("inverse_forms", inverse_forms);
}

inline void bind_factors(nb::module_& m) {
    const auto create = [](Pattern* self, int n, const Ints& from, const Ints& to) {
        if (n < 0) throw std::invalid_argument("the number of nodes is negative");
        const auto a = checked_indices(from, from.size(), n, "from"), b = checked_indices(to, from.size(), n, "to");
        unlocked([&] { new (self) Pattern(n, a, b); });
    };
    const auto copied = [](const std::vector<int>& values) {
        Output<std::int64_t> result({values.size()});
        std::ranges::copy(values, result.data());
        return result.array;
    };
    const auto entries = [](const Pattern& self, const Ints& rows, const Ints& columns) {
        const auto i = checked_indices(rows, rows.size(), self.n, "rows");
        const auto j = checked_indices(columns, rows.size(), self.n, "columns");
        Output<std::int64_t> result({i.size()});
        for (std::size_t k = 0; k < i.size(); ++k) result[k] = self.entry(static_cast<int>(i[k]), static_cast<int>(j[k]));
        return result.array;
    };
    nb::class_<Pattern>(m, "Pattern")
        .def("__init__", create)
        .def_ro("size", &Pattern::n)
        .def("rows", [=](const Pattern& self) { return copied(self.entry_row); })
        .def("columns", [=](const Pattern& self) { return copied(self.entry_column); })
        .def("entries", entries);
    bind_factor<BlockLU>(m, "BlockLU");
    bind_normal_equations(bind_ldl<2>(m, "BlockLDL2"));
    bind_ldl<4>(m, "BlockLDL4");

    m.def("components", [](std::size_t n, const Ints& from, const Ints& to) {
        Output<std::int64_t> label({n});
        label_components(checked_indices(from, from.size(), n, "from"), checked_indices(to, from.size(), n, "to"), label.span());
        return label.array;
    });
}

}  // namespace gridmargin::GRIDMARGIN_ISA
