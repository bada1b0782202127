// NumPy arrays at the binding: every shape and index is checked here, and nowhere deeper.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/shared_ptr.h>
#include <nanobind/stl/tuple.h>

#include <memory>
#include <string>

#include "block.hpp"
#include "voltages.hpp"

namespace gridmargin::GRIDMARGIN_ISA {

namespace nb = nanobind;

using Shape = std::initializer_list<std::size_t>;
template <class T>
using Input = nb::ndarray<const T, nb::c_contig, nb::device::cpu>;
using Floats = Input<double>;
using Complexes = Input<Complex>;
using Ints = Input<std::int64_t>;
using Bools = Input<bool>;

template <class T>
std::span<const T> checked(const Input<T>& array, Shape shape, const char* name) {
    bool fits = array.ndim() == shape.size();
    for (std::size_t axis = 0; fits && axis < shape.size(); ++axis) fits = array.shape(axis) == shape.begin()[axis];
    if (fits) return {array.data(), array.size()};
    std::string wanted;
    for (const auto extent : shape) wanted += (wanted.empty() ? "" : ", ") + std::to_string(extent);
    throw std::invalid_argument(std::string(name) + " must have the shape (" + wanted + ")");
}

template <class T>
std::span<const T> checked_indices(const Input<T>& array, std::size_t count, std::size_t end, const char* name) {
    const auto indices = checked(array, {count}, name);
    for (const auto index : indices)
        if (static_cast<std::size_t>(index) >= end) throw std::out_of_range(std::string(name) + " has an index out of range");
    return indices;
}

// An array of shape (n, 2), seen as one segment for each bus.
inline std::span<const Segment<2>> checked_segments(const Floats& array, std::size_t n, const char* name) {
    return {reinterpret_cast<const Segment<2>*>(checked(array, {n, 2}, name).data()), n};
}

// The voltages of this call, in storage that the thread reuses.
inline const Voltages& checked_voltages(const Floats& vm, const Floats& va, std::size_t n) {
    thread_local Voltages voltages;
    voltages.assign(checked(vm, {n}, "vm"), checked(va, {n}, "va"));
    return voltages;
}

// A new array, not yet filled, that Python will own.
template <class T>
struct Output {
    using Array = nb::ndarray<nb::numpy, T>;
    Array array;

    explicit Output(Shape shape) : Output(std::span(shape.begin(), shape.size())) {}
    explicit Output(std::span<const std::size_t> shape) {
        std::size_t size = 1;
        for (const auto extent : shape) size *= extent;
        T* const data = new T[size];
        array = Array(data, shape.size(), shape.data(), nb::capsule(data, [](void* p) noexcept { delete[] static_cast<T*>(p); }));
    }

    T* data() { return array.data(); }
    T& operator[](std::size_t i) { return data()[i]; }
    std::span<T> span() { return {data(), array.size()}; }
    std::span<Segment<2>> segments() { return {reinterpret_cast<Segment<2>*>(data()), array.size() / 2}; }
};

// Runs `work` with the GIL released.
template <class Work>
auto unlocked(Work work) {
    const nb::gil_scoped_release release;
    return work();
}

template <class A, class B>
void check_same_pattern(const A& a, const B& b) {
    if (&a.pattern() != &b.pattern()) throw std::invalid_argument("these were built on different patterns");
}

}  // namespace gridmargin::GRIDMARGIN_ISA
