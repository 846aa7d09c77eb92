// Least load shedding on the DC model of a grid without ties, one state a member.
// pfjax/stochastic/reliability/active_set.py has the method, and defines the answer.
#include <algorithm>
#include <cmath>
#include <cstring>
#include <limits>
#include <numeric>

#include "kernels.h"
#include "ldu.h"
#include "workers.h"

namespace pfjax::PFJAX_ISA {
namespace {

constexpr double kM = 1e6, kTolerance = 1e-9, kDamping = 1e-12, kFarthest = 1e12;
constexpr double kNever = std::numeric_limits<double>::infinity();
constexpr Size kMostRows = 64, kStepsARow = 12;

double share(double ramp) { return std::min(std::max(ramp, 0.0), 1.0); }

struct Branches {
  Indices slot, from, to;
  const double *susceptance, *shift, *rating;
};

// B with some branches open, grounded at the first bus of each island.
class Network {
 public:
  Network(const Elimination& plan, const Branches& branches, Workspace& memory)
      : island(memory.take<Index>(plan.nodes)),
        plan_(plan),
        branches_(branches),
        ldu_(plan, memory.take<double>(plan.slots())),
        b_(memory.take<double>(branches.from.size)),
        x_(memory.take<double>(plan.nodes)) {}

  bool holds(const bool* closed) const {
    return closed_ && susceptance_ == branches_.susceptance &&
           std::memcmp(closed, closed_, branches_.from.size) == 0;
  }

  void set(const bool* closed) {
    const Size buses = plan_.nodes, count = branches_.from.size;
    closed_ = closed, susceptance_ = branches_.susceptance;
    for (Size k = 0; k < count; ++k) b_[k] = closed[k] ? susceptance_[k] : 0;
    std::iota(island, island + buses, 0);
    for (Size k = 0; k < count; ++k) {
      if (b_[k] == 0) continue;
      const Index one = root(branches_.from[k]), other = root(branches_.to[k]);
      island[std::max(one, other)] = std::min(one, other);
    }
    for (Size bus = 0; bus < buses; ++bus) island[bus] = island[island[bus]];
    ldu_.clear();
    const auto add = [&](Size entry, double value) { *ldu_.slot(branches_.slot[entry]) += value; };
    for (Size bus = 0; bus < buses; ++bus) add(bus, !turns(bus));
    for (Size k = 0; k < count; ++k) {
      const bool from = turns(branches_.from[k]), to = turns(branches_.to[k]);
      add(buses + k, from * b_[k]);
      add(buses + count + k, to * b_[k]);
      add(buses + 2 * count + k, (from && to) * -b_[k]);
      add(buses + 3 * count + k, (from && to) * -b_[k]);
    }
    ldu_.factor();
    shifted_ = std::any_of(branches_.shift, branches_.shift + count, [](double x) { return x; });
  }

  void flows(const double* injection, double* flow) const {
    for (Size bus = 0; bus < plan_.nodes; ++bus) at(bus) = turns(bus) ? injection[bus] : 0;
    for (Size k = 0; shifted_ && k < branches_.from.size; ++k) push(k, branches_.shift[k]);
    ldu_.solve(x_, false);
    for (Size k = 0; k < branches_.from.size; ++k) {
      flow[k] = b_[k] * (at(branches_.from[k]) - at(branches_.to[k]) - branches_.shift[k]);
    }
  }

  // The branch's distribution factors, times `scale`.
  void factors(Size branch, double scale, double* row) const {
    std::fill_n(x_, plan_.nodes, 0.0);
    push(branch, scale);
    ldu_.solve(x_, false);
    for (Size bus = 0; bus < plan_.nodes; ++bus) row[bus] = at(bus);
  }

  Index* const island;

 private:
  bool turns(Size bus) const { return island[bus] != bus; }
  double& at(Size bus) const { return x_[plan_.position[bus]]; }

  Index root(Index bus) const {
    while (island[bus] != bus) bus = island[bus] = island[island[bus]];
    return bus;
  }

  void push(Size branch, double shift) const {
    const Size from = branches_.from[branch], to = branches_.to[branch];
    at(from) += turns(from) * b_[branch] * shift;
    at(to) -= turns(to) * b_[branch] * shift;
  }

