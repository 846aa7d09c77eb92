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
  Indices unit_bus;
  Batched<const double> generation, start_va, start_vm, vm_set;
  Batched<const bool> held;      // angle and magnitude, before any limit binds
  Batched<const double> limits;  // of the reactive power that holds a magnitude; or empty
  Size limited = limits.core[0];
  Batched<const int8_t> start_side;  // -1 at the lower limit, 1 at the upper
  Batched<const double> tolerance;
  Batched<const Index> max_steps;
  Batched<double> va, vm;
  Batched<double> supply_p, supply_q;  // the reaction at each unit's bus, if it holds anything
  Batched<int8_t> side;
  Batched<Index> steps;
  Batched<bool> converged;
  Batched<double> lowest_vm, losses, mismatch, worst_position;

  explicit Problem(Call& call)
      : network(call),
        unit_bus(call.indices("unit_bus", kAnySize, buses)),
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
        supply_p(call.output<double>("supply_p", {unit_bus.size})),
        supply_q(call.output<double>("supply_q", {unit_bus.size})),
        side(call.output<int8_t>("side", {limited})),
        steps(call.output<Index>("steps", {})),
        converged(call.output<bool>("converged", {})),
        lowest_vm(call.output<double>("lowest_vm", {})),
        losses(call.output<double>("losses", {})),
        mismatch(call.output<double>("mismatch", {})),
        worst_position(call.output<double>("worst_position", {})) {
    require(limited == 0 || limited == buses, "limits", "has the wrong size");
  }

  bool shares_jacobian() const {
    return network.shares_admittances() && start_va.shared() && start_vm.shared() &&
           vm_set.shared() && held.shared() && limits.shared() && start_side.shared() &&
           tolerance.shared();
  }

  // Whether the Jacobians can differ only where a branch, a bus's role or its start does.
  bool nearly_shares_jacobian() const {
    return network.admittance.shared() && network.shunt.shared() &&
           (!network.voltage_dependent || network.shares_loads());
  }
};

// Which unknowns are free, and what the others are held at.
template <int W, class S = Step<W>>
struct Roles {
  using Real = Lanes<double, W>;

  struct Held {
    Size bus, position;
    Real vm_set;
    Real pull;  // 1 / (2 vm_set²) where the magnitude is held, else 0
    Real side, lower, upper;
  };

  const Problem& problem;
  S* free;     // 1 or 0, for each angle and magnitude
  S* weight;   // makes a free mismatch 1 at its tolerance
  Held* held;  // the buses that hold something in any lane, or would but for a limit
  Size held_count = 0;

  Roles(const Problem& problem, Workspace& workspace)
      : problem(problem),
        free(workspace.take<S>(2 * problem.buses)),
        weight(workspace.take<S>(2 * problem.buses)),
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
      free[2 * k] = as<S>(1.0 - is_held[2 * bus]);
      free[2 * k + 1] = as<S>(1.0 - holds_vm);
    }
    // A tiny impedance makes the rounding error of a mismatch larger than the usual tolerance.
    constexpr double kRounding = 8 * std::numeric_limits<double>::epsilon();
    const Real tolerance = larger(Reader(problem.tolerance, tile)[0], kRounding);
    for (Size k = 0; k < problem.buses; ++k) {
      const auto size = magnitude(y.diagonal[k].re) + magnitude(y.diagonal[k].im);
      const auto scale = S(1) / as<S>(larger(tolerance, as<Real>(kRounding * size)));
      weight[2 * k] = free[2 * k] * scale;
      weight[2 * k + 1] = free[2 * k + 1] * scale;
    }
  }
};

template <int W>
class Iterate {
 public:
  using Real = Lanes<double, W>;
  using S = Step<W>;

  Demand<W> demand;
  Complex<Real>* v;
  S* angle;  // the sum of the steps: near enough to find the exact angle without an arctangent
  // About 1 / V². Scaled by it a balance is nearer to linear, so old factors serve for longer.
  S* scale;

  Iterate(const Problem& problem, Workspace& workspace)
      : demand(problem.network, workspace),
        v(workspace.take<Complex<Real>>(problem.buses)),
        angle(workspace.take<S>(problem.buses)),
        scale(workspace.take<S>(problem.buses)),
        problem_(problem),
        buses_(problem.buses),
        step_(workspace.take<S>(2 * buses_)) {}

