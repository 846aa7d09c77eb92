// The voltages of one tile of power flows, and the steps that move them.
#pragma once

#include <limits>

#include "network.h"

namespace pfjax::PFJAX_ISA {

// A single member takes its steps in double precision. A tile takes them in single precision,
// which doubles the lanes and costs no accuracy, since the mismatch stays in double.
template <int W>
using Step = std::conditional_t<W == 1, double, Pack<float, W>>;

// The arrays of a power-flow call.
struct Problem {
  Network network;
  Size buses = network.buses;
  Batched<const double> generation, start_va, start_vm, vm_set;
  Batched<const bool> held;          // angle and magnitude, before any limit binds
  Batched<const double> limits;      // of the reactive power that holds a magnitude; or empty
  Size limited = limits.core[0];
  Batched<const int8_t> start_side;  // -1 at the lower limit, 1 at the upper
  Batched<const double> tolerance;
  Batched<const Index> max_steps;
  Batched<double> va, vm, residual;
  Batched<int8_t> side;
  Batched<Index> steps;
  Batched<bool> converged;
  Batched<double> lowest_vm;

  explicit Problem(Call& call)
      : network(call),
        generation(call.input<double>("generation", {buses, 2})),
        start_va(call.input<double>("start_va", {buses})),
        start_vm(call.input<double>("start_vm", {buses})),
        vm_set(call.input<double>("vm_set", {buses})),
        held(call.input<bool>("held", {buses, 2})),
        limits(call.input<double>("limits", {kAnySize, 2})),
        start_side(call.input<int8_t>("start_side", {limited})),
        tolerance(call.input<double>("tolerance", {})),
        max_steps(call.input<Index>("max_steps", {})),
        va(call.output<double>("va", {buses})),
        vm(call.output<double>("vm", {buses})),
        residual(call.output<double>("residual", {buses, 2})),
        side(call.output<int8_t>("side", {limited})),
        steps(call.output<Index>("steps", {})),
        converged(call.output<bool>("converged", {})),
        lowest_vm(call.output<double>("lowest_vm", {})) {
    require(limited == 0 || limited == buses, "limits", "has the wrong size");
  }

  bool shares_jacobian() const {
    return network.shares_admittances() && start_va.shared() && start_vm.shared() &&
           vm_set.shared() && held.shared() && limits.shared() && start_side.shared() &&
           tolerance.shared();
  }
};

// Which unknowns are free, and what the others are held at.
template <int W>
struct Roles {
  using Real = Lanes<double, W>;

  struct Held {
    Size bus, position;
    Real vm_set;
    Real pull;  // 1 / (2 vm_set²) where the magnitude is held, else 0
    Real side, lower, upper;
  };

  const Problem& problem;
  Step<W>* free;    // 1 or 0, for each angle and magnitude
  Step<W>* weight;  // makes a bus's mismatch 1 at its tolerance
  Held* held;       // the buses that hold something in any lane, or would but for a limit
  Size held_count = 0;

  Roles(const Problem& problem, Workspace& workspace)
      : problem(problem),
        free(workspace.take<Step<W>>(2 * problem.buses)),
        weight(workspace.take<Step<W>>(problem.buses)),
        held(workspace.take<Held>(problem.buses)) {}