  const Elimination& plan_;
  const Branches& branches_;
  Ldu<double, 1> ldu_;
  double *b_, *x_;
  const bool* closed_ = nullptr;
  const double* susceptance_ = nullptr;
  bool shifted_ = false;
};

struct Row {
  double* normal;
  double offset, multiplier;
  Size owner;  // the branch; for a balance, the island
  int side;    // 0 for a balance
};

// Where a line meets the ends of several ramps.
constexpr int kSideBySide = 8;
using Several = Lanes<double, kSideBySide>;
struct Crossings {
  Several enter, leave, curvature;
};

void set_lane(Several& values, Size index, double value) {
  std::memcpy(reinterpret_cast<char*>(&values) + index * sizeof value, &value, sizeof value);
}

// Ramp j is that of the supply at bus j, and ramp `buses + j` that of its demand.
class Search {
 public:
  Search(const Branches& branches, Size buses, Workspace& memory)
      : ramp(memory.take<double>(2 * buses)),
        width(memory.take<double>(2 * buses)),
        branches_(branches),
        buses_(buses),
        injection_(memory.take<double>(buses)),
        flow_(memory.take<double>(branches.from.size)),
        change_(memory.take<double>(buses)),
        scratch_(memory.take<double>(4 * buses)),
        crossings_(memory.take<Crossings>(2 * buses / kSideBySide + 1)) {
    for (Row& row : rows) row.normal = memory.take<double>(buses);
  }

  // Goes to the pro-rata dispatch, and returns its shedding.
  double begin(const Network& network, const double* supply, const double* demand) {
    network_ = &network;
    const Index* island = network.island;
    double *has = scratch_, *needs = scratch_ + buses_, shortfall = 0;
    std::copy_n(supply, buses_, width);
    std::copy_n(demand, buses_, width + buses_);
    std::fill_n(scratch_, 2 * buses_, 0.0);
    for (Size bus = 0; bus < buses_;) {
      const Index home = island[bus];
      double a = 0, b = 0;
      for (; bus < buses_ && island[bus] == home; ++bus) a += supply[bus], b += demand[bus];
      has[home] += a, needs[home] += b;
    }
    for (Size bus = 0; bus < buses_;) {
      const Index home = island[bus];
      const double a = has[home], b = needs[home];
      const double level = b > a ? (b - a) / b : a > 0 ? b / a : 0;
      const double of_supply = b > a ? kM + level : level, of_demand = b > a ? level : level - kM;
      shortfall += bus == home && b > a ? b - a : 0;
      for (; bus < buses_ && island[bus] == home; ++bus) {
        ramp[bus] = of_supply, ramp[buses_ + bus] = of_demand;
      }
    }
    used = 0;
    return shortfall;
  }

  bool solve() {
    bool blocked = false;
    for (Size step = 0; step < kStepsARow * kMostRows; ++step) {
      for (Size bus = 0; bus < buses_; ++bus) {
        injection_[bus] = output(bus) + output(buses_ + bus) - width[buses_ + bus];
      }
      network_->flows(injection_, flow_);
      const auto excess = [&](Size k) { return std::abs(flow_[k]) - branches_.rating[k]; };
      double overload = -kNever, error = 0;
      bool broken = false;
      for (Size k = 0; k < branches_.from.size; ++k) {
        overload = larger(excess(k), overload), broken |= std::isnan(excess(k));
      }
      if (broken) return false;
      for (Size i = 0; i < used; ++i) error = std::max(error, std::abs(measure(i)));
      if (overload <= kTolerance && error <= kTolerance) return true;
      if (overload > error + kTolerance / 2 && !blocked) {
        Size worst = 0;
        while (worst + 1 < branches_.from.size && excess(worst) < overload) ++worst;
        if (!hold(worst, overload)) return false;
      }
      blocked = newton_step();
    }
    return false;
  }

  double output(Size j) const { return width[j] * share(ramp[j]); }

  double *const ramp, *const width;
  Row rows[kMostRows];
  Size used = 0;

 private:
  double measure(Size i) {
    const Row& row = rows[i];
    return slack_[i] = std::inner_product(injection_, injection_ + buses_, row.normal, row.offset);
  }

