// Sharing the tasks of a kernel among threads.
//
// A kernel cuts its work into tasks by the shape of its input alone, and combines their results in
// a fixed order. So it gives the same bits on any number of threads.
#pragma once

#include <pthread.h>

#include <atomic>
#include <bit>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <functional>
#include <mutex>
#include <system_error>
#include <thread>

#include "simd.hpp"

namespace native {

using Clock = std::chrono::steady_clock;

/// Threads that wait for work. They start on demand, and end when none has come for a while.
class Pool {
public:
  static Pool &shared() {
    // It is never destroyed, since its threads may outlive main. The child of a fork has none of
    // them, and may have inherited a held lock, so it gets a pool of its own.
    static Pool *pool = [] {
      pthread_atfork(nullptr, nullptr, [] { pool = new Pool; });
      return new Pool;
    }();
    return *pool;
  }

  /// Run a body that does not throw: here, and on as many helpers as join before it returns here.
  /// While they finish, call `idle`.
  void run(Index helpers, const std::function<void()> &body, const std::function<void()> &idle) {
    Job job{body, helpers, 0};
    {
      const std::scoped_lock lock(mutex_);
      start_workers(helpers);
      job_ = &job;
      ++generation_;
    }
    posted_.notify_all();
    body();
    {
      const std::scoped_lock lock(mutex_);
      job_ = job_ == &job ? nullptr : job_;
    }
    while (job.running > 0) {
      idle();
      std::this_thread::yield();
    }
  }

private:
  struct Job {
    const std::function<void()> &body;
    Index seats;
    std::atomic<Index> running;
  };

  // Kernels come in quick succession, and waking a thread takes as long as a small one.
  static constexpr std::chrono::microseconds awake_for{200};
  static constexpr std::chrono::seconds alive_for{1};

  std::mutex mutex_;
  std::condition_variable posted_;
  std::atomic<Index> generation_ = 0;
  Job *job_ = nullptr;
  Index workers_ = 0;

  void start_workers(Index wanted) {
    try {
      for (; workers_ < wanted; ++workers_) {
        std::thread([this, seen = generation_.load()] { work(seen); }).detach();
      }
    } catch (const std::system_error &) {
      return; // The caller does whatever no helper takes.
    }
  }

  void work(Index seen) {
    while (true) {
      for (const auto end = Clock::now() + awake_for; generation_ == seen && Clock::now() < end;) {
        std::this_thread::yield();
      }
      std::unique_lock lock(mutex_);
      if (!posted_.wait_for(lock, alive_for, [&] { return generation_ != seen; })) {
        --workers_;
        return;
      }
      seen = generation_;
      if (Job *job = job_; job != nullptr && job->seats-- > 0) {
        ++job->running;
        lock.unlock();
        job->body();
        --job->running;
      }
    }
  }
};

/// The threads of one call.
class Team {
public:
  /// `poll` is called now and then on the caller's thread. It stops the kernel by throwing.
  Team(Index threads, void (*poll)()) : threads_(threads), poll_(poll) {}

  /// Call task(state, k) for each k below count. Each thread has a State for its working memory.
  template <class State, class Task> void run(Index count, const Task &task) {
    std::atomic<Index> next = 0;
    const auto body = guarded([&] {
      State state;
      for (Index k = next++; k < count; k = next++) {
        checkpoint();
        task(state, k);
      }
    });
    const Index helpers = std::min(threads_, count) - 1;
    helpers > 0 ? Pool::shared().run(helpers, body, guarded([&] { checkpoint(); })) : body();
    if (has_failed_) {
      std::rethrow_exception(failure_);
    }
  }

  template <class Task> void run(Index count, const Task &task) {
    run<std::array<char, 0>>(count, [&](auto & /*state*/, Index k) { task(k); });
  }

  /// Leave a task if the call has been interrupted, or another task has failed.
  void checkpoint() {
    if (has_failed_) {
      throw std::exception();
    }
    if (std::this_thread::get_id() == caller_ && Clock::now() > next_poll_) {
      poll_();
      next_poll_ = Clock::now() + poll_every;
    }
  }

private:
  static constexpr std::chrono::milliseconds poll_every{100};

  Index threads_;
  void (*poll_)();
  std::thread::id caller_ = std::this_thread::get_id();
  Clock::time_point next_poll_ = Clock::now() + poll_every;
  std::atomic<bool> has_failed_ = false;
  std::exception_ptr failure_;

  /// Wrap a step, so that it keeps the call's first exception in place of throwing.
  std::function<void()> guarded(auto step) {
    return [this, step] {
      try {
        step();
      } catch (...) {
        if (!has_failed_.exchange(true)) {
          failure_ = std::current_exception();
        }
      }
    };
  }
};

/// A range, cut into a power of two of nearly equal parts.
class Parts {
public:
  /// No part is shorter than `shortest`, and each begins at a multiple of `unit`.
  Parts(Index length, Index shortest, Index unit, Index most = 64)
      : units_(ceil_divide(length, unit)), unit_(unit), length_(length),
        count_(static_cast<Index>(std::bit_floor<std::size_t>(
            std::clamp<Index>(length / std::max(shortest, unit), 1, most)))) {}

  [[nodiscard]] Index count() const { return count_; }
  [[nodiscard]] Index begin(Index k) const {
    return std::min(k * units_ / count_ * unit_, length_);
  }
  [[nodiscard]] Index size(Index k) const { return begin(k + 1) - begin(k); }

private:
  Index units_, unit_, length_, count_;
};

/// Below so many entries, a task costs more to hand over than to do.
constexpr Index task_entries = Index{1} << 15;

} // namespace native