  template <int kYLanes>
  void load(const Tile<W>& tile, const Reader<int8_t, W>& side, const Admittances<kYLanes>& y) {
    const Reader is_held(problem.held, tile);
    const Reader vm_set(problem.vm_set, tile), limits(problem.limits, tile);
    held_count = 0;
    for (Size bus = 0; bus < problem.buses; ++bus) {
      const Size k = problem.network.plan.position[bus];
      bool holds = false;
      for (int i = 0; i < W; ++i) holds |= is_held.row[i][2 * bus] | is_held.row[i][2 * bus + 1];
      free[2 * k] = free[2 * k + 1] = 1;
      if (!holds) continue;
      constexpr double kNone = std::numeric_limits<double>::infinity();
      Held& entry = held[held_count++] = {bus, k, vm_set[bus], 0.0, 0.0, -kNone, kNone};
      Real holds_vm = is_held[2 * bus + 1];
      if (problem.limited) {
        entry.side = side[bus] * holds_vm;
        entry.lower = if_greater(holds_vm, 0.0, limits[2 * bus], -kNone);
        entry.upper = if_greater(holds_vm, 0.0, limits[2 * bus + 1], kNone);
        holds_vm -= magnitude(entry.side);
      }
      const Real square = entry.vm_set * entry.vm_set;
      entry.pull = if_greater(holds_vm * square, 0.0, 0.5 / square, 0.0);
      free[2 * k] = as<Step<W>>(1.0 - is_held[2 * bus]);
      free[2 * k + 1] = as<Step<W>>(1.0 - holds_vm);
    }
    // A tiny impedance makes the rounding error of a mismatch larger than the usual tolerance.
    constexpr double kRounding = 8 * std::numeric_limits<double>::epsilon();
    const Real tolerance = larger(Reader(problem.tolerance, tile)[0], kRounding);
    for (Size k = 0; k < problem.buses; ++k) {
      const auto size = magnitude(y.diagonal[k].re) + magnitude(y.diagonal[k].im);
      weight[k] = Step<W>(1) / as<Step<W>>(larger(tolerance, as<Real>(kRounding * size)));
    }
  }
};

template <int W>
class Iterate {
 public:
  using Real = Lanes<double, W>;
  using S = Step<W>;

  Iterate(const Problem& problem, Workspace& workspace)
      : problem_(problem),
        buses_(problem.buses),
        demand(problem.network, workspace),
        v(workspace.take<Complex<Real>>(buses_)),
        angle(workspace.take<S>(buses_)),
        step_(workspace.take<S>(2 * buses_)),
        scratch_(workspace.take<Complex<Real>>(buses_)) {}

  void start_at(const Reader<double, W>& va, const Reader<double, W>& vm, const Roles<W>& roles) {
    const auto* next = roles.held;
    for (Size bus = 0; bus < buses_; ++bus) {
      const Size k = problem_.network.plan.position[bus];
      Real length = vm[bus];
      if (next != roles.held + roles.held_count && next->bus == bus) {
        length = if_greater(as<Real>(roles.free[2 * k + 1]), 0.0, length, (next++)->vm_set);
      }
      const Real start = va[bus];
      v[k] = from_polar(length, start);
      angle[k] = as<S>(start);
    }
  }

  void start_at(const Iterate<1>& common) {
    for (Size k = 0; k < buses_; ++k) {
      v[k] = {common.v[k].re, common.v[k].im};
      angle[k] = as<S>(common.angle[k]);
    }
  }

  template <int R>
  void load_demand(const Tile<W>& tile, const Roles<R>& roles) {
    demand.load(tile, problem_.generation);
    if (!problem_.limited) return;
    for (const auto* at = roles.held; at != roles.held + roles.held_count; ++at) {
      const auto pinned = if_greater(at->side, 0.0, at->upper, at->lower);
      demand.constant[at->position].im -= if_greater(magnitude(at->side), 0.0, pinned, 0.0);
    }
  }

  // Dividing each balance by V² makes it nearer to linear, so old factors serve for longer.
  static PFJAX_INLINE S row_scale(const Complex<Real>& voltage) {
    return S(1) / larger(as<S>(squared(voltage)), S(1e-12f));
  }

  // Prepares the next step. Returns the largest mismatch over its tolerance, or NaN.
  template <int kYLanes, int R>
  S mismatch(const Admittances<kYLanes>& admittances, const Roles<R>& roles) {
    const Admittances<kYLanes> y = admittances;
    const Demand<W> drawn = demand;
    S worst = 0, total = 0;
    for (Size k = 0; k < buses_; ++k) {
      const Complex<Real> residual = balance(y, drawn, v, k);
      const S p = as<S>(residual.re) * as<S>(roles.free[2 * k]);
      const S q = as<S>(residual.im) * as<S>(roles.free[2 * k + 1]);
      worst = larger(larger(magnitude(p), magnitude(q)) * as<S>(roles.weight[k]), worst);
      total += p + q;
      const S scale = -row_scale(v[k]);
      step_[2 * k] = p * scale;
      step_[2 * k + 1] = q * scale;
    }
    return worst + total * S(0);
  }

