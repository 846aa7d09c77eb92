#include "workers.h"

#include <sys/mman.h>

#include <algorithm>
#include <exception>
#include <mutex>
#include <new>
#include <system_error>
#include <thread>

namespace pfjax {
namespace {

constexpr Size kCacheLine = 64;
constexpr Size kHugePage = 2 << 20;
constexpr Size kLargestKeptWorkspace = 256 << 20;
constexpr Size kCostOfAThread = 50'000;

std::mutex idle_mutex;
std::vector<Workspace> idle_workspaces;

Workspace borrow_workspace() {
  const std::lock_guard lock(idle_mutex);
  if (idle_workspaces.empty()) return {};
  Workspace workspace = std::move(idle_workspaces.back());
  idle_workspaces.pop_back();
  return workspace;
}

void return_workspace(Workspace workspace) {
  if (workspace.reset() > kLargestKeptWorkspace) return;
  const std::lock_guard lock(idle_mutex);
  idle_workspaces.push_back(std::move(workspace));
}

}  // namespace

void prefer_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] Size bytes) {
#ifdef MADV_HUGEPAGE
  const Size skipped = -reinterpret_cast<uintptr_t>(data) % kHugePage;
  const Size length = (bytes - skipped) / kHugePage * kHugePage;
  if (length > 0) madvise(static_cast<char*>(data) + skipped, length, MADV_HUGEPAGE);
#endif
}

void* Workspace::take_bytes(Size bytes) {
  if (taken_ == chunks_.size()) chunks_.emplace_back();
  Chunk& chunk = chunks_[taken_++];
#ifdef __SANITIZE_ADDRESS__
  chunk = {};  // a larger, reused chunk would hide an overrun
#endif
  if (!chunk.data || chunk.bytes < bytes) {
    const Size unit = bytes >= kHugePage / 2 ? kHugePage : kCacheLine;
    const Size rounded = (std::max(bytes, Size{1}) + unit - 1) / unit * unit;
    chunk = {std::unique_ptr<void, Free>(std::aligned_alloc(unit, rounded)), rounded};
    if (!chunk.data) throw std::bad_alloc();
    prefer_huge_pages(chunk.data.get(), rounded);
  }
  return chunk.data.get();
}

Size Workspace::reset() {
  taken_ = 0;
  Size bytes = 0;
  for (const Chunk& chunk : chunks_) bytes += chunk.bytes;
  return bytes;
}

void run_workers(const Call& call, Size count, Size cost,
                 const std::function<void(Tasks&, Workspace&)>& worker) {
  if (count == 0) return;
  Tasks tasks(count);
  std::exception_ptr failure;
  std::once_flag failed;
  const auto work = [&] {
    try {
      Workspace workspace = borrow_workspace();
      worker(tasks, workspace);
      return_workspace(std::move(workspace));
    } catch (...) {
      std::call_once(failed, [&] { failure = std::current_exception(); });
    }
  };
  const Size wanted = std::min({Size{call.threads}, count, count * cost / kCostOfAThread});
  std::vector<std::thread> threads;
  threads.reserve(std::max(wanted, Size{0}));
  try {
    for (Size i = 1; i < wanted; ++i) threads.emplace_back(work);
  } catch (const std::system_error&) {
    // The threads that did start take all the tasks.
  }
  work();
  for (std::thread& thread : threads) thread.join();
  if (failure) std::rethrow_exception(failure);
}

}  // namespace pfjax
