// Errors, buffers and the ownership of handles. Include <mcas.hpp>, not this.
#ifndef MCAS_BASICS_HPP
#define MCAS_BASICS_HPP

#include <mcas.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <iterator>
#include <memory>
#include <stdexcept>
#include <string>
#include <string_view>
#include <system_error>
#include <type_traits>
#include <utility>

#if __cplusplus >= 202002L
#include <span>
#endif

namespace mcas {

/// The statuses of mcas.h. Compare them with a std::error_code.
enum class errc {
    fail = MCAS_E_FAIL,
    invalid = MCAS_E_INVALID,
    insufficient_buffer = MCAS_E_INSUFFICIENT_BUFFER,
    busy = MCAS_E_BUSY,
    not_supported = MCAS_E_NOT_SUPPORTED,
    out_of_bounds = MCAS_E_OUT_OF_BOUNDS,
    pool_full = MCAS_E_POOL_FULL,
    pool_exists = MCAS_E_POOL_EXISTS,
    timeout = MCAS_E_TIMEOUT,
    max_reached = MCAS_E_MAX_REACHED,
    key_exists = MCAS_E_KEY_EXISTS,
    key_not_found = MCAS_E_KEY_NOT_FOUND,
    pool_not_found = MCAS_E_POOL_NOT_FOUND,
    too_large = MCAS_E_TOO_LARGE,
    pool_in_use = MCAS_E_POOL_IN_USE,
    unreachable = MCAS_E_UNREACHABLE,
    disconnected = MCAS_E_DISCONNECTED,
    protocol = MCAS_E_PROTOCOL,
    version_mismatch = MCAS_E_VERSION_MISMATCH,
    canceled = MCAS_E_CANCELED,
    disk_full = MCAS_E_DISK_FULL,
    io = MCAS_E_IO,
    corrupt = MCAS_E_CORRUPT,
    read_only = MCAS_E_READ_ONLY,
    tensor_mismatch = MCAS_E_TENSOR_MISMATCH,
    forked = MCAS_E_FORKED,
    plugin_failed = MCAS_E_PLUGIN_FAILED,
    plugin_crashed = MCAS_E_PLUGIN_CRASHED,
    unauthenticated = MCAS_E_UNAUTHENTICATED,
    permission_denied = MCAS_E_PERMISSION_DENIED,
    quota_exceeded = MCAS_E_QUOTA_EXCEEDED,
};

} // namespace mcas

template <> struct std::is_error_code_enum<mcas::errc> : std::true_type {};

namespace mcas {

/// Categories are compared by address, so a program and its shared libraries must share this one.
[[gnu::visibility("default")]] inline const std::error_category &category() noexcept {
    static const struct : std::error_category {
        const char *name() const noexcept override { return "mcas"; }
        std::string message(int status) const override { return mcas_status_text(status); }
    } instance;
    return instance;
}

inline std::error_code make_error_code(errc status) noexcept {
    return {static_cast<int>(status), category()};
}

/// What a failed call throws. what() names the cause.
class error : public std::system_error {
  public:
    error(errc status, const char *cause, bool may_have_been_applied = false)
        : system_error(status), cause_(cause), may_have_been_applied_(may_have_been_applied) {}

    const char *what() const noexcept override { return cause_.what(); }

    /// Whether this was a write that may have taken effect even so.
    bool may_have_been_applied() const noexcept { return may_have_been_applied_; }

  private:
    std::runtime_error cause_; // unlike a string, it is copied without throwing
    bool may_have_been_applied_;
};

/// The value is longer than the buffer, which is unchanged.
class insufficient_buffer : public error {
  public:
    insufficient_buffer(const error &cause, std::size_t needed) : error(cause), needed_(needed) {}

    std::size_t needed() const noexcept { return needed_; }