  template <int kYLanes>
  void factor(const Admittances<kYLanes>& y, const Roles<W>& roles, const Ldu<S, 2>& factors) {
    assemble_jacobian(y, demand, v, roles.free, row_scale, factors);
    factors.factor();
  }

  // Takes the prepared step in the lanes where `active` is 1. The others stay as they are.
  template <class F, int R>
  void step(const Ldu<F, 2>& factors, const Roles<R>& roles, S active) {
    factors.template solve<false>(step_);
    for (Size k = 0; k < buses_; ++k) {
      const S turn = if_greater(active * as<S>(roles.free[2 * k]), S(0), step_[2 * k], S(0));
      const S stretch =
          if_greater(active * as<S>(roles.free[2 * k + 1]), S(0), step_[2 * k + 1], S(0));
      const Complex<S> rotation = rotation_less_one(turn);
      const Complex<Real> change{as<Real>(rotation.re + stretch * rotation.re + stretch),
                                 as<Real>(rotation.im + stretch * rotation.im)};
      const Complex<Real> before = v[k];
      add_product(v[k], change, before);
      angle[k] += turn;
    }
    // A rotation in single precision is not quite of unit length.
    const Real moved = as<Real>(active);
    for (const auto* at = roles.held; at != roles.held + roles.held_count; ++at) {
      Complex<Real>& voltage = v[at->position];
      const Real error = (at->vm_set * at->vm_set - squared(voltage)) * at->pull * moved;
      voltage += {voltage.re * error, voltage.im * error};
    }
  }

  // Writes the voltages, and the residual as `mismatch` last found it.
  template <int kYLanes, int R>
  void save(const Tile<W>& tile, const Admittances<kYLanes>& y, const Roles<R>& roles) {
    const Indices position = problem_.network.plan.position;
    const Reader start_va(problem_.start_va, tile);
    Real lowest = std::numeric_limits<double>::infinity();
    for (Size k = 0; k < buses_; ++k) {
      const Real length = square_root(squared(v[k]));
      Real estimate = as<Real>(angle[k]);
      if constexpr (W == 1) {
        estimate = std::atan2(v[k].im, v[k].re);
      } else {
        estimate = wrap(estimate + power(v[k], from_polar(Real(1), estimate)).im / length);
      }
      scratch_[k] = {estimate, length};
      lowest = if_greater(length, 0.0, -larger(-length, -lowest), lowest);
    }
    for (const auto* at = roles.held; at != roles.held + roles.held_count; ++at) {
      Complex<Real>& polar = scratch_[at->position];
      const auto* free = roles.free + 2 * at->position;
      polar = {if_greater(as<Real>(free[0]), 0.0, polar.re, start_va[at->bus]),
               if_greater(as<Real>(free[1]), 0.0, polar.im, as<Real>(at->vm_set))};
    }
    const Writer va(problem_.va, tile), vm(problem_.vm, tile), residual(problem_.residual, tile);
    for (Size bus = 0; bus < buses_; ++bus) va.set(bus, scratch_[position[bus]].re);
    for (Size bus = 0; bus < buses_; ++bus) vm.set(bus, scratch_[position[bus]].im);
    Writer(problem_.lowest_vm, tile).set(0, lowest);

    for (Size k = 0; k < buses_; ++k) {
      const Real scale = -squared(v[k]);
      scratch_[k] = {as<Real>(step_[2 * k]) * scale, as<Real>(step_[2 * k + 1]) * scale};
    }
    for (const auto* at = roles.held; at != roles.held + roles.held_count; ++at) {
      scratch_[at->position] = balance(y, demand, v, at->position);
    }
    for (Size bus = 0; bus < buses_; ++bus) {
      residual.set(2 * bus, scratch_[position[bus]].re);
      residual.set(2 * bus + 1, scratch_[position[bus]].im);
    }
  }

 private:
  const Problem& problem_;
  Size buses_;

 public:
  Demand<W> demand;
  Complex<Real>* v;
  S* angle;  // the sum of the steps: near enough to find the exact angle without an arctangent

 private:
  S* step_;
  Complex<Real>* scratch_;
};

}  // namespace pfjax::PFJAX_ISA
