// The power balance of a plain grid and its Jacobian, on lanes and in the order of elimination.
// This only accelerates pfjax/network/element_powers.py, which defines the equations.
#pragma once

#include "ldu.h"
#include "phasor.h"
#include "workers.h"

namespace pfjax::PFJAX_ISA {

// The arrays that describe the network. Bus arrays come in the user's order.
struct Network {
  Elimination plan;
  Size buses;
  Indices row_start, column, slot;  // the entries of Y off its diagonal
  Indices from, to, from_entry, to_entry, load_bus;
  Size branches, loads;
  Batched<const double> admittance;  // g and b of y_ff, y_ft, y_tf and y_tt
  Batched<const bool> closed;
  Batched<const double> shunt, load_p, load_q;
  Batched<const double> load_share;  // of p and q: constant, times V and times V²

  explicit Network(Call& call)
      : plan(call),
        buses(plan.nodes),
        row_start(call.offsets("row_start", buses)),
        column(call.indices("column", row_start[buses], buses)),
        slot(call.indices("slot", column.size, plan.slots())),
        from(call.indices("from", kAnySize, buses)),
        to(call.indices("to", from.size, buses)),
        from_entry(call.indices("from_entry", from.size, column.size)),
        to_entry(call.indices("to_entry", from.size, column.size)),
        load_bus(call.indices("load_bus", kAnySize, buses)),
        branches(from.size),
        loads(load_bus.size),
        admittance(call.input<double>("admittance", {8, branches})),
        closed(call.input<bool>("closed", {branches})),
        shunt(call.input<double>("shunt", {buses, 2})),
        load_p(call.input<double>("load_p", {loads})),
        load_q(call.input<double>("load_q", {loads})),
        load_share(call.input<double>("load_share", {3, loads, 2})),
        voltage_dependent(find_voltage_dependence()) {}

  bool shares_admittances() const {
    return admittance.shared() && closed.shared() && shunt.shared();
  }

  bool shares_loads() const { return load_p.shared() && load_q.shared() && load_share.shared(); }

  bool voltage_dependent;

 private:
  bool find_voltage_dependence() const {
    if (!load_share.shared()) return true;
    return std::any_of(load_share.data + 2 * loads, load_share.data + 6 * loads,
                       [](double share) { return share != 0; });
  }
};

template <class S>
Ldu<S, 2> take_factors(const Elimination& plan, Workspace& workspace) {
  return {plan, workspace.take<S>(4 * plan.slots())};
}

template <int W>
struct Admittances {
  using Real = Lanes<double, W>;

  const Network& network;
  Indices row_start = network.row_start, column = network.column;
  Complex<Real>*diagonal, *off_diagonal;
  // Where a batch only switches branches, most rows are those of one member's Y, the `base`.
  // They are then neither loaded again nor, in the hot loop, read in lanes.
  const Admittances<1>* base = nullptr;
  bool* differs;  // for each row, from the base

  Admittances(const Network& network, Workspace& workspace)
      : network(network),
        diagonal(workspace.take<Complex<Real>>(network.buses)),
        off_diagonal(workspace.take<Complex<Real>>(network.column.size)),
        differs(workspace.take<bool>(network.buses)),
        stale_(workspace.take<bool>(network.buses)) {
    std::fill_n(differs, network.buses, true);
  }

  void load(const Tile<W>& tile) const {
    const Reader shunt(network.shunt, tile), admittance(network.admittance, tile);
    const Reader closed(network.closed, tile);
    std::copy_n(differs, network.buses, stale_);
    if (base) find_switched_rows(closed);
    for (Size bus = 0; bus < network.buses; ++bus) {
      const Size k = network.plan.position[bus];
      if (!stale_[k]) continue;
      diagonal[k] = {shunt[2 * bus], shunt[2 * bus + 1]};
      for (Size a = row_start[k]; a < row_start[k + 1]; ++a) off_diagonal[a] = {0.0, 0.0};
    }
    const Size count = network.branches;
    for (Size branch = 0; branch < count; ++branch) {
      const Size from = network.from[branch], to = network.to[branch];
      if (!stale_[from] && !stale_[to]) continue;
      const Real is_closed = closed[branch];
      const auto entry = [&](int k) -> Complex<Real> {
        return {if_greater(is_closed, 0.0, admittance[2 * k * count + branch], 0.0),
                if_greater(is_closed, 0.0, admittance[(2 * k + 1) * count + branch], 0.0)};
      };
      if (stale_[from]) {
        diagonal[from] += entry(0);
        off_diagonal[network.from_entry[branch]] += entry(1);
      }
      if (stale_[to]) {
        off_diagonal[network.to_entry[branch]] += entry(2);
        diagonal[to] += entry(3);
      }
    }
  }

 private:
  void find_switched_rows(const Reader<bool, W>& closed) const {
    constexpr Size kRun = 64;
    const bool* usual = network.closed[0];
    std::fill_n(differs, network.buses, false);
    for (const bool* own : closed.row) {
      for (Size first = 0; first < network.branches; first += kRun) {
        const Size end = std::min(first + kRun, network.branches);
        if (std::memcmp(own + first, usual + first, end - first) == 0) continue;
        for (Size branch = first; branch < end; ++branch) {
          if (own[branch] == usual[branch]) continue;
          for (const Size k : {network.from[branch], network.to[branch]}) {
            differs[k] = stale_[k] = true;
          }
        }
      }
    }
  }

  bool* stale_;
};

// The power drawn at each bus: constant + current V + impedance V².
template <int W>
struct Demand {
  using Real = Lanes<double, W>;