  template <class R>
  void start_at(const Reader<double, W>& va, const Reader<double, W>& vm, const R& roles) {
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
      scale[k] = S(1) / larger(as<S>(length * length), S(1e-6f));
    }
  }

  template <class R>
  void load_demand(const Tile<W>& tile, const R& roles) {
    demand.load(tile, problem_.generation);
    if (!problem_.limited) return;
    for (const auto* at = roles.held; at != roles.held + roles.held_count; ++at) {
      const auto pinned = if_greater(at->side, 0.0, at->upper, at->lower);
      demand.constant[at->position].im -= if_greater(magnitude(at->side), 0.0, pinned, 0.0);
    }
  }

  // Prepares the next step. Returns the largest mismatch over its tolerance, or NaN.
  template <int kYLanes, class R>
  S mismatch(const Admittances<kYLanes>& admittances, const R& roles) {
    const Admittances<kYLanes> y = admittances;
    const Demand<W> drawn = demand;
    return prepare_step(roles,
                        [&, v = v](Size k) PFJAX_INLINE_LAMBDA { return balance(y, drawn, v, k); });
  }

  // The same at a start that all lanes take, from which the network draws `sent`.
  template <class R>
  S mismatch_at(const Iterate<1>& start, const Complex<double>* sent, const R& roles) {
    const Demand<W> drawn = demand;
    return prepare_step(roles, [&](Size k) PFJAX_INLINE_LAMBDA {
      v[k] = {start.v[k].re, start.v[k].im};
      angle[k] = as<S>(start.angle[k]);
      scale[k] = as<S>(start.scale[k]);
      Complex<Real> leaving = drawn.at(k, v[k]);
      leaving += {sent[k].re, sent[k].im};
      return leaving;
    });
  }

  template <int kYLanes, class R>
  void assemble(const Admittances<kYLanes>& y, const R& roles, const Ldu<S, 2>& jacobian) const {
    jacobian.clear();
    for (Size k = 0; k < buses_; ++k) assemble_row(y, demand, v, roles.free, k, scale[k], jacobian);
  }

  // Takes the prepared step in the lanes where `active` is 1. The others stay as they are.
  template <class Factors, class R>
  void step(const Factors& factors, const R& roles, S active, bool first) {
    factors.solve(step_);
    first ? move<true>(roles, active) : move<false>(roles, active);
    // A rounded rotation is not quite of unit length.
    const Real moved = as<Real>(active);
    for (const auto* at = roles.held; at != roles.held + roles.held_count; ++at) {
      Complex<Real>& voltage = v[at->position];
      const Real error = (at->vm_set * at->vm_set - squared(voltage)) * (at->pull * moved);
      voltage = {voltage.re + voltage.re * error, voltage.im + voltage.im * error};
    }
  }

  // Writes the results as of the last `mismatch`. The iterate cannot go on after this.
  template <int kYLanes, class R>
  void save(const Tile<W>& tile, const Admittances<kYLanes>& y, const R& roles) {
    save_powers(tile, y, roles);
    const Reader start_va(problem_.start_va, tile);
    Real lowest = std::numeric_limits<double>::infinity();
    Complex<Real>* polar = v;
    for (Size k = 0; k < buses_; ++k) {
      const Real length = square_root(squared(v[k]));
      Real estimate = as<Real>(angle[k]);
      if constexpr (W == 1) {
        estimate = std::atan2(v[k].im, v[k].re);
      } else {
        const Real error = power(v[k], from_polar(Real(1), estimate)).im / length;
        estimate = wrap(estimate + error + error * error * error * (1.0 / 6));
      }
      polar[k] = {estimate, length};
      lowest = if_greater(length, 0.0, if_greater(lowest, length, length, lowest), lowest);
    }
    for (const auto* at = roles.held; at != roles.held + roles.held_count; ++at) {
      const Size k = at->position;
      polar[k] = {if_greater(as<Real>(roles.free[2 * k]), 0.0, polar[k].re, start_va[at->bus]),
                  if_greater(as<Real>(roles.free[2 * k + 1]), 0.0, polar[k].im, at->vm_set)};
    }
    const Indices position = problem_.network.plan.position;
    Writer(problem_.va, tile).fill(buses_, [=](Size bus) { return polar[position[bus]].re; });
    Writer(problem_.vm, tile).fill(buses_, [=](Size bus) { return polar[position[bus]].im; });
    Writer(problem_.lowest_vm, tile).set(0, lowest);
  }

 private:
  template <class R, class Residual>
  PFJAX_INLINE S prepare_step(const R& roles, Residual residual_at) {
    const auto* weight = roles.weight;
    const S* row_scale = scale;
    S *step = step_, worst = 0;
    for (Size k = 0, end = buses_; k < end; ++k) {
      const Complex<Real> residual = residual_at(k);
      const S p = as<S>(residual.re), q = as<S>(residual.im);
      worst = worse(worse(magnitude(p * weight[2 * k]), magnitude(q * weight[2 * k + 1])), worst);
      step[2 * k] = p * row_scale[k];
      step[2 * k + 1] = q * row_scale[k];
    }
    return worst;
  }

  template <bool kLarge, class R>
  void move(const R& roles, S active) {
    const auto* free = roles.free;
    S *turned = angle, *row_scale = scale;
    Complex<Real>* voltage = v;
    const S* step = step_;
    for (Size k = 0, end = buses_; k < end; ++k, step += 2) {
      const S turn = if_greater(active, S(0), -step[0] * free[2 * k], S(0));
      const S stretch = if_greater(active, S(0), -step[1] * free[2 * k + 1], S(0));
      const Complex<S> rotation = kLarge ? rotation_less_one(turn) : small_rotation_less_one(turn);
      const S growth = stretch + S(1);
      const Complex<Real> change{as<Real>(growth * rotation.re + stretch),
                                 as<Real>(growth * rotation.im)};
      const Complex<Real> before = voltage[k];
      add_product(voltage[k], change, before);
      turned[k] += turn;
      row_scale[k] = row_scale[k] / (growth * growth);
    }
  }

  template <int kYLanes, class R>
  void save_powers(const Tile<W>& tile, const Admittances<kYLanes>& y, const R& roles) {
    const Indices position = problem_.network.plan.position;
    S largest = 0, worst = 0, imbalance = 0, place = 0;
    Real losses = 0;
    for (Size k = 0; k < buses_; ++k, place += S(1)) {
      const S unscale = S(1) / scale[k];
      const S p = step_[2 * k] * roles.free[2 * k] * unscale;
      const S size =
          worse(magnitude(p), magnitude(step_[2 * k + 1] * roles.free[2 * k + 1] * unscale));
      worst = if_greater(size, largest, place, worst);
      largest = worse(size, largest);
      imbalance += p;
      losses -= demand.at(k, v[k]).re;
    }
    const Reader shunt(problem_.network.shunt, tile);
    for (Size bus = 0; bus < buses_; ++bus) {
      if (shunt.shared && shunt.row[0][2 * bus] == 0) continue;
      losses -= shunt[2 * bus] * squared(v[position[bus]]);
    }
    for (const auto* at = roles.held; at != roles.held + roles.held_count; ++at) {
      const Size k = at->position;
      const Complex<Real> reaction = balance(y, demand, v, k);
      losses += if_greater(as<Real>(roles.free[2 * k]), 0.0, 0.0, reaction.re);
      demand.constant[k] = reaction;  // only these entries are read again
    }
    const Indices bus = problem_.unit_bus;
    const Complex<Real>* supply = demand.constant;
    Writer(problem_.supply_p, tile).fill(bus.size, [=](Size i) {
      return supply[position[bus[i]]].re;
    });
    Writer(problem_.supply_q, tile).fill(bus.size, [=](Size i) {
      return supply[position[bus[i]]].im;
    });
    Writer(problem_.losses, tile).set(0, losses + as<Real>(imbalance));
    Writer(problem_.mismatch, tile).set(0, as<Real>(largest));
    Writer(problem_.worst_position, tile).set(0, as<Real>(worst));
  }

  const Problem& problem_;
  Size buses_;
  S* step_;
};

}  // namespace pfjax::PFJAX_ISA
