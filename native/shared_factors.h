// Factors of the Jacobian at the first member's start, for the other members to borrow.
#pragma once

#include <vector>

#include "iterate.h"

namespace pfjax::PFJAX_ISA {

struct SharedFactors {
  Admittances<1> y;
  Roles<1, float> roles;
  Iterate<1> start;
  Complex<double>* sent;  // the power into the network at the start
  Ldu<double, 2> jacobian, exact;
  Ldu<float, 2> factors;

  SharedFactors(const Problem& problem, Workspace& workspace)
      : y(problem.network, workspace),
        roles(problem, workspace),
        start(problem, workspace),
        sent(workspace.take<Complex<double>>(problem.buses)),
        jacobian(take_factors<double>(problem.network.plan, workspace)),
        exact(take_factors<double>(problem.network.plan, workspace)),
        factors(take_factors<float>(problem.network.plan, workspace)),
        size_(4 * problem.network.plan.slots()) {
    const auto tile = Tile<1>::consecutive(0, 1);
    y.load(tile);
    roles.load(tile, Reader(problem.start_side, tile), y);
    start.start_at(Reader(problem.start_va, tile), Reader(problem.start_vm, tile), roles);
    start.demand.voltage_dependent &= problem.network.shares_loads();
    start.demand.load_voltage_dependence(tile);
    for (Size k = 0; k < problem.buses; ++k) sent[k] = power(start.v[k], current(y, start.v, k));
    start.assemble(y, roles, jacobian);
    std::copy_n(jacobian.slot(0), size_, exact.slot(0));
    exact.factor();
    std::copy_n(exact.slot(0), size_, factors.slot(0));
  }

  bool finite() const {
    return std::all_of(factors.slot(0), factors.slot(0) + size_,
                       [](float entry) { return std::isfinite(entry); });
  }

 private:
  Size size_;
};

// A tile's own factors. An outage changes only the columns on the paths from its buses to the
// root of the elimination tree, so only those are factored in lanes and the rest are borrowed.
template <int W>
class TileFactors {
 public:
  using S = Step<W>;

  // `shared` may be null. `scratch` is used only within `refactor`.
  TileFactors(const Elimination& plan, const SharedFactors* shared, Ldu<double, 2> scratch,
              Workspace& workspace)
      : plan_(plan),
        shared_(shared),
        scratch_(scratch),
        lanes_(take_factors<S>(plan, workspace)),
        is_own_(workspace.take<bool>(plan.nodes)) {}

  template <int kYLanes>
  void refactor(const Admittances<kYLanes>& y, const Roles<W>& roles, const Iterate<W>& at) {
    borrows_ = shared_ && choose_columns(y, roles, at);
    if (!borrows_) {
      at.assemble(y, roles, lanes_);
      return lanes_.factor();
    }
    for_own_entries([&](Size i) {
      lanes_.slot(0)[i] = S(0);
      scratch_.slot(0)[i] = shared_->exact.slot(0)[i];
    });
    for (auto own = own_.rbegin(); own != own_.rend(); ++own) {
      const Size k = own->column;
      scratch_.restore(k, own->target);
      assemble_row(y, at.demand, at.v, roles.free, k, at.scale[k], lanes_);
    }
    // What the borrowed columns have added to these.
    for_own_entries([&](Size i) {
      lanes_.slot(0)[i] += S(scratch_.slot(0)[i] - shared_->jacobian.slot(0)[i]);
    });
    for (const Column& own : own_) lanes_.eliminate(own.column, own.target);
  }

  void solve(S* x) const {
    if (!borrows_) return lanes_.solve(x);
    const Ldu<float, 2> borrowed = shared_->factors;
    const Ldu<S, 2> lanes = lanes_;
    const bool* is_own = is_own_;
    const Size nodes = plan_.nodes;
    for (Size k = 0; k < nodes; ++k) {
      is_own[k] ? lanes.template forward<false>(k, x) : borrowed.forward<false>(k, x);
    }
    for (Size k = nodes; k-- > 0;) {
      is_own[k] ? lanes.template backward<false>(k, x) : borrowed.backward<false>(k, x);
    }
  }

 private:
  struct Column {
    Size column;
    const Index* target;
  };

  // Returns false if too few columns could be borrowed.
  template <int kYLanes>
  bool choose_columns(const Admittances<kYLanes>& y, const Roles<W>& roles, const Iterate<W>& at) {
    std::fill_n(is_own_, plan_.nodes, false);
    Size changed = 0;
    for (Size k = 0; k < plan_.nodes; ++k) {
      const Complex<double> v = shared_->start.v[k];
      const float* free = shared_->roles.free + 2 * k;
      const S distance = as<S>(magnitude(at.v[k].re - v.re) + magnitude(at.v[k].im - v.im)) +
                         magnitude(roles.free[2 * k] - free[0]) +
                         magnitude(roles.free[2 * k + 1] - free[1]);
      const bool switched = kYLanes > 1 && y.differs[k];
      if (!switched && !any(if_greater(S(1e-9f), distance, S(0), S(1)))) continue;
      if (4 * ++changed > plan_.nodes) return false;
      is_own_[k] = true;
      for (Size a = y.row_start[k]; a < y.row_start[k + 1]; ++a) is_own_[y.column[a]] = true;
    }
    own_.clear();
    const Index* target = plan_.target.data;
    for (Size k = 0; k < plan_.nodes; target += plan_.pairs_in(k++)) {
      if (!is_own_[k]) continue;
      own_.push_back({k, target});
      const Size first = plan_.column_start[k];
      if (first < plan_.column_start[k + 1]) is_own_[plan_.row[first]] = true;
    }
    return 3 * Size(own_.size()) < plan_.nodes;
  }

  template <class Visit>
  void for_own_entries(Visit visit) const {
    for (const Column& own : own_) {
      lanes_.for_slots_of(own.column, [&](Size slot) {
        for (int i = 0; i < 4; ++i) visit(4 * slot + i);
      });
    }
  }

  const Elimination& plan_;
  const SharedFactors* shared_;
  Ldu<double, 2> scratch_;
  Ldu<S, 2> lanes_;
  bool* is_own_;
  std::vector<Column> own_;
  bool borrows_ = false;
};

}  // namespace pfjax::PFJAX_ISA
