// The reference bus of each bus's island, by union-find. pfjax/grid/islands.py has the rules.
#include <algorithm>
#include <numeric>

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

// The root is always the island's first bus.
Index find_root(Index* parent, Index bus) {
  while (parent[bus] != bus) bus = parent[bus] = parent[parent[bus]];
  return bus;
}

}  // namespace

void island_references(Call& call) {
  const auto claims = call.input<int8_t>("claim", {kAnySize});
  const Size buses = claims.core[0];
  const Indices from = call.indices("from", kAnySize, buses);
  const Indices to = call.indices("to", from.size, buses);
  const auto closures = call.input<bool>("closed", {from.size});
  const auto references = call.output<Index>("reference", {buses});

  const auto worker = [&](Tasks& tasks, Workspace& workspace) {
    Index* parent = workspace.take<Index>(buses);
    Island* islands = workspace.take<Island>(buses);
    for (Size member; tasks.next(member);) {
      const bool* closed = closures[member];
      const int8_t* claim = claims[member];
      std::iota(parent, parent + buses, 0);
      for (Size branch = 0; branch < from.size; ++branch) {
        if (!closed[branch]) continue;
        const Index a = find_root(parent, from[branch]), b = find_root(parent, to[branch]);
        parent[std::max(a, b)] = std::min(a, b);
      }
      std::fill_n(islands, buses, Island{0, -1, kIdleSlack, false});
      for (Index bus = 0; bus < buses; ++bus) {
        Island& island = islands[parent[bus] = parent[parent[bus]]];
        ++island.size;
        island.marked |= claim[bus] == kIdleSlack || claim[bus] == kSlack;
        if (claim[bus] > island.claim) island = {island.size, bus, claim[bus], island.marked};
      }
      const auto smaller = [](const Island& a, const Island& b) { return a.size < b.size; };
      if (buses > 0) std::max_element(islands, islands + buses, smaller)->marked = true;
      Index* reference = references[member];
      for (Index bus = 0; bus < buses; ++bus) {
        const Island& island = islands[parent[bus]];
        reference[bus] = island.marked ? island.reference : -1;
      }
    }
  };
  run_workers(call, call.members, from.size, worker);
}

}  // namespace pfjax
