// The fused AC power flow. A member of a batch goes down three tiers until it converges:
//
// 1. chord steps with factors that the whole batch shares;
// 2. rounds of one factorisation of its own, partly borrowed, then chord steps with that;
// 3. plain Newton from the start, alone and in double precision, as a single solve does. If its
//    reactive limits leave no solution, it backs off and meets them again, cautiously.
//
// No decision about a member depends on the others, so neither does its result, beyond rounding.
#include <optional>
#include <utility>
#include <vector>

#include "kernels.h"
#include "shared_factors.h"

namespace pfjax::PFJAX_ISA {
namespace {

// Sixteen floats fill the widest register, but sixteen networks would overflow the cache.
constexpr int kOwnNetworkLanes = 8;
constexpr int kSharedNetworkLanes = kRegisterBytes == 64 ? 16 : 8;
constexpr Size kSmallestBatch = 3;
constexpr double kDiverged = 1e10;       // pu of mismatch
constexpr int kStepsOfARefactoring = 8;  // what a new round costs, with the steps it then needs
constexpr double kNearEnoughForLimits = 1e-2;  // pu of mismatch

constexpr double kLowestPlausibleVm = 0.5;

// These five match pfjax/network/reactive_limits.py, which explains a cautious search.
constexpr double kLimitMargin = 1e-9;
constexpr int kRoundsWithRelease = 20, kCautiousRoundsWithRelease = 40;
constexpr int kGradualRounds = 12;
constexpr int kMostRounds = 50;

struct Member {
  Size index;
  bool resumed = false;  // its state is in the outputs
  int steps = 0;         // since its limits last switched
  int total_steps = 0;
  int limit_rounds = 0;
  bool cautious = false;
  int setbacks = 0;
  double last_round = std::numeric_limits<double>::infinity();  // the mismatch it began with
};

enum class Verdict { kGoOn, kConverged, kNewRound, kFailed };

template <int W>
struct Group {
  Member member[W];
  Tile<W> tile;

  Group(const Member* first, int count) {
    tile.count = count;
    for (int i = 0; i < W; ++i) {
      member[i] = first[std::min(i, count - 1)];
      tile.member[i] = member[i].index;
    }
  }

  template <class T>
  Reader<T, W> state(const Batched<const T>& start, const Batched<T>& saved) const {
    Reader<T, W> reader(start, tile);
    for (int i = 0; i < W; ++i) {
      if (!member[i].resumed) continue;
      reader.row[i] = saved[member[i].index];
      reader.shared = false;
    }
    return reader;
  }
};

template <int kYLanes>
class Worker {
 public:
  Worker(const Problem& problem, Workspace& workspace)
      : problem_(problem),
        plan_(problem.network.plan),
        workspace_(workspace),
        single_y_(problem.network, workspace),
        single_roles_(problem, workspace),
        single_(problem, workspace),
        single_factors_(take_factors<double>(plan_, workspace)),
        best_(workspace.take<Complex<double>>(problem.buses)) {}

  void solve_alone(Size index) {
    Member member{index};
    bool converged = settle(member);
    if (needs_caution(member, converged)) {
      member = {index, false, 0, member.total_steps, 0, true};
      converged = settle(member);
    }
    finish(member, converged);
  }

  void solve_tiles(Tasks& tasks, Size members) {
    Iterate<W> iterate(problem_, workspace_);
    const bool alike = problem_.shares_jacobian();
    if (alike || problem_.nearly_shares_jacobian()) shared_.emplace(problem_, workspace_);
    for (Size task; tasks.next(task);) {
      Member fresh[W];
      const int count = std::min<Size>(W, members - task * W);
      for (int i = 0; i < count; ++i) fresh[i] = {task * W + i};
      Group<W> group(fresh, count);
      if (alike) {
        start_sides(group);
        iterate.load_demand(group.tile, shared_->roles);
        const auto first = iterate.mismatch_at(shared_->start, shared_->sent, shared_->roles);
        chord(group, iterate, first, shared_->y, shared_->roles, shared_->factors, [] {});
      } else {
        own_round(group, iterate);
      }
      while (waiting_.size() >= W) resume(iterate);
    }
    while (!waiting_.empty()) resume(iterate);
  }