  private:
    std::size_t needed_;
};

namespace detail {

template <class Range>
using element_t = std::remove_pointer_t<decltype(std::data(std::declval<Range &>()))>;

template <class Element>
using if_plain =
    std::enable_if_t<std::is_trivially_copyable_v<Element> && !std::is_pointer_v<Element>>;

/// Whether the memory that a T refers to outlasts the T.
template <class T> inline constexpr bool is_borrowed = std::is_pointer_v<T>;
template <> inline constexpr bool is_borrowed<std::string_view> = true;
#if __cplusplus >= 202002L
template <class T, std::size_t N> inline constexpr bool is_borrowed<std::span<T, N>> = true;
#endif

} // namespace detail

/// Memory that a call fills: a pointer and a size in bytes, or a contiguous range of plain
/// elements.
class mutable_buffer {
  public:
    constexpr mutable_buffer() noexcept = default;
    constexpr mutable_buffer(void *data, std::size_t size) noexcept : data_(data), size_(size) {}

    template <class Range, class Element = detail::element_t<Range>,
              class = detail::if_plain<Element>,
              class = std::enable_if_t<!std::is_const_v<Element> &&
                                       (std::is_lvalue_reference_v<Range> ||
                                        detail::is_borrowed<std::decay_t<Range>>)>>
    mutable_buffer(Range &&range) noexcept
        : data_(std::data(range)), size_(std::size(range) * sizeof(Element)) {}

    constexpr void *data() const noexcept { return data_; }
    constexpr std::size_t size() const noexcept { return size_; }

  private:
    void *data_ = nullptr;
    std::size_t size_ = 0;
};

/// Memory that a call reads: as mutable_buffer, or a C string without its NUL.
class const_buffer {
  public:
    constexpr const_buffer() noexcept = default;
    constexpr const_buffer(const void *data, std::size_t size) noexcept
        : data_(data), size_(size) {}
    constexpr const_buffer(mutable_buffer buffer) noexcept
        : data_(buffer.data()), size_(buffer.size()) {}

    template <class Text, class = std::enable_if_t<std::is_same_v<Text, const char *> ||
                                                   std::is_same_v<Text, char *>>>
    constexpr const_buffer(const Text &text) noexcept
        : data_(text), size_(std::char_traits<char>::length(text)) {}

    /// A string literal. An array with any other NUL than its last, or without that, may be meant
    /// as text or as bytes, and throws errc::invalid.
    template <std::size_t N>
    constexpr const_buffer(const char (&text)[N]) : data_(text), size_(N - 1) {
        if (std::string_view(text, N).find('\0') != N - 1) {
            throw error(errc::invalid, "this array of char is not just one C string; pass "
                                       "{pointer, size} or a std::string_view");
        }
    }

    /// Such an array may hold text or bytes. Say which, with a size or a std::string_view.
    template <std::size_t N> const_buffer(char (&)[N]) = delete;

    template <class Range, class Element = detail::element_t<const Range>,
              class = detail::if_plain<Element>>
    const_buffer(const Range &range) noexcept
        : data_(std::data(range)), size_(std::size(range) * sizeof(Element)) {}

    constexpr const void *data() const noexcept { return data_; }
    constexpr std::size_t size() const noexcept { return size_; }

  private:
    const void *data_ = nullptr;
    std::size_t size_ = 0;
};

/// A const_buffer that an operation reads after its start. A temporary container does not convert.
class lasting_buffer : public const_buffer {
  public:
    constexpr lasting_buffer(const void *data, std::size_t size) noexcept
        : const_buffer(data, size) {}

