// The twins of the coder's loops, each under the name and with the arguments of its portable
// function in trring/_kernels. They run on one thread, since blocks are coded side by side.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/vector.h>

#include "coding/bases.hpp"
#include "coding/neighbourhoods.hpp"
#include "coding/prediction.hpp"
#include "coding/quantization.hpp"
#include "coding/rans.hpp"
#include "coding/tokens.hpp"

namespace coding {
namespace {

namespace nb = nanobind;
using std::int16_t, std::int32_t, std::int64_t, std::uint16_t, std::uint32_t;

/// An array in plain layout. One that is const is converted if need be.
template <class T> using Plain = nb::ndarray<T, nb::c_contig, nb::device::cpu>;
template <class T> using Given = const Plain<const T> &;

template <class T> std::span<T> flat(const Plain<T> &array) { return {array.data(), array.size()}; }

Index length(const auto &array, std::size_t axis, std::size_t axes) {
  require(array.ndim() == axes, "An array has a wrong number of axes.");
  return static_cast<Index>(array.shape(axis));
}

/// A new NumPy array of zeros.
template <class T> struct Zeros {
  explicit Zeros(auto... shape) {
    const char *integer = std::is_signed_v<T> ? "i" : "u";
    const nb::str dtype =
        nb::str("{}{}").format(std::is_floating_point_v<T> ? "f" : integer, sizeof(T));
    object = nb::module_::import_("numpy").attr("zeros")(nb::make_tuple(shape...), dtype);
    entries = flat(nb::cast<Plain<T>>(object));
  }
  nb::object object;
  Out<T> entries;
};

template <class T> nb::object copied(const std::vector<T> &values) {
  const Zeros<T> out(values.size());
  std::ranges::copy(values, out.entries.begin());
  return out.object;
}

auto unlocked(auto work) {
  const nb::gil_scoped_release released;
  return work();
}

/// Return an array of this shape, which work(entries) has filled without the interpreter's lock.
template <class T> nb::object filled(auto work, auto... shape) {
  const Zeros<T> out(shape...);
  unlocked([&] { work(out.entries); });
  return out.object;
}

/// An array that is written to may not be converted.
auto target() { return nb::arg().noconvert(); }

template <class I, class T> void define_quantizer(nb::module_ &module) {
  module.def(
      "quantize",
      [](Given<T> values, double step, Given<Byte> contexts, Given<double> thresholds,
         const Plain<I> &out) {
        const auto work = [&](Out<double> totals) {
          quantize(flat(values), step, flat(contexts), flat(thresholds), flat(out), totals);
        };
        return filled<double>(work, 7);
      },
      target(), nb::arg(), nb::arg(), nb::arg(), target());
  module.def(
      "dequantize",
      [](Given<I> integers, double step, Given<double> offsets, const Plain<T> &out) {
        unlocked([&] { dequantize(flat(integers), step, flat(offsets), flat(out)); });
      },
      target(), nb::arg(), nb::arg(), target());
}

template <class I> void define_for_integers(nb::module_ &module) {
  module.def(
      "tokens_of",
      [](Given<I> integers) {
        return filled<Byte>([&](Out<Byte> out) { tokens_of(flat(integers), out); },
                            integers.size());
      },
      target());
  module.def(
      "low_bits",
      [](Given<I> integers, Given<Byte> tokens) {
        return copied(unlocked([&] { return low_bits(flat(integers), flat(tokens)); }));
      },
      target(), nb::arg());
  module.def(
      "join_low_bits",
      [](Given<Byte> tokens, Given<Byte> packed, const Plain<I> &out) {
        return unlocked([&] { return join_low_bits(flat(tokens), flat(packed), flat(out)); });
      },
      nb::arg(), nb::arg(), target());
  define_quantizer<I, float>(module);
  define_quantizer<I, double>(module);
}

template <class T> void define_for_floats(nb::module_ &module) {
  module.def(
      "magnitude_counts",
      [](Given<T> values) {
        return filled<int64_t>([&](Out<int64_t> out) { magnitude_counts(flat(values), out); },
                               2048);
      },
      target());
  module.def(
      "column_costs",
      [](Given<T> values, double step) {
        const auto work = [&](Out<float> out) { column_costs(flat(values), step, out); };
        return filled<float>(work, length(values, 1, 2));
      },
      target(), nb::arg());
  module.def(
      "lift",
      [](const Plain<T> &columns, const std::vector<double> &factors, double gain, bool inverse) {
        const Index rows = length(columns, 0, 2);
        unlocked([&] { lift<T>(flat(columns), rows, factors, gain, inverse); });
      },
      target(), nb::arg(), nb::arg(), nb::arg());
}

void define_entropy_coder(nb::module_ &module) {
  module.def("token_counts", [](Given<Byte> contexts, Given<Byte> tokens) {
    const auto work = [&](Out<int64_t> out) { token_counts(flat(contexts), flat(tokens), out); };
    return filled<int64_t>(work, 256, 256);
  });
  module.def("push_tokens", [](Given<uint32_t> words, Given<Byte> tokens, Given<Byte> contexts,
                               Given<uint32_t> rows) {
    const Tables tables(flat(rows), length(rows, 1, 2));
    return copied(
        unlocked([&] { return push_tokens(flat(words), flat(tokens), flat(contexts), tables); }));
  });
  module.def("pop_tokens", [](Given<uint32_t> words, Given<Byte> contexts, Given<uint32_t> rows) {
    const Tables tables(flat(rows), length(rows, 1, 2));
    const Zeros<Byte> tokens(contexts.size());
    const auto rest =
        unlocked([&] { return pop_tokens(flat(words), flat(contexts), tables, tokens.entries); });
    return nb::make_tuple(copied(rest), tokens.object);
  });
}

void define_neighbourhoods(nb::module_ &module) {
  module.def("lattice_entries", [](const std::vector<Plain<const int16_t>> &levels, int floor,
                                   int top, int count, int number, Given<bool> is_used) {
    Lattice lattice{{}, floor, top, count, number, flat(is_used)};
    std::ranges::transform(levels, std::back_inserter(lattice.levels), flat<const int16_t>);
    const Zeros<int32_t> places(lattice.capacity());
    const Zeros<int16_t> priors(places.entries.size());
    const Index found = unlocked([&] { return lattice.list(places.entries, priors.entries); });
    const nb::slice span(found);
    return nb::make_tuple(places.object[span], priors.object[span]);
  });
  module.def("neighbour_sums",
             [](Given<Byte> values, Given<int32_t> places, const std::vector<Index> &strides,
                const std::vector<Index> &box) {
               const auto work = [&](Out<uint16_t> out) {
                 neighbour_sums(flat(values), flat(places), strides, box, out);
               };
               return filled<uint16_t>(work, strides.size() + 2, places.size());
             });
  module.def("predicted_contexts", [](Given<int16_t> priors, Given<uint16_t> features,
                                      Given<int64_t> means, Given<int64_t> weights,
                                      Given<int64_t> ends) {
    const auto work = [&](Out<Byte> out) {
      predicted_contexts(flat(priors), flat(features), flat(means), flat(weights), flat(ends), out);
    };
    return filled<Byte>(work, priors.size());
  });
  module.def("regression_sums",
             [](Given<double> design, Given<double> shares, Given<double> weights, double offset) {
               const auto work = [&](Out<double> out) {
                 regression_sums(flat(design), flat(shares), flat(weights), offset, out);
               };
               return filled<double>(work, weights.size(), weights.size());
             });
}

void define_prediction(nb::module_ &module) {
  module.def("prediction_errors", [](Given<int32_t> values, Given<int64_t> offsets,
                                     Given<int64_t> weights, int64_t top) {
    const Predictor predictor(flat(offsets), flat(weights), top);
    const auto work = [&](Out<int32_t> out) { prediction_errors(flat(values), predictor, out); };
    return filled<int32_t>(work, length(values, 0, 3), values.shape(1), values.shape(2));
  });
  module.def(
      "add_predictions",
      [](const Plain<int32_t> &errors, Given<int64_t> offsets, Given<int64_t> weights,
         int64_t top) {
        const Predictor predictor(flat(offsets), flat(weights), top);
        unlocked([&] { add_predictions(flat(errors), predictor); });
      },
      target(), nb::arg(), nb::arg(), nb::arg());
}

} // namespace

void define(nb::module_ &module) {
  define_for_integers<int16_t>(module);
  define_for_integers<int32_t>(module);
  define_for_integers<int64_t>(module);
  define_for_floats<float>(module);
  define_for_floats<double>(module);
  define_entropy_coder(module);
  define_neighbourhoods(module);
  define_prediction(module);
  module.def("integer_directions", [](Given<double> rows, Given<double> steps, double rounding) {
    const auto work = [&](Out<double> out) {
      integer_directions(flat(rows), flat(steps), rounding, out);
    };
    return filled<double>(work, length(rows, 0, 2), rows.shape(1));
  });
}

} // namespace coding