 private:
  static constexpr int W = kYLanes == 1 ? kSharedNetworkLanes : kYLanes;

  struct Own {
    Admittances<kYLanes> y;
    Roles<W> roles;
    TileFactors<W> factors;

    Own(const Problem& problem, const SharedFactors* shared, Ldu<double, 2> scratch,
        Workspace& workspace)
        : y(problem.network, workspace),
          roles(problem, workspace),
          factors(problem.network.plan, shared, scratch, workspace) {
      if constexpr (kYLanes == 1) {
        y.load(Tile<1>::consecutive(0, 1));
      } else if (shared) {
        y.base = &shared->y;
      }
    }
  };

  bool settle(Member& member) {
    Verdict verdict = Verdict::kNewRound;
    while (verdict == Verdict::kNewRound) verdict = newton(member);
    return verdict == Verdict::kConverged;
  }

  bool needs_caution(const Member& member, bool converged) const {
    if (!problem_.limited) return false;
    if (converged && *problem_.lowest_vm[member.index] >= kLowestPlausibleVm) return false;
    const int8_t* side = problem_.side[member.index];
    return std::any_of(side, side + problem_.buses, [](int8_t each) { return each != 0; });
  }

  template <int L>
  void start_sides(const Group<L>& group) const {
    for (int i = 0; problem_.limited && i < group.tile.count; ++i) {
      const Member& member = group.member[i];
      if (member.resumed) continue;
      std::copy_n(problem_.start_side[member.index], problem_.buses, problem_.side[member.index]);
      if (member.cautious) std::fill_n(problem_.side[member.index], problem_.buses, 0);
    }
  }

  template <int L, int kLanesOfY>
  void load(const Group<L>& group, const Admittances<kLanesOfY>& y, Roles<L>& roles,
            Iterate<L>& iterate) const {
    start_sides(group);
    roles.load(group.tile, Reader(problem_.side, group.tile), y);
    iterate.start_at(group.state(problem_.start_va, problem_.va),
                     group.state(problem_.start_vm, problem_.vm), roles);
    iterate.load_demand(group.tile, roles);
  }

  void resume(Iterate<W>& iterate) {
    const int count = std::min<Size>(W, waiting_.size());
    Group<W> group(waiting_.data(), count);
    waiting_.erase(waiting_.begin(), waiting_.begin() + count);
    own_round(group, iterate);
  }

  void own_round(Group<W>& group, Iterate<W>& iterate) {
    if (!own_) {
      const bool borrows = problem_.nearly_shares_jacobian() && shared_->finite();
      own_.emplace(problem_, borrows ? &*shared_ : nullptr, single_factors_, workspace_);
    }
    if constexpr (kYLanes == W) own_->y.load(group.tile);
    load(group, own_->y, own_->roles, iterate);
    const auto first = iterate.mismatch(own_->y, own_->roles);
    chord(group, iterate, first, own_->y, own_->roles, own_->factors,
          [&] { own_->factors.refactor(own_->y, own_->roles, iterate); });
  }

  // Steps with one set of factors until each member has converged or needs new ones.
  template <class Y, class R, class Factors, class Prepare>
  void chord(Group<W>& group, Iterate<W>& iterate, Step<W> worst, const Y& y, const R& roles,
             const Factors& factors, Prepare prepare_factors) {
    const int count = group.tile.count;
    Verdict verdict[W] = {};
    Step<W> before = 0;
    for (int step = 0;; ++step) {
      double margin[W];
      for (int i = 0; i < W; ++i) {
        margin[i] = kNoCheck;
        if (i >= count || verdict[i] != Verdict::kGoOn) continue;
        Member& member = group.member[i];
        verdict[i] = judge(member, step, lane(worst, i), lane(before, i));
        if (!problem_.limited) continue;
        const double mismatch = lane(worst, i) * *problem_.tolerance[member.index];
        if (step > 0 && mismatch < kNearEnoughForLimits) margin[i] = kLimitMargin + mismatch;
        if (verdict[i] == Verdict::kConverged) margin[i] = kLimitMargin;
      }
      switch_limits(group, iterate, y, roles, margin, verdict);
      if (std::count(verdict, verdict + count, Verdict::kGoOn) == 0) break;
      if (step == 0) prepare_factors();
      const auto active = from_lanes<Step<W>>(
          [&](int i) { return float(verdict[std::min(i, count - 1)] == Verdict::kGoOn); });
      iterate.step(factors, roles, active, step == 0);
      for (int i = 0; i < count; ++i) count_step(group.member[i], verdict[i] == Verdict::kGoOn);
      before = std::exchange(worst, iterate.mismatch(y, roles));
    }
    iterate.save(group.tile, y, roles);
    for (int i = 0; i < count; ++i) {
      Member& member = group.member[i];
      member.resumed = true;
      if (verdict[i] == Verdict::kConverged && needs_caution(member, true)) {
        verdict[i] = Verdict::kFailed;
      }
      if (verdict[i] == Verdict::kConverged) finish(member, true);
      if (verdict[i] == Verdict::kNewRound) waiting_.push_back(member);
      if (verdict[i] == Verdict::kFailed) solve_alone(member.index);
    }
  }