  const Network& network;
  Complex<Real>*constant, *current, *impedance;
  bool voltage_dependent = network.voltage_dependent;

  Demand(const Network& network, Workspace& workspace)
      : network(network),
        constant(workspace.take<Complex<Real>>(network.buses)),
        current(workspace.take<Complex<Real>>(network.voltage_dependent * network.buses)),
        impedance(workspace.take<Complex<Real>>(network.voltage_dependent * network.buses)) {}

  void load(const Tile<W>& tile, const Batched<const double>& generation) const {
    const Reader given(generation, tile);
    for (Size bus = 0; bus < network.buses; ++bus) {
      constant[network.plan.position[bus]] = {-given[2 * bus], -given[2 * bus + 1]};
    }
    add_loads(tile, 0, constant);
    load_voltage_dependence(tile);
  }

  void load_voltage_dependence(const Tile<W>& tile) const {
    if (!voltage_dependent) return;
    std::fill_n(current, network.buses, Complex<Real>{0.0, 0.0});
    std::fill_n(impedance, network.buses, Complex<Real>{0.0, 0.0});
    add_loads(tile, 1, current);
    add_loads(tile, 2, impedance);
  }

  PFJAX_INLINE Complex<Real> at(Size bus, const Complex<Real>& v) const {
    if (!voltage_dependent) return constant[bus];
    const Real vm = square_root(squared(v));
    return {constant[bus].re + vm * (current[bus].re + vm * impedance[bus].re),
            constant[bus].im + vm * (current[bus].im + vm * impedance[bus].im)};
  }

  // V times the derivative by V.
  PFJAX_INLINE Complex<Real> slope(Size bus, const Complex<Real>& v) const {
    if (!voltage_dependent) return {0.0, 0.0};
    const Real vm = square_root(squared(v));
    return {vm * (current[bus].re + 2.0 * vm * impedance[bus].re),
            vm * (current[bus].im + 2.0 * vm * impedance[bus].im)};
  }

 private:
  void add_loads(const Tile<W>& tile, int part, Complex<Real>* sum) const {
    const Reader p(network.load_p, tile), q(network.load_q, tile), share(network.load_share, tile);
    for (Size load = 0; load < network.loads; ++load) {
      const Size index = 2 * (part * network.loads + load);
      sum[network.load_bus[load]] += {p[load] * share[index], q[load] * share[index + 1]};
    }
  }
};

// The current that a bus sends into the network and its shunt.
template <int kYLanes, class Real>
PFJAX_INLINE Complex<Real> current(const Admittances<kYLanes>& y, const Complex<Real>* v,
                                   Size bus) {
  if constexpr (kYLanes > 1) {
    if (!y.differs[bus]) return current(*y.base, v, bus);
  }
  auto sum = product(y.diagonal[bus], v[bus]);
  for (Size k = y.row_start[bus], end = y.row_start[bus + 1]; k < end; ++k) {
    add_product(sum, y.off_diagonal[k], v[y.column[k]]);
  }
  return sum;
}

// The power that leaves a bus, less its generation.
template <int kYLanes, int W>
PFJAX_INLINE Complex<Lanes<double, W>> balance(const Admittances<kYLanes>& y,
                                               const Demand<W>& demand,
                                               const Complex<Lanes<double, W>>* v, Size bus) {
  const auto sent = current(y, v, bus);
  auto leaving = demand.at(bus, v[bus]);
  add_product(leaving, Complex<Lanes<double, W>>{sent.re, -sent.im}, v[bus]);
  return leaving;
}

// Writes one bus's row of the balance's derivatives by angle and by relative magnitude, times
// `scale`, and each column times its entry of `column_scale`. A column whose scale is 0 stands
// for the power that holds its unknown fixed, and has only -1 on the diagonal.
template <int kYLanes, int W, class S, class Scale>
PFJAX_INLINE void assemble_row(const Admittances<kYLanes>& y, const Demand<W>& demand,
                               const Complex<Lanes<double, W>>* v, const Scale* column_scale,
                               Size bus, S scale, const Ldu<S, 2>& jacobian) {
  using Real = Lanes<double, W>;
  const auto write = [&](S* block, Size other, Complex<Real> by_angle,
                         Complex<Real> by_vm) PFJAX_INLINE_LAMBDA {
    const S first = scale * column_scale[2 * other], second = scale * column_scale[2 * other + 1];
    block[0] = as<S>(by_angle.re) * first;
    block[1] = as<S>(by_vm.re) * second;
    block[2] = as<S>(by_angle.im) * first;
    block[3] = as<S>(by_vm.im) * second;
  };
  Complex<Real> others{0.0, 0.0};
  for (Size k = y.row_start[bus], end = y.row_start[bus + 1]; k < end; ++k) {
    const Size other = y.column[k];
    const Complex<Real> term = power(v[bus], product(y.off_diagonal[k], v[other]));
    write(jacobian.slot(y.network.slot[k]), other, {term.im, -term.re}, term);
    others += term;
  }
  const Complex<Real> own = power(v[bus], product(y.diagonal[bus], v[bus]));
  Complex<Real> by_vm = demand.slope(bus, v[bus]);
  by_vm += {others.re + 2.0 * own.re, others.im + 2.0 * own.im};
  S* block = jacobian.slot(bus);
  write(block, bus, {-others.im, others.re}, by_vm);
  block[0] = if_greater(S(column_scale[2 * bus]), S(0), block[0], S(-1));
  block[3] = if_greater(S(column_scale[2 * bus + 1]), S(0), block[3], S(-1));
}

}  // namespace pfjax::PFJAX_ISA
