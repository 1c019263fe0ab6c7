// The heap of mcas_ado.h, with types and exceptions. Include <mcas_ccpm.hpp>, not this.
#ifndef MCAS_CCPM_HEAP_HPP
#define MCAS_CCPM_HEAP_HPP

#include "mcas_ado.h"

#include <cstddef>
#include <cstdint>
#include <cstring>
#include <stdexcept>
#include <string>
#include <type_traits>
#include <utility>

namespace mcas::ccpm {

/// What a failed operation throws. The plugin's caller gets its status and its text.
class error : public std::runtime_error {
  public:
    error(mcas_status_t status, const std::string &cause) : runtime_error(cause), status_(status) {}

    mcas_status_t status() const noexcept { return status_; }

  private:
    mcas_status_t status_;
};

/// Throws if a callback of mcas_ado.h has failed.
inline void check(const mcas_ado_work_t *work, mcas_status_t status) {
    if (status < MCAS_OK) {
        throw error(status, mcas_ado_last_error(work));
    }
}

/// A pointer to keep in the heap. It is an offset, so it is right wherever the value lies.
template <class T> struct ptr {
    std::uint64_t offset = 0;

    explicit operator bool() const noexcept { return offset != 0; }
    friend bool operator==(ptr a, ptr b) noexcept { return a.offset == b.offset; }
    friend bool operator!=(ptr a, ptr b) noexcept { return a.offset != b.offset; }
};

class heap;
template <class T> class ref;

namespace detail {

/// The stored part of a container. A copy would be a second owner of its memory.
struct container {
    container() = default;
    container(const container &) = delete;
    container &operator=(const container &) = delete;

    std::uint64_t words[4];
};

template <class T> constexpr bool is_plain = std::is_trivially_copy_constructible_v<T>;

/// Returns sizeof(T), if a heap can hold a T.
template <class T> constexpr std::uint64_t stored_size() {
    static_assert(std::is_standard_layout_v<T> && std::is_trivially_destructible_v<T>,
                  "a heap holds only numbers, ccpm's types, and plain structs of them");
    static_assert(!std::is_pointer_v<T>, "an address ends with its call; store a ccpm::ptr");
    static_assert(!std::is_array_v<T>, "store a std::array");
    static_assert(alignof(T) <= 16, "a heap aligns to 16 bytes at most");
    return sizeof(T);
}

/// Frees what an object owns, before the object itself goes.
template <class T> void release([[maybe_unused]] ref<T> object) {
    if constexpr (std::is_base_of_v<container, T>) {
        object.clear();
    } else if constexpr (!is_plain<T>) {
        T::clear(object); // A struct with containers needs `static void clear(ccpm::ref<T>)`.
    }
}

/// All that the containers need of a heap. The host checks every range, and keeps the undo log.
class storage {
  public:
    storage(const mcas_ado_work_t *work, mcas_ado_value_t value) : work_(work) {
        check(mcas_ado_heap_open(work, value, &handle_));
    }

    /// The bytes need not show later edits, so use them at once.
    const char *read(std::uint64_t at, std::uint64_t size) {
        mcas_bytes_t bytes{};
        check(mcas_ado_heap_read(work_, handle_, at, size, &bytes));
        return static_cast<const char *>(bytes.data);
    }

    char *edit(std::uint64_t at, std::uint64_t size) {
        mcas_buffer_t bytes{};
        change(mcas_ado_heap_edit(work_, handle_, at, size, &bytes));
        return static_cast<char *>(bytes.data);
    }

    template <class T> T load(std::uint64_t at) {
        alignas(T) unsigned char copy[sizeof(T)]; // T need not have a default constructor.
        return *static_cast<const T *>(std::memcpy(copy, read(at, sizeof(T)), sizeof(T)));
    }

    void store(std::uint64_t at, const void *data, std::uint64_t size) {
        if (size > 0) {
            std::memmove(edit(at, size), data, size);
        }
    }

    std::uint64_t root(std::uint64_t size) {
        std::uint64_t before = 0, at = 0;
        check(mcas_ado_heap_root(work_, handle_, &before));
        check(mcas_ado_heap_ensure_root(work_, handle_, size, &at));
        changed_ = changed_ || at != before;
        return at;
    }

    std::uint64_t allocate(std::uint64_t size) {
        std::uint64_t at = 0;
        change(mcas_ado_heap_allocate(work_, handle_, size, &at));
        return at;
    }

    void free(std::uint64_t at) {
        if (at != 0) {
            change(mcas_ado_heap_free(work_, handle_, at));
        }
    }

    void commit() {
        if (!half_done_.empty()) {
            throw error(MCAS_E_INVALID,
                        "the transaction must be rolled back after this failure: " + half_done_);
        }
        check(mcas_ado_heap_commit(work_, handle_));
        changed_ = false;
    }

    void rollback() {
        check(mcas_ado_heap_rollback(work_, handle_));
        changed_ = false;
        half_done_.clear();
    }

    bool changed() const noexcept { return changed_; }