  static void count_step(Member& member, bool taken) {
    member.steps += taken;
    member.total_steps += taken;
  }

  bool hopeless(const Member& member, double worst) const {
    const double tolerance = std::max(*problem_.tolerance[member.index], 1e-16);
    return !(worst * tolerance < kDiverged) || member.steps >= *problem_.max_steps[member.index];
  }

  Verdict judge(Member& member, int step, double worst, double before) const {
    if (worst <= 1) return Verdict::kConverged;
    if (hopeless(member, worst)) return Verdict::kFailed;
    if (step == 0) {
      member.setbacks += worst > member.last_round;
      member.last_round = worst;
      return member.setbacks > 2 ? Verdict::kFailed : Verdict::kGoOn;
    }
    // The first step's ratio says little: it trades one kind of error for another.
    const double ratio = worst / before;
    double expected = worst;
    for (int i = 0; i < kStepsOfARefactoring; ++i) expected *= ratio;
    return (step == 1 ? ratio > 0.5 : expected > 1) ? Verdict::kNewRound : Verdict::kGoOn;
  }

  // Pins each bus whose reactive power is beyond a limit by more than its lane's margin, and
  // releases each whose voltage has crossed the set point.
  template <int L, class Y, class R>
  void switch_limits(Group<L>& group, const Iterate<L>& iterate, const Y& y, const R& roles,
                     const double* margin, Verdict* verdict) const {
    if (!problem_.limited || *std::min_element(margin, margin + L) == kNoCheck) return;
    using Real = Lanes<double, L>;
    const auto reactive_power = [&](Size k) { return balance(y, iterate.demand, iterate.v, k).im; };
    const Member& first = group.member[0];  // a cautious member is alone
    double worst = 0;
    for (const auto* at = roles.held; first.cautious && at != roles.held + roles.held_count; ++at) {
      const Real above = reactive_power(at->position) - at->upper;
      if (lane(at->side, 0) == 0) worst = std::max(worst, lane(above, 0));
    }
    const bool upper_first = worst > kLimitMargin;
    const double least = upper_first && first.limit_rounds < kGradualRounds ? worst / 2 : 0;
    const Real upper_margin = from_lanes<Real>([&](int i) { return std::max(margin[i], least); });
    const Real lower_margin =
        from_lanes<Real>([&](int i) { return upper_first ? kNoCheck : margin[i]; });
    const int releasing = first.cautious ? kCautiousRoundsWithRelease : kRoundsWithRelease;
    const Real release_margin = from_lanes<Real>([&](int i) {
      const bool may_release = group.member[i].limit_rounds < releasing;
      return may_release && margin[i] != kNoCheck ? kLimitMargin + 1e-3 * margin[i] : kNoCheck;
    });
    const bool frees_lower = upper_first && first.limit_rounds < releasing;
    bool switched[L] = {};
    for (const auto* at = roles.held; at != roles.held + roles.held_count; ++at) {
      const Real side = at->side, q = reactive_power(at->position);
      const Real excess = side * (square_root(squared(iterate.v[at->position])) - at->vm_set);
      const Real pinned = if_greater(q - at->upper, upper_margin, 1.0,
                                     if_greater(at->lower - q, lower_margin, -1.0, 0.0));
      const Real kept = frees_lower ? if_greater(side, 0.0, side, 0.0) : side;
      const Real released = if_greater(excess, release_margin, 0.0, kept);
      const Real next = if_greater(magnitude(side), 0.0, released, pinned);
      for (int i = 0; i < group.tile.count; ++i) {
        if (lane(next, i) == lane(side, i)) continue;
        problem_.side[group.member[i].index][at->bus] = static_cast<int8_t>(lane(next, i));
        switched[i] = true;
      }
    }
    for (int i = 0; i < L; ++i) {
      if (!switched[i]) continue;
      Member& member = group.member[i];
      member = {member.index, member.resumed, 0, member.total_steps, member.limit_rounds + 1,
                member.cautious};
      verdict[i] = member.limit_rounds > kMostRounds ? Verdict::kFailed : Verdict::kNewRound;
    }
  }

