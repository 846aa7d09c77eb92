// The power into both ends of every branch, and its loading. The lanes run along the branches,
// because that is how the results lie in memory.
#include <algorithm>

#include "kernels.h"
#include "phasor.h"
#include "workers.h"

namespace pfjax::PFJAX_ISA {
namespace {

constexpr int kWidth = 4;

using Wide = Pack<double, kWidth>;
// Not memcpy, which GCC does in halves that stall the load of the whole register.
typedef double Unaligned __attribute__((vector_size(Wide::kBytes), aligned(8), may_alias));

template <class S>
PFJAX_INLINE S read(const double* data) {
  if constexpr (kLanes<S> == 1) {
    return *data;
  } else {
    S value;
    for (int p = 0; p < S::kParts; ++p) value.part[p] = reinterpret_cast<const Unaligned*>(data)[p];
    return value;
  }
}

PFJAX_INLINE void write(double* data, double value) { *data = value; }

PFJAX_INLINE void write(double* data, const Wide& value) {
  for (int p = 0; p < Wide::kParts; ++p) reinterpret_cast<Unaligned*>(data)[p] = value.part[p];
}

// Calls `body(lanes, first)` for all of 0 to `count`, with as many lanes as fit.
template <class Body>
PFJAX_INLINE void in_lanes(Size count, Body body) {
  Size first = 0;
  for (; first + kWidth <= count; first += kWidth) body(Wide{}, first);
  for (; first < count; ++first) body(double{}, first);
}

}  // namespace

void branch_flows(Call& call) {
  const auto angles = call.input<double>("va", {kAnySize});
  const Size buses = angles.core[0];
  const auto lengths = call.input<double>("vm", {buses});
  const Indices from = call.indices("from", kAnySize, buses);
  const Size count = from.size;
  const Indices to = call.indices("to", count, buses);
  const auto admittances = call.input<double>("admittance", {8, count});
  const auto closures = call.input<bool>("closed", {count});
  const auto ratings = call.input<double>("inverse_rating", {count});
  std::vector<Batched<double>> results;
  for (const char* name : {"p_from", "q_from", "p_to", "q_to", "loading"}) {
    results.push_back(call.output<double>(name, {count}));
  }

  const auto solve = [&](Size member, double* e, double* f) {
    const double *va = angles[member], *vm = lengths[member];
    in_lanes(buses, [&](auto lanes, Size bus) {
      using S = decltype(lanes);
      const Complex<S> v = from_polar(read<S>(vm + bus), read<S>(va + bus));
      write(e + bus, v.re);
      write(f + bus, v.im);
    });
    const double *admittance = admittances[member], *inverse_rating = ratings[member];
    const bool* closed = closures[member];
    double* out[5];
    for (int i = 0; i < 5; ++i) out[i] = results[i][member];
    in_lanes(count, [&](auto lanes, Size branch) {
      using S = decltype(lanes);
      const auto voltage = [&](Indices end) {
        return Complex<S>{from_lanes<S>([&](int i) { return e[end[branch + i]]; }),
                          from_lanes<S>([&](int i) { return f[end[branch + i]]; })};
      };
      const S is_closed = from_lanes<S>([&](int i) { return double(closed[branch + i]); });
      const auto y = [&](int k) {
        const double* entry = admittance + 2 * k * count + branch;
        return Complex<S>{if_greater(is_closed, 0.0, read<S>(entry), 0.0),
                          if_greater(is_closed, 0.0, read<S>(entry + count), 0.0)};
      };
      const Complex<S> v_from = voltage(from), v_to = voltage(to);
      Complex<S> i_from = product(y(0), v_from), i_to = product(y(2), v_from);
      add_product(i_from, y(1), v_to);
      add_product(i_to, y(3), v_to);
      const Complex<S> s_from = power(v_from, i_from), s_to = power(v_to, i_to);
      write(out[0] + branch, s_from.re);
      write(out[1] + branch, s_from.im);
      write(out[2] + branch, s_to.re);
      write(out[3] + branch, s_to.im);
      const S apparent = square_root(larger(squared(s_from), squared(s_to)));
      write(out[4] + branch, apparent * read<S>(inverse_rating + branch));
    });
  };

  // Neighbouring members go to one thread, so that two do not fault the same fresh page.
  const Size chunk = std::max<Size>(1, (1 << 18) / (count + 1));
  const auto worker = [&](Tasks& tasks, Workspace& workspace) {
    double *e = workspace.take<double>(buses), *f = workspace.take<double>(buses);
    for (Size task; tasks.next(task);) {
      const Size end = std::min(call.members, (task + 1) * chunk);
      for (Size member = task * chunk; member < end; ++member) solve(member, e, f);
    }
  };
  run_workers(call, (call.members + chunk - 1) / chunk, chunk * count, worker);
}

}  // namespace pfjax::PFJAX_ISA
