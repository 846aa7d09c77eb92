// Factor and solve for any block-sparse matrix, given as blocks that add up in their slots.
#include "batched_solve.h"
#include "kernels.h"

namespace pfjax::PFJAX_ISA {
namespace {

template <int B>
using BlockSize = std::integral_constant<int, B>;

template <class Body>
void with_block_size(const Layout& blocks, Body body) {
  const Size size = blocks.core[1];
  require(size == blocks.core[2] && size >= 1 && size <= kLargestBlock, "blocks",
          "must be square, and from 1 to 24 wide");
  switch (size) {
    case 1:
      return body(BlockSize<1>{});
    case 2:
      return body(BlockSize<2>{});
    case 3:
      return body(BlockSize<3>{});
    case 4:
      return body(BlockSize<4>{});
    case 6:
      return body(BlockSize<6>{});
    default:
      return body(BlockSize<0>{});
  }
}

struct Matrix {
  const Elimination& plan;
  Indices slot;
  Batched<const double> blocks;
  int size;

  Matrix(Call& call, const Elimination& plan)
      : plan(plan),
        slot(call.indices("slot", kAnySize, plan.slots())),
        blocks(call.input<double>("blocks", {slot.size, kAnySize, kAnySize})),
        size(blocks.core[1]) {}

  Size numbers() const { return plan.slots() * size * size; }

  template <int B, int W>
  Ldu<Lanes<double, W>, B> factor(const Tile<W>& tile, Lanes<double, W>* storage) const {
    const Ldu<Lanes<double, W>, B> factors(plan, storage, size);
    const Reader given(blocks, tile);
    const int area = factors.area();
    factors.clear();
    for (Size block = 0; block < slot.size; ++block) {
      auto* sum = factors.slot(slot[block]);
      for (int i = 0; i < area; ++i) sum[i] += given[block * area + i];
    }
    factors.factor();
    return factors;
  }
};

}  // namespace

void factor(Call& call) {
  const Elimination plan(call);
  const Matrix matrix(call, plan);
  const auto result = call.output<double>("factors", {plan.slots(), matrix.size, matrix.size});
  with_block_size(matrix.blocks, [&](auto block_size) {
    constexpr int B = decltype(block_size)::value, W = kSolveLanes;
    if (call.members == 1) return void(matrix.factor<B>(Tile<1>::consecutive(0, 1), result[0]));
    const auto worker = [&](Tasks& tasks, Workspace& workspace) {
      auto* storage = workspace.take<Pack<double, W>>(matrix.numbers());
      for (Size task; tasks.next(task);) {
        const auto tile = Tile<W>::consecutive(task * W, call.members);
        matrix.factor<B>(tile, storage);
        Writer(result, tile).fill(matrix.numbers(), [=](Size i) { return storage[i]; });
      }
    };
    run_workers(call, tiles_in(call.members, W), plan.cost() * matrix.size, worker);
  });
}

void substitute(Call& call) {
  const Elimination plan(call);
  const auto factors = call.input<double>("factors", {plan.slots(), kAnySize, kAnySize});
  const Size size = factors.core[1], run = factors.run();
  const auto rhs = call.input<double>("rhs", {plan.nodes, size});
  const auto solution = call.output<double>("solution", {plan.nodes, size});
  with_block_size(factors, [&](auto block_size) {
    const auto make = [&](Tile<1>, Workspace&) {
      return [&](Tile<1> tile) {
        double* storage = const_cast<double*>(factors[tile.member[0]]);  // solving only reads
        return Ldu<double, decltype(block_size)::value>(plan, storage, size);
      };
    };
    // Spreading each member's own factors over lanes would cost more than solving with them.
    if (run == 1) return solve_runs<1, 1>(call, plan, run, make, rhs, solution);
    solve_runs<1, kSolveLanes>(call, plan, run, make, rhs, solution);
  });
}

void factor_and_solve(Call& call) {
  const Elimination plan(call);
  const Matrix matrix(call, plan);
  const auto rhs = call.input<double>("rhs", {plan.nodes, matrix.size});
  const auto solution = call.output<double>("solution", {plan.nodes, matrix.size});
  with_block_size(matrix.blocks, [&](auto block_size) {
    const auto make = [&](auto width, Workspace& workspace) {
      constexpr int B = decltype(block_size)::value, W = decltype(width)::kWidth;
      auto* storage = workspace.take<Lanes<double, W>>(matrix.numbers());
      return [&matrix, storage](const Tile<W>& tile) { return matrix.factor<B>(tile, storage); };
    };
    solve_batch(call, plan, matrix.blocks.run(), make, rhs, solution);
  });
}

}  // namespace pfjax::PFJAX_ISA