    template <class Source, class Plain = std::decay_t<Source>,
              class = std::enable_if_t<
                  std::is_convertible_v<Source, const_buffer> &&
                  (std::is_lvalue_reference_v<Source> || detail::is_borrowed<Plain> ||
                   std::is_same_v<Plain, const_buffer> || std::is_same_v<Plain, mutable_buffer>)>>
    lasting_buffer(Source &&source) : const_buffer(std::forward<Source>(source)) {}
};

namespace detail {

inline error last_error(mcas_status_t status) {
    return {static_cast<errc>(status), mcas_last_error(),
            mcas_last_error_may_have_been_applied() != 0};
}

inline void check(mcas_status_t status) {
    if (status != MCAS_OK) {
        throw last_error(status);
    }
}

/// Returns false for a missing key.
inline bool check_found(mcas_status_t status) {
    if (status == MCAS_E_KEY_NOT_FOUND) {
        return false;
    }
    check(status);
    return true;
}

/// The length is a reference, so that the call that sets it can be the other argument.
inline std::size_t check_length(mcas_status_t status, const std::uint64_t &length) {
    if (status == MCAS_E_INSUFFICIENT_BUFFER) {
        throw insufficient_buffer(last_error(status), length);
    }
    check(status);
    return length;
}

/// The C library would take a NUL for the end.
inline const char *c_text(const std::string &text) {
    if (text.find('\0') != std::string::npos) {
        throw error(errc::invalid,
                    "an address, a credential, a setting or a dtype cannot contain a NUL");
    }
    return text.c_str();
}

/// Rounds up, and takes anything past about 30,000 years for ever.
inline std::uint64_t milliseconds(std::chrono::duration<double, std::milli> time) noexcept {
    if (!(time.count() > 0)) {
        return 0;
    }
    if (time.count() > 1e15) {
        return MCAS_WAIT_FOREVER;
    }
    return static_cast<std::uint64_t>(std::chrono::ceil<std::chrono::milliseconds>(time).count());
}

/// The C library would take 0 for no expiry, and a time of over 48 bits must not wrap around before
/// the library can refuse it.
inline std::uint64_t ttl_ms(std::chrono::duration<double, std::milli> time) {
    const std::uint64_t rounded = milliseconds(time);
    if (rounded == 0) {
        throw error(errc::invalid, "a time to live must be above zero");
    }
    return std::min(rounded, UINT64_MAX / MCAS_TTL_MS(1));
}

inline std::string_view chars(const void *data, std::uint64_t size) noexcept {
    return {static_cast<const char *>(data), size};
}

struct free_memory {
    void operator()(void *memory) const noexcept { mcas_free_memory(memory); }
};

/// A block that the C library has allocated.
using block = std::unique_ptr<void, free_memory>;

/// The one owner of a handle. It keeps the handle that it came from open, so that objects can be
/// destroyed in any order.
class resource {
  public:
    resource(resource &&) noexcept = default;
    resource &operator=(resource &&) noexcept = default;

    /// The handle for the calls of mcas.h, or 0 after a move. It stays this object's.
    std::uint64_t native_handle() const noexcept { return state_ ? state_->handle : 0; }

    /// Closes it now, whatever still uses it, and throws the failure that the destructor would
    /// ignore. Closing again does nothing. Whichever thread returns from closing an operation,
    /// nothing touches its buffers any more.
    void close() {
        if (state_) {
            check(state_->close());
        }
    }

  protected:
    using closer = mcas_status_t (*)(std::uint64_t);

    resource() noexcept = default;
    ~resource() = default;

    bool is_open() const noexcept { return state_ && state_->closers == 0; }

    /// Makes this a second owner of the other's handle.
    void share(const resource &other) noexcept { state_ = other.state_; }

    /// Returns where the C library is to write the new handle.
    std::uint64_t *adopt(closer close_handle, const resource *parent = nullptr) {
        state_ = std::make_shared<state>();
        state_->close_handle = close_handle;
        state_->parent = parent ? parent->state_ : nullptr;
        return &state_->handle;
    }

  private:
    struct state {
        std::uint64_t handle = 0;
        std::atomic<int> closers{0};
        std::atomic<bool> gone{false};
        closer close_handle = nullptr;
        std::shared_ptr<state> parent;

        mcas_status_t close() noexcept {
            if (handle == 0 || gone) {
                return MCAS_OK;
            }
            // A thread that comes second calls too, since the library then has it wait for an
            // operation's buffers. A lock would hang a forked child, or an interrupt check that
            // closes.
            closers++;
            const mcas_status_t status = close_handle(handle);
            gone = true;
            return status == MCAS_E_INVALID && closers > 1 ? MCAS_OK : status;
        }
        ~state() { close(); }
    };

    std::shared_ptr<state> state_;
};

} // namespace detail
} // namespace mcas

#endif