    [[noreturn]] void fail(mcas_status_t status, const std::string &cause) {
        if (changed_ && half_done_.empty()) {
            half_done_ = cause;
        }
        throw error(status, cause);
    }

  private:
    void check(mcas_status_t status) {
        if (status != MCAS_OK) {
            fail(status, mcas_ado_last_error(work_));
        }
    }

    void change(mcas_status_t status) {
        check(status);
        changed_ = true;
    }

    const mcas_ado_work_t *work_;
    mcas_ado_heap_t handle_ = 0;
    bool changed_ = false;
    std::string half_done_; // a failure that may have come between two steps of a container
};

/// What every ref has.
template <class T> class located {
  public:
    located(storage &heap, std::uint64_t at) noexcept : heap_(&heap), at_(at) {}

    /// The object's place, to keep in the heap.
    ptr<T> pointer() const noexcept { return {at_}; }

  protected:
    storage *heap_;
    std::uint64_t at_;
};

} // namespace detail

/// Names an object of an open heap, and lasts as long as that. Assigning to it changes only which
/// object it names. The ref of a container has that container's methods instead of these.
template <class T> class ref : public detail::located<T> {
  public:
    using detail::located<T>::located;

    /// Returns a copy.
    T get() const { return this->heap_->template load<T>(this->at_); }

    void set(const T &value) const {
        static_assert(detail::is_plain<T>, "a container cannot be copied; set the other members");
        this->heap_->store(this->at_, &value, sizeof(T));
    }

    /// Logs the object, and gives it for writing until the next commit or rollback.
    T &edit() const {
        void *object = this->heap_->edit(this->at_, sizeof(T));
        return *static_cast<T *>(object);
    }

    /// Names a member: `root[&account::balance]`.
    template <class Member, class Struct> ref<Member> operator[](Member Struct::*member) const {
        static_assert(std::is_same_v<Struct, T>, "that is a member of another struct");
        static union unmade {
            constexpr unmade() : none() {}
            char none;
            T object;
        } sample;
        const auto offset = reinterpret_cast<std::uintptr_t>(&(sample.object.*member)) -
                            reinterpret_cast<std::uintptr_t>(&sample.object);
        static_assert(detail::stored_size<Member>() > 0);
        return {*this->heap_, this->at_ + offset};
    }
};

/// The heap in one value, as transact gives it. New objects are all zeros: no constructor runs.
class heap {
  public:
    heap(const heap &) = delete;
    heap &operator=(const heap &) = delete;

    /// Returns the object from which the plugin finds all others, and first makes it if there is
    /// none. A root that is too short for a T gives MCAS_E_INVALID.
    template <class T> ref<T> root() { return {storage_, storage_.root(detail::stored_size<T>())}; }

    /// Makes an object, or fails with MCAS_E_POOL_FULL.
    template <class T> ref<T> allocate() {
        return {storage_, storage_.allocate(detail::stored_size<T>())};
    }

    /// Frees what allocate made, with its containers. A null pointer is ignored.
    template <class T> void free(ptr<T> object) {
        if (object) {
            detail::release((*this)[object]);
            storage_.free(object.offset);
        }
    }

    /// Follows a pointer. A null one gives MCAS_E_INVALID.
    template <class T> ref<T> operator[](ptr<T> object) {
        if (!object) {
            throw error(MCAS_E_INVALID, "a null ccpm::ptr cannot be followed");
        }
        return {storage_, object.offset};
    }

    /// Makes the transaction durable, with all else that the call has changed, and starts another.
    /// If the heap has failed since the transaction's first change, it refuses until a rollback.
    void commit() { storage_.commit(); }

    /// Undoes the transaction, and starts another. The objects that it made must not be used.
    void rollback() { storage_.rollback(); }

  private:
    heap(const mcas_ado_work_t *work, mcas_ado_value_t value) : storage_(work, value) {}

    template <class Body>
    friend mcas_status_t transact(const mcas_ado_work_t *, mcas_ado_value_t, Body &&) noexcept;

    detail::storage storage_;
};

/// Opens the heap in a key's value or in pool memory, and runs `mcas_status_t body(heap &)`. A
/// value of 4096 or more zeros becomes an empty heap. If body succeeds, its changes are committed.
/// If it fails or throws they are not, and the result is the status for do_work to return.
template <class Body>
mcas_status_t transact(const mcas_ado_work_t *work, mcas_ado_value_t value, Body &&body) noexcept {
    try {
        heap opened(work, value);
        const mcas_status_t status = std::forward<Body>(body)(opened);
        if (status >= MCAS_OK && opened.storage_.changed()) {
            opened.commit();
        }
        return status;
    } catch (const error &failure) {
        return mcas_ado_fail(work, failure.status(), failure.what());
    } catch (const std::exception &failure) {
        return mcas_ado_fail(work, MCAS_E_PLUGIN_FAILED, failure.what());
    } catch (...) {
        return mcas_ado_fail(work, MCAS_E_PLUGIN_FAILED, "it threw what is no std::exception");
    }
}

} // namespace mcas::ccpm

#endif