  bool hold(Size branch, double overload) {
    if (used + 2 > kMostRows) return false;
    const Size home = network_->island[branches_.from[branch]];
    const auto balances = [&](const Row& row) { return row.side == 0 && row.owner == home; };
    if (std::none_of(rows, rows + used, balances)) {
      Row& row = rows[used] = {rows[used].normal, 0, 0, home, 0};
      for (Size bus = 0; bus < buses_; ++bus) row.normal[bus] = network_->island[bus] == home;
      measure(used++);
    }
    Row& row = rows[used] = {rows[used].normal, 0, 0, branch, flow_[branch] > 0 ? 1 : -1};
    network_->factors(branch, -row.side, row.normal);
    row.offset = -overload - measure(used);
    slack_[used++] = -overload;
    return true;
  }

  // Newton's direction, by Cholesky's factors of the damped curvature.
  void find_direction() {
    for (Size i = 0; i < used; ++i) std::fill_n(l_[i], i + 1, 0.0);
    for (Size j = 0; j < 2 * buses_; ++j) {
      if (width[j] == 0 || ramp[j] < 0 || ramp[j] > 1) continue;
      double column[kMostRows];
      for (Size i = 0; i < used; ++i) {
        column[i] = rows[i].normal[j < buses_ ? j : j - buses_];
        for (Size k = 0; k <= i; ++k) l_[i][k] += width[j] * column[i] * column[k];
      }
    }
    double trace = 1;
    for (Size i = 0; i < used; ++i) trace += l_[i][i];
    for (Size i = 0; i < used; ++i) {
      l_[i][i] += kDamping * trace;
      for (Size k = 0; k <= i; ++k) {
        const double rest = l_[i][k] - std::inner_product(l_[i], l_[i] + k, l_[k], 0.0);
        l_[i][k] = k < i ? rest / l_[k][k] : std::sqrt(rest);
      }
      direction_[i] = -std::inner_product(l_[i], l_[i] + i, direction_, slack_[i]) / l_[i][i];
    }
    for (Size i = used; i-- > 0;) {
      direction_[i] /= l_[i][i];
      for (Size k = 0; k < i; ++k) direction_[k] -= l_[i][k] * direction_[i];
    }
  }

  // Returns whether a row was dropped.
  bool newton_step() {
    find_direction();
    std::fill_n(change_, buses_, 0.0);
    double slope = 0, longest = kFarthest;
    Size blocking = -1;
    for (Size i = 0; i < used; ++i) {
      const double d = direction_[i], *normal = rows[i].normal;
      for (Size bus = 0; bus < buses_; ++bus) change_[bus] += d * normal[bus];
      slope += d * slack_[i];
      if (rows[i].side != 0 && d < 0 && rows[i].multiplier / -d < longest) {
        longest = rows[i].multiplier / -d, blocking = i;
      }
    }
    const double length = slope < 0 ? lowest_point(slope * (1 - 1e-12), longest) : 0;
    for (Size bus = 0; bus < buses_; ++bus) {
      ramp[bus] += length * change_[bus];
      ramp[buses_ + bus] += length * change_[bus];
    }
    for (Size i = 0; i < used; ++i) rows[i].multiplier += length * direction_[i];
    if (blocking < 0 || length < longest) return false;
    std::swap(rows[blocking], rows[--used]);
    return true;
  }