  Verdict newton(Member& member) {
    Group<1> group(&member, 1);
    if (!member.resumed) single_y_.load(group.tile);
    load(group, single_y_, single_roles_, single_);
    Verdict verdict = Verdict::kConverged;
    std::copy_n(single_.v, problem_.buses, best_);
    double least = std::numeric_limits<double>::infinity();
    for (double worst; !((worst = single_.mismatch(single_y_, single_roles_)) <= 1);) {
      if (worst < least) {
        least = worst;
        std::copy_n(single_.v, problem_.buses, best_);
      }
      if (hopeless(group.member[0], worst)) {
        // The best iterate shows where the trouble is; the last is usually noise.
        std::copy_n(best_, problem_.buses, single_.v);
        single_.mismatch(single_y_, single_roles_);
        verdict = Verdict::kFailed;
        break;
      }
      single_.assemble(single_y_, single_roles_, single_factors_);
      single_factors_.factor();
      single_.step(single_factors_, single_roles_, 1.0, true);
      count_step(group.member[0], true);
    }
    if (verdict == Verdict::kConverged) {
      switch_limits(group, single_, single_y_, single_roles_, &kLimitMargin, &verdict);
    }
    single_.save(group.tile, single_y_, single_roles_);
    member = group.member[0];
    member.resumed = true;
    return verdict;
  }

  void finish(const Member& member, bool converged) const {
    *problem_.steps[member.index] = member.total_steps;
    *problem_.converged[member.index] = converged;
    if (converged) return;
    constexpr double kNan = std::numeric_limits<double>::quiet_NaN();
    std::fill_n(problem_.va[member.index], problem_.buses, kNan);
    std::fill_n(problem_.vm[member.index], problem_.buses, kNan);
  }

  static constexpr double kNoCheck = std::numeric_limits<double>::infinity();

  const Problem& problem_;
  const Elimination& plan_;
  Workspace& workspace_;
  Admittances<1> single_y_;
  Roles<1> single_roles_;
  Iterate<1> single_;
  Ldu<double, 2> single_factors_;
  Complex<double>* best_;
  std::optional<SharedFactors> shared_;
  std::optional<Own> own_;
  std::vector<Member> waiting_;
};

}  // namespace

void power_flow(Call& call) {
  const Problem problem(call);
  const bool alone = call.members < kSmallestBatch, shared = problem.network.shares_admittances();
  const auto worker = [&](Tasks& tasks, Workspace& workspace) {
    if (alone) {
      Worker<1> solver(problem, workspace);
      for (Size task; tasks.next(task);) solver.solve_alone(task);
    } else if (shared) {
      Worker<1>(problem, workspace).solve_tiles(tasks, call.members);
    } else {
      Worker<kOwnNetworkLanes>(problem, workspace).solve_tiles(tasks, call.members);
    }
  };
  const Size lanes = alone ? 1 : shared ? kSharedNetworkLanes : kOwnNetworkLanes;
  const Size tasks = (call.members + lanes - 1) / lanes;
  run_workers(call, tasks, 5 * problem.network.plan.cost(), worker);
}

}  // namespace pfjax::PFJAX_ISA
