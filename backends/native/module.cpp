// The twins, each under the name and with the arguments of its portable function in
// trring/_kernels, where its contract is written. One that returns None leaves the work to that.
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string_view.h>

#include <optional>

#include "checks.hpp"
#include "equilibration.hpp"
#include "gram.hpp"
#include "product.hpp"
#include "python.hpp"
#include "stacked.hpp"
#include "transposition.hpp"
#include "triangle.hpp"

// Each instruction set's module has types of its own, which the bindings tell apart by name.
namespace native::MODULE_NAME {

/// Forms leading vectors from a finished factorisation.
struct Leading {
  std::function<nb::object(Index)> form;
};

template <class Factorization>
nb::object leading_vectors(const Factorization &factorization, Index rank) {
  using E = typename Factorization::S;
  require(0 < rank && rank <= std::ssize(factorization.iteration.d), "The rank is out of range.");
  const Array out = Array::empty<E>(factorization.rows(), rank);
  const Index width = 4 * lanes<E>, tasks = ceil_divide(rank, width);
  released(tasks > 1 ? out.size() : 0, [&, view = out.view<E>()](Team &team) {
    team.run<Matrix<Single<E>>>(tasks, [&](auto &z, Index k) {
      const View<E> part = view.column_range(k * width, width);
      z.zero(part.rows, part.columns);
      factorization.vectors(z, k * width, static_cast<Real<E>>(rank));
      z.store(part);
    });
  });
  return out.object();
}

/// Factorise what `load` puts in. Return the leading vectors, as a function, and the values.
template <class Factorization> nb::object pairs(Index most_sweeps, auto load) {
  const auto factorization = std::make_shared<Factorization>();
  const bool is_solved = released(0, [&](Team & /*team*/) {
    load(*factorization);
    return factorization->compute(most_sweeps);
  });
  if (!is_solved) {
    return nb::none();
  }
  const Array values = Array::empty<double>(factorization->iteration.d.size());
  auto *data = reinterpret_cast<double *>(values.view<double>().data);
  factorization->iteration.sorted_values(0, factorization->factor, data);
  const auto form = [factorization](Index rank) { return leading_vectors(*factorization, rank); };
  return nb::make_tuple(Leading{form}, values.object());
}

nb::object eigenpairs(nb::handle matrix, Index most_sweeps) {
  return Array(matrix, 2).visit([&]<class E>(const View<E> &a) {
    require(a.rows == a.columns, "The matrix is not square.");
    return pairs<Eigh<Single<E>>>(most_sweeps, [&](auto &eigh) { eigh.matrix().load(a); });
  });
}

nb::object singular_pairs(nb::handle matrix, Index most_sweeps) {
  return Array(matrix, 2).visit([&]<class E>(const View<E> &a) {
    return pairs<Svd<Single<E>>>(most_sweeps, [&](auto &svd) { svd.load(a); });
  });
}

nb::object stacked_eigh(nb::handle stack, Index most_sweeps) {
  return Array(stack, 3).visit([&]<class E>(const View<E> &a) -> nb::object {
    require(a.rows == a.columns, "The matrices are not square.");
    const Array values = Array::empty<Real<E>>(a.items, a.rows);
    const Array vectors = Array::empty<E>(a.items, a.rows, a.rows);
    const bool is_solved = released(vectors.size(), [&](Team &team) {
      return native::stacked_eigh(a, values.view<Real<E>>(), vectors.view<E>(), most_sweeps, team);
    });
    return is_solved ? nb::object(nb::make_tuple(values.object(), vectors.object())) : nb::none();
  });
}

/// Make the cuts, and return the bases, as wide as the largest rank.
template <class E>
std::optional<Array> cut_bases(const View<E> &a, std::vector<Cut> &cuts, bool tries_gram,
                               Index most_sweeps) {
  StackedCut<E> cut(a, cuts, most_sweeps);
  const Index entries = a.items * a.rows * a.columns;
  if (!released(entries, [&](Team &team) { return cut.compute(tries_gram, team); })) {
    return {};
  }
  const Index widest = std::ranges::max(cuts, {}, &Cut::rank).rank;
  Array bases = Array::make<E>("zeros", a.items, a.rows, widest);
  released(bases.size(), [&](Team &team) { cut.write_bases(bases.view<E>(), team); });
  return bases;
}

/// Make an array of one field of each record.
template <class R> nb::object column_of(const auto &records, auto field) {
  const Array column = Array::empty<R>(records.size());
  const View<R> view = column.view<R>();
  for (Index item = 0; const auto &record : records) {
    view.set(0, 0, item++, static_cast<R>(std::invoke(field, record)));
  }
  return column.object();
}

nb::object cut_at_rank(nb::handle stack, Index rank, std::string_view method, Index most_sweeps) {
  require(rank > 0, "The rank is not positive.");
  return Array(stack, 3).visit([&]<class E>(const View<E> &a) -> nb::object {
    std::vector cuts(a.items, Cut{-std::numeric_limits<double>::infinity(), 1, rank, a.rows});
    const auto bases = cut_bases(a, cuts, method != "exact", most_sweeps);
    return bases ? nb::object(
                       nb::make_tuple(bases->object(), column_of<Real<E>>(cuts, &Cut::dropped)))
                 : nb::none();
  });
}

nb::object cut_within(nb::handle stack, nb::handle limits, Index multiple, std::string_view method,
                      Index most_sweeps) {
  const Array table(limits, 2);
  const View<double> limit = table.view<double>();
  return Array(stack, 3).visit([&]<class E>(const View<E> &a) -> nb::object {
    require(limit.rows == 3 && limit.columns == a.items, "The limits have a wrong shape.");
    require(0 < multiple && multiple < std::numeric_limits<int>::max(), "The multiple is wrong.");
    const auto count = [&](Index row, Index item) {
      require(limit.get(0, row, item) >= 1, "A cap or a count of rows is not positive.");
      return static_cast<Index>(std::min(limit.get(0, row, item), static_cast<double>(a.rows)));
    };
    std::vector<Cut> cuts;
    cuts.reserve(a.items);
    for (Index item = 0; item < a.items; ++item) {
      cuts.push_back({limit.get(0, 0, item), multiple, count(1, item), count(2, item)});
    }
    const auto bases = cut_bases(a, cuts, method == "gram", most_sweeps);
    return bases ? nb::object(nb::make_tuple(bases->object(), column_of<double>(cuts, &Cut::rank),
                                             column_of<double>(cuts, &Cut::dropped)))
                 : nb::none();
  });
}

nb::object triangle(nb::handle matrix) {
  return Array(matrix, 2).visit([&]<class E>(const View<E> &a) {
    const Array out = Array::empty<E>(a.rows, a.rows);
    released(a.rows * a.columns,
             [&](Team &team) { LongQr(a, team).write_triangle(out.view<E>()); });
    return out.object();
  });
}

nb::object gram(nb::handle matrix, bool widened) {
  return Array(matrix, 2).visit([&]<class S>(const View<S> &a) {
    const auto in_precision_of = [&]<class E>(E /*entry*/) {
      const Array out = Array::empty<E>(a.rows, a.rows);
      released(a.rows * a.columns, [&](Team &team) { native::gram(a, out.view<E>(), team); });
      return out.object();
    };
    return widened ? in_precision_of(Double<S>{}) : in_precision_of(S{});
  });
}

nb::object gram_terms(nb::handle matrix, bool widened) {
  return Array(matrix, 2).visit([&]<class E>(const View<E> &a) {
    return nb::int_(widened ? native::gram_terms<Double<E>>(a.rows, a.columns)
                            : native::gram_terms<E>(a.rows, a.columns));
  });
}

nb::object energy(nb::handle x) {
  const Array source(x, 1, PyBUF_MAX_NDIM);
  return source.visit([&]<class E>(const View<E> & /*corner*/) {
    const View<E> a = source.flattened<E>(1);
    return nb::float_(released(a.columns, [&](Team &team) { return row_energies(a, team)[0]; }));
  });
}

nb::object item_energies(nb::handle stack) {
  const Array source(stack, 2, PyBUF_MAX_NDIM);
  return source.visit([&]<class E>(const View<E> & /*corner*/) {
    const View<E> a = source.flattened<E>(source.length());
    const auto energies =
        released(source.size(), [&](Team &team) { return row_energies(a, team); });
    return column_of<Real<E>>(energies, std::identity{});
  });
}

template <Multiplying kind> nb::object product(nb::handle left, nb::handle right) {
  constexpr bool measures = kind == Multiplying::measured_projection;
  const Array source(right, 2, measures ? 2 : 3), weights(left, source.axes());
  return source.visit([&]<class E>(const View<E> &a) {
    const View<E> w =
        kind == Multiplying::product ? weights.view<E>() : weights.view<E>().transposed();
    require(w.items == a.items && w.columns == a.rows, "The shapes do not go together.");
    const Array out = source.axes() == 2 ? Array::empty<E>(w.rows, a.columns)
                                         : Array::empty<E>(a.items, w.rows, a.columns);
    const double residual = released(source.size() + out.size(), [&](Team &team) {
      return Product<E>::run(w, a, out.view<E>(), kind, team);
    });
    return measures ? nb::object(nb::make_tuple(out.object(), residual)) : out.object();
  });
}

nb::object transposed(nb::handle matrix) {
  const Array source(matrix, 2, 3);
  return source.visit([&]<class E>(const View<E> &a) {
    const Array out = source.axes() == 2 ? Array::empty<E>(a.columns, a.rows)
                                         : Array::empty<E>(a.items, a.columns, a.rows);
    released(out.size(), [&](Team &team) { native::transposed(a, out.view<E>(), team); });
    return out.object();
  });
}

nb::object equilibrated(nb::handle array, nb::handle factor, nb::handle exponents,
                        bool keeps_dead_ends, bool any_scale) {
  const Array right(factor, 2), powers(exponents, 1);
  return Array(array, 3).visit([&]<class E>(const View<E> &a) -> nb::object {
    using R = Real<E>;
    const View<E> f = right.view<E>();
    const View<R> p = powers.view<R>();
    require(f.rows == a.columns && p.columns == a.columns, "The factor does not fit the array.");
    auto scaling = released(0, [&](Team & /*team*/) { return Equilibration(a, f, p); });
    if (any_scale && scaling.is_ordinary()) {
      return nb::make_tuple(array, nb::none(), Array::make<R>("zeros", a.items).object());
    }
    const Array scaled = Array::empty<E>(a.items, a.rows, a.columns);
    const Array scales = Array::empty<R>(a.items, 1, a.columns), rows = Array::empty<R>(a.items);
    released(0, [&](Team & /*team*/) {
      scaling.write(keeps_dead_ends, scaled.view<E>(), scales.view<R>(), rows.view<R>());
    });
    return nb::make_tuple(scaled.object(), scales.object(), rows.object());
  });
}

nb::object dealt_sums_and_energy(nb::handle matrix, nb::handle weights, Index groups) {
  const Array factors(weights, 1);
  return Array(matrix, 2).visit([&]<class E>(const View<E> &a) {
    const View<Real<E>> w = factors.view<Real<E>>();
    require(w.columns == a.rows && 0 < groups && groups <= a.rows, "The groups do not fit.");
    const Array out = Array::empty<E>(groups, a.columns);
    const double energy = released(a.rows * a.columns, [&](Team &team) {
      return native::dealt_sums(a, w, out.view<E>(), team);
    });
    return nb::make_tuple(out.object(), energy);
  });
}

nb::object product_residuals(nb::handle targets, const nb::list &factors) {
  std::vector<Array> arrays;
  for (const nb::handle factor : factors) {
    arrays.emplace_back(factor, 3);
  }
  require(!arrays.empty(), "There is no factor.");
  return Array(targets, 2).visit([&]<class E>(const View<E> &x) {
    std::vector<View<E>> views;
    Index rank = arrays.back().view<E>().columns, length = x.columns;
    for (const Array &array : arrays) {
      const View<E> &factor = views.emplace_back(array.view<E>());
      require(factor.items == x.rows && factor.rows % rank == 0 &&
                  length % (factor.rows / rank) == 0,
              "The factors do not fit.");
      length /= factor.rows / std::exchange(rank, factor.columns);
    }
    require(length == 1, "The factors do not fit the targets.");
    const Array out = Array::empty<Real<E>>(x.rows);
    released(x.rows * x.columns,
             [&](Team &team) { ProductResiduals<E>::run(views, x, out.view<Real<E>>(), team); });
    return out.object();
  });
}

/// Name the instruction sets beyond the baseline that this processor and its system offer.
nb::list instruction_sets() {
  nb::list names;
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    names.append("avx2");
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw")) {
      names.append("avx512");
    }
  }
