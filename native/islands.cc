// The reference bus of each bus's island. pfjax/grid/islands.py has the rules.
#include <algorithm>
#include <numeric>
#include <utility>
#include <vector>

#include "kernels.h"
#include "workers.h"

namespace pfjax {
namespace {

enum Claim : int8_t { kNone, kIdleSlack, kRegulating, kSlack };

struct Island {
  Index size, reference;
  int8_t claim;
  bool marked;
};

Index find_root(Index* parent, Index bus) {
  while (parent[bus] != bus) bus = parent[bus] = parent[parent[bus]];
  return bus;
}

// A spanning forest of one member's closed branches. The members of a batch differ in few
// branches, so along it they find their islands with hardly a union or a mispredicted jump.
struct Forest {
  struct Link {
    Index branch, from, to;
  };
  std::vector<Link> tree;  // each goes from a bus that an earlier one reached
  std::vector<Link> others;

  Forest(Size buses, Indices from, Indices to, const bool* closed) {
    std::vector<Index> last(buses, -1), earlier(2 * from.size);
    for (Index end = 0; end < 2 * from.size; ++end) {
      earlier[end] = std::exchange(last[(end % 2 ? to : from)[end / 2]], end);
    }
    std::vector<bool> reached(buses), taken(from.size);
    const auto grow = [&](Index bus) {
      for (Index end = last[bus]; end >= 0; end = earlier[end]) {
        const Index branch = end / 2, other = (end % 2 ? from : to)[branch];
        if (!closed[branch] || reached[other]) continue;
        reached[other] = taken[branch] = true;
        tree.push_back({branch, bus, other});
      }
    };
    for (Index root = 0, next = 0; root < buses; ++root) {
      if (reached[root]) continue;
      reached[root] = true;
      for (grow(root); next < Size(tree.size());) grow(tree[next++].to);
    }
    for (Index branch = 0; branch < from.size; ++branch) {
      if (!taken[branch]) others.push_back({branch, Index(from[branch]), Index(to[branch])});
    }
  }

  // Joins the buses in `parent`, and returns the number of islands.
  Size join(Size buses, const bool* closed, Index* parent) const {
    std::iota(parent, parent + buses, 0);
    Size islands = buses;
    for (const Link& link : tree) {
      if (!closed[link.branch]) continue;
      parent[link.to] = parent[link.from];
      --islands;
    }
    for (const Link& link : others) {
      if (islands == 1) break;
      if (parent[link.from] == parent[link.to] || !closed[link.branch]) continue;
      const Index a = find_root(parent, link.from), b = find_root(parent, link.to);
      parent[a] = b;
      islands -= a != b;
    }
    return islands;
  }
};

void choose_references(Size buses, const int8_t* claim, Index* parent, Island* islands,
                       Index* reference) {
  std::fill_n(islands, buses, Island{0, -1, kIdleSlack, false});
  for (Index bus = 0; bus < buses; ++bus) {
    Island& island = islands[parent[bus] = find_root(parent, parent[bus])];
    ++island.size;
    if (claim[bus] == kNone) continue;
    island.marked |= claim[bus] != kRegulating;
    if (claim[bus] > island.claim) island = {island.size, bus, claim[bus], island.marked};
  }
  const auto smaller = [&](Index a, Index b) { return islands[a].size < islands[b].size; };
  if (buses > 0) islands[*std::max_element(parent, parent + buses, smaller)].marked = true;
  for (Index bus = 0; bus < buses; ++bus) {
    const Island& island = islands[parent[bus]];
    reference[bus] = island.marked ? island.reference : -1;
  }
}

}  // namespace

void island_references(Call& call) {
  const auto claims = call.input<int8_t>("claim", {kAnySize});
  const Size buses = claims.core[0];
  const Indices from = call.indices("from", kAnySize, buses);
  const Indices to = call.indices("to", from.size, buses);
  const auto closures = call.input<bool>("closed", {from.size});
  const auto references = call.output<Index>("reference", {buses});
  if (call.members == 0) return;
  const Forest forest(buses, from, to, closures[0]);

  const auto worker = [&](Tasks& tasks, Workspace& workspace) {
    Index* parent = workspace.take<Index>(buses);
    Island* islands = workspace.take<Island>(buses);
    const Index* of_one_island = nullptr;
    for (Size member; tasks.next(member);) {
      const bool like_others = forest.join(buses, closures[member], parent) == 1 && claims.shared();
      if (like_others && of_one_island) {
        std::copy_n(of_one_island, buses, references[member]);
      } else {
        choose_references(buses, claims[member], parent, islands, references[member]);
        if (like_others) of_one_island = references[member];
      }
    }
  };
  run_workers(call, call.members, from.size / 4, worker);
}

}  // namespace pfjax
