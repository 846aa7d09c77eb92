// Threads, and the scratch memory that each one works in.
#pragma once

#include <atomic>
#include <cstdlib>
#include <functional>
#include <memory>
#include <vector>

#include "call.h"

namespace pfjax {

// Fresh memory costs more in page faults than a power flow does in arithmetic.
void prefer_huge_pages(void* data, Size bytes);

// Uninitialised, aligned arrays that live until the worker ends. Later calls reuse the memory.
class Workspace {
 public:
  template <class T>
  T* take(Size count) {
    return static_cast<T*>(take_bytes(count * sizeof(T)));
  }

  // Makes all the memory available again, and returns its size.
  Size reset();

 private:
  struct Free {
    void operator()(void* data) const { std::free(data); }
  };
  struct Chunk {
    std::unique_ptr<void, Free> data;
    Size bytes = 0;
  };

  void* take_bytes(Size bytes);

  std::vector<Chunk> chunks_;
  size_t taken_ = 0;
};

// Hands out the numbers below `count`, each to one worker.
class Tasks {
 public:
  explicit Tasks(Size count) : count_(count) {}

  bool next(Size& task) { return (task = next_.fetch_add(1, std::memory_order_relaxed)) < count_; }

 private:
  std::atomic<Size> next_{0};
  Size count_;
};

// Runs `worker` on as many threads as the work pays for. `cost` is a task's rough count of
// block operations.
void run_workers(const Call& call, Size tasks, Size cost,
                 const std::function<void(Tasks&, Workspace&)>& worker);

}  // namespace pfjax
