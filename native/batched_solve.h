// Solves a batch of linear systems, in whichever way suits what its members share.
#pragma once

#include <optional>

#include "ldu.h"
#include "workers.h"

namespace pfjax::PFJAX_ISA {

// More lanes of doubles push the factors of a large grid out of the cache.
constexpr int kSolveLanes = 4;

inline Size tiles_in(Size members, Size width) { return (members + width - 1) / width; }

// Solves for a tile's right-hand sides, each `size` numbers a node, with `x` as scratch.
template <int W, class Factors>
void solve_tile(const Call& call, const Elimination& plan, const Factors& factors,
                const Batched<const double>& rhs, const Batched<double>& solution,
                const Tile<W>& tile, Lanes<double, W>* x) {
  const int size = factors.size();
  const Reader given(rhs, tile);
  for (Size node = 0; node < plan.nodes; ++node) {
    for (int i = 0; i < size; ++i) x[plan.position[node] * size + i] = given[node * size + i];
  }
  factors.solve(x, call.transposed);
  const Writer found(solution, tile);
  for (Size node = 0; node < plan.nodes; ++node) {
    for (int i = 0; i < size; ++i) found.set(node * size + i, x[plan.position[node] * size + i]);
  }
}

// Each `run` consecutive members share a matrix. `make(Tile<W>, workspace)` returns a function
// from a tile to its factors; the tile given to `make` only tells the width.
template <int kMatrixLanes, int kRhsLanes, class Make>
void solve_runs(const Call& call, const Elimination& plan, Size run, Make make,
                const Batched<const double>& rhs, const Batched<double>& solution) {
  const Size span = kMatrixLanes == 1 ? run : call.members;
  const Size tiles = tiles_in(span, kRhsLanes), size = rhs.core[1];
  const auto worker = [&](Tasks& tasks, Workspace& workspace) {
    auto factor = make(Tile<kMatrixLanes>{}, workspace);
    auto* x = workspace.take<Lanes<double, kRhsLanes>>(plan.nodes * size);
    std::optional<decltype(factor(Tile<kMatrixLanes>{}))> factors;
    for (Size task, factored = -1; tasks.next(task);) {
      const Size start = task / tiles * span, first = start + task % tiles * kRhsLanes;
      if (kMatrixLanes > 1 || factored != start) {
        factors.emplace(factor(Tile<kMatrixLanes>::consecutive(first, call.members)));
      }
      factored = start;
      const auto tile = Tile<kRhsLanes>::consecutive(first, start + span);
      solve_tile(call, plan, *factors, rhs, solution, tile, x);
    }
  };
  const Size cost = (kMatrixLanes < kRhsLanes ? plan.slots() : plan.cost()) * size * size / 4;
  run_workers(call, call.members / span * tiles, cost, worker);
}

template <class Make>
void solve_batch(const Call& call, const Elimination& plan, Size run, Make make,
                 const Batched<const double>& rhs, const Batched<double>& solution) {
  if (call.members == 1) return solve_runs<1, 1>(call, plan, run, make, rhs, solution);
  if (run > 2) return solve_runs<1, kSolveLanes>(call, plan, run, make, rhs, solution);
  solve_runs<kSolveLanes, kSolveLanes>(call, plan, run, make, rhs, solution);
}

}  // namespace pfjax::PFJAX_ISA