#endif
  return names;
}

void define(nb::module_ &module) {
  using namespace nb::literals;
  this_module = module;
  module.def("threads", [] { return 1; });
  module.def("instruction_sets", instruction_sets);
  nb::class_<Leading>(module, "Leading").def("__call__", [](const Leading &leading, Index rank) {
    return leading.form(rank);
  });

  // The iteration takes two or three sweeps for each value. LAPACK allows it as many as this.
  const auto sweeps = "most_sweeps"_a = 30;
  module.def("eigenpairs", eigenpairs, "matrix"_a, sweeps);
  module.def("singular_pairs", singular_pairs, "matrix"_a, sweeps);
  module.def("stacked_eigh", stacked_eigh, "stack"_a, sweeps);
  module.def("cut_at_rank", cut_at_rank, "stack"_a, "rank"_a, "method"_a, sweeps);
  module.def("cut_within", cut_within, "stack"_a, "limits"_a, "multiple"_a, "method"_a, sweeps);
  module.def("triangle", triangle, "matrix"_a);
  module.def("gram", gram, "matrix"_a, "widened"_a);
  module.def("gram_terms", gram_terms, "matrix"_a, "widened"_a);
  module.def("energy", energy, "x"_a);
  module.def("item_energies", item_energies, "stack"_a);
  module.def("product", product<Multiplying::product>, "left"_a, "right"_a);
  module.def("project", product<Multiplying::projection>, "basis"_a, "matrix"_a);
  module.def("project_and_measure", product<Multiplying::measured_projection>, "basis"_a,
             "matrix"_a);
  module.def("transposed", transposed, "matrix"_a);
  module.def("equilibrated", equilibrated, "array"_a, "factor"_a, "exponents"_a,
             "keeps_dead_ends"_a, "any_scale"_a);
  module.def("dealt_sums_and_energy", dealt_sums_and_energy, "matrix"_a, "weights"_a, "groups"_a);
  module.def("product_residuals", product_residuals, "targets"_a, "factors"_a);
}

} // namespace native::MODULE_NAME

namespace coding {
void define(nanobind::module_ &module);
}

NB_MODULE(MODULE_NAME, module) {
  // A daemon thread may be inside a kernel at exit, and its objects are no leak.
  nanobind::set_leak_warnings(false);
  native::MODULE_NAME::define(module);
  coding::define(module);
}
