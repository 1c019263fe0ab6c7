// Operations, completion queues and interruption. Include <mcas.hpp>, not this.
#ifndef MCAS_OPERATION_HPP
#define MCAS_OPERATION_HPP

#include "results.hpp"

#include <functional>

namespace mcas {

class pool;

/// An asynchronous call, whatever its result. Destroying it cancels the call if that is not done,
/// and waits until nothing touches its buffers. So declare the buffers first.
class any_operation : public detail::resource {
  public:
    bool ready() const noexcept { return wait_for(std::chrono::seconds(0)); }

    /// Returns whether it is done. An interruption ends the wait early.
    bool wait_for(std::chrono::duration<double, std::milli> timeout) const noexcept {
        return mcas_wait_operation(native_handle(), detail::milliseconds(timeout)) != MCAS_E_BUSY;
    }

    /// Asks the call to end soon, with errc::canceled unless it finishes first.
    void cancel() const { detail::check(mcas_cancel_operation(native_handle())); }

  protected:
    any_operation() noexcept = default;
};

/// An asynchronous call whose plain form returns T.
template <class T> class [[nodiscard]] operation : public any_operation {
  public:
    /// Waits, and returns or throws what the plain call would have. It can be repeated. If the wait
    /// is interrupted it throws errc::busy, and the call goes on.
    T get() const {
        wait_for(std::chrono::hours::max());
        mcas_result_t result{};
        result.struct_size = sizeof result;
        const mcas_status_t status = mcas_get_result(native_handle(), &result);
        detail::block memory(result.memory);
        if constexpr (std::is_void_v<T>) {
            detail::check(status);
        } else if constexpr (std::is_same_v<T, bool>) {
            return detail::check_found(status);
        } else if constexpr (std::is_same_v<T, std::size_t>) {
            return detail::check_length(status, result.length);
        } else if constexpr (std::is_same_v<T, std::optional<blob>>) {
            return detail::check_found(status) ? T(blob(std::move(memory), result.length)) : T();
        } else if constexpr (std::is_same_v<T, std::vector<response>>) {
            detail::check(status);
            return detail::responses_of(result.responses, result.count);
        } else if constexpr (std::is_same_v<T, std::vector<outcome>>) {
            return detail::writes_of(status, result.items, result.count);
        } else if constexpr (std::is_same_v<T, results<read_outcome>>) {
            return detail::reads_of(status, result.items, result.count, std::move(memory));
        } else {
            return detail::invoked_of(status, result.invocations, result.count);
        }
    }

  private:
    friend class pool;

    template <class Start, class... Arguments>
    operation(const resource &pool, Start start, Arguments... arguments) {
        detail::check(
            start(pool.native_handle(), arguments..., adopt(mcas_close_operation, &pool)));
    }
};

/// A finished operation, by the tag that it was watched with.
struct completion : outcome {
    std::uint64_t tag;
    std::size_t length; ///< of the value, after a read of one
};

/// Collects operations as they finish, for an event loop. It can serve any number of clients.
class completion_queue : public detail::resource {
  public:
    completion_queue() { detail::check(mcas_open_queue(adopt(mcas_close_queue), &descriptor_)); }

    /// It is readable exactly while there is a completion to take. Only poll it.
    int descriptor() const noexcept { return descriptor_; }

    /// Exactly one completion comes, even if the operation is destroyed first.
    void watch(const any_operation &operation, std::uint64_t tag) const {
        detail::check(mcas_watch_operation(native_handle(), operation.native_handle(), tag));
    }

    /// Takes up to 256 completions, oldest first. If there is none, it waits up to timeout for one.
    [[nodiscard]] std::vector<completion>
    take(std::chrono::duration<double, std::milli> timeout = {}) const {
        mcas_completion_t taken[256];
        std::uint64_t count = 0;
        detail::check(mcas_take_completions(native_handle(), taken, std::size(taken),
                                            detail::milliseconds(timeout), &count));
        return detail::convert(taken, count, [](const mcas_completion_t &one) {
            return completion{detail::outcome_of(one), one.tag, one.length};
        });
    }

  private:
    std::int32_t descriptor_ = -1;
};

/// While this exists, a call of this thread that has to wait asks should_stop about every 50 ms,
/// and throws errc::canceled if that returns true or throws. Scopes nest, and the innermost counts.
/// The thread that made one must destroy it.
class [[nodiscard]] interrupt_scope {
  public:
    explicit interrupt_scope(std::function<bool()> should_stop)
        : should_stop_(std::move(should_stop)), outer_(innermost()) {
        detail::check(mcas_set_interrupt_check(ask, this));
        innermost() = this;
    }

    interrupt_scope(const interrupt_scope &) = delete;
    interrupt_scope &operator=(const interrupt_scope &) = delete;

    ~interrupt_scope() {
        interrupt_scope **link = &innermost(); // One on the heap may end before those within it.
        while (*link != nullptr && *link != this) {
            link = &(*link)->outer_;
        }
        if (*link == this) {
            *link = outer_;
        }
        mcas_set_interrupt_check(innermost() ? ask : nullptr, innermost());
    }

  private:
    static interrupt_scope *&innermost() noexcept {
        static thread_local interrupt_scope *scope = nullptr;
        return scope;
    }

    static std::int32_t ask(void *scope) noexcept {
        try {
            return static_cast<interrupt_scope *>(scope)->should_stop_();
        } catch (...) { // An exception cannot pass through the C library.
            return 1;
        }
    }

    std::function<bool()> should_stop_;
    interrupt_scope *outer_;
};

} // namespace mcas

#endif