  // Halves the set of the ramps' ends until none lies between `low` and `high`.
  double lowest_point(double slope, double longest) {
    Size count = 0;
    double *first = scratch_, *last = scratch_;
    for (Size j = 0; j < 2 * buses_; ++j) {
      const double change = change_[j < buses_ ? j : j - buses_];
      const double curvature = width[j] * change * change;
      if (!(curvature > 1e-200)) continue;
      const double a = -ramp[j] / change, b = (1 - ramp[j]) / change;
      const double enter = std::max(std::min(a, b), 0.0), leave = std::max(a, b);
      if (!(leave > 0 && enter < longest)) continue;
      Crossings& some = crossings_[count / kSideBySide];
      const Size place = count++ % kSideBySide;
      if (place == 0) some = {0.0, 0.0, 0.0};
      set_lane(some.enter, place, enter);
      set_lane(some.leave, place, leave);
      set_lane(some.curvature, place, curvature);
      if (enter > 0) *last++ = enter;
      if (leave < longest) *last++ = leave;
    }
    const auto slope_at = [&](double t) {
      Several sums = 0.0;
      for (Size i = 0; i * kSideBySide < count; ++i) {
        const Crossings& c = crossings_[i];
        const Several reached = larger(Several(t), c.enter);
        sums += c.curvature * (if_greater(reached, c.leave, c.leave, reached) - c.enter);
      }
      double sum = slope;
      for (int i = 0; i < kSideBySide; ++i) sum += lane(sums, i);
      return sum;
    };
    double low = 0, high = longest, at_low = slope, at_high = slope_at(longest);
    if (at_high <= 0) return longest;
    while (first < last) {
      const double t = first[(last - first) / 2], value = slope_at(t);
      (value < 0 ? low : high) = t;
      (value < 0 ? at_low : at_high) = value;
      double* kept = first;
      for (const double* end = first; end < last; ++end) {  // with no branch to mispredict
        const double at = *end;
        *kept = at, kept += (low < at) & (at < high);
      }
      last = kept;
      if (std::isnan(value)) break;
    }
    return low + (high - low) * (at_low / (at_low - at_high));
  }

  const Network* network_ = nullptr;
  const Branches& branches_;
  Size buses_;
  double *injection_, *flow_, *change_, *scratch_;
  Crossings* crossings_;
  double slack_[kMostRows], direction_[kMostRows], l_[kMostRows][kMostRows];
};

}  // namespace

void least_shedding(Call& call) {
  const Elimination plan(call);
  const Size buses = plan.nodes;
  const Indices from = call.indices("from", kAnySize, buses);
  const Size count = from.size;
  const Indices to = call.indices("to", count, buses);
  const Indices slot = call.indices("slot", buses + 4 * count, plan.slots());
  const auto columns = call.input<double>("branches", {3, count});
  const auto supplies = call.input<double>("supply", {buses});
  const auto demands = call.input<double>("demand", {buses});
  const auto closures = call.input<bool>("closed", {count});
  const auto wanted = call.input<bool>("wanted", {});
  const auto generations = call.output<double>("generation", {buses});
  const auto sheds = call.output<double>("shed", {buses});
  const auto prices = call.output<double>("price", {buses});
  const auto congestions = call.output<double>("congestion", {count});
  const auto shortfalls = call.output<double>("shortfall", {});
  const auto solutions = call.output<bool>("solved", {});

  const auto worker = [&](Tasks& tasks, Workspace& memory) {
    Branches branches{slot, from, to, nullptr, nullptr, nullptr};
    // With two, the factors of the intact network outlast a state with an outage.
    Network one(plan, branches, memory), other(plan, branches, memory);
    Network *network = &one, *spare = &other;
    Search search(branches, buses, memory);
    for (Size member; tasks.next(member);) {
      const double* own = columns[member];
      branches = {slot, from, to, own, own + count, own + 2 * count};
      if (!network->holds(closures[member])) std::swap(network, spare);
      if (!network->holds(closures[member])) network->set(closures[member]);
      *shortfalls[member] = search.begin(*network, supplies[member], demands[member]);
      const bool solved = *solutions[member] = *wanted[member] && search.solve();
      if (!solved) search.begin(*network, supplies[member], demands[member]);
      double *generation = generations[member], *shed = sheds[member], *price = prices[member];
      for (Size bus = 0; bus < buses; ++bus) {
        generation[bus] = search.output(bus);
        shed[bus] = search.output(buses + bus);
        price[bus] = search.ramp[bus] * (1 / kM);
      }
      double* congestion = congestions[member];
      std::fill_n(congestion, count, 0.0);
      for (const Row* row = search.rows; row < search.rows + search.used; ++row) {
        if (row->side != 0) congestion[row->owner] += row->side * row->multiplier / kM;
      }
    }
  };
  run_workers(call, call.members, plan.cost(), worker);
}

}  // namespace pfjax::PFJAX_ISA
