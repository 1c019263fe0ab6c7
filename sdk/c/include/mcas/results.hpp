// The arguments and results of calls. Include <mcas.hpp>, not this.
#ifndef MCAS_RESULTS_HPP
#define MCAS_RESULTS_HPP

#include "basics.hpp"

#include <optional>
#include <vector>

namespace mcas {

/// Combine one with a ttl() by |.
enum class write_mode : std::uint64_t { replace = 0, dont_stomp = MCAS_DONT_STOMP };

constexpr write_mode operator|(write_mode a, write_mode b) noexcept {
    return static_cast<write_mode>(static_cast<std::uint64_t>(a) | static_cast<std::uint64_t>(b));
}

/// The mode of a put into a cache pool whose key is to expire after this time, which is above zero.
inline write_mode ttl(std::chrono::duration<double, std::milli> time) {
    return static_cast<write_mode>(MCAS_TTL_MS(detail::ttl_ms(time)));
}

/// How a pool is opened. Combine them with |.
enum class access : std::uint32_t {
    read_write = 0,
    read_only = MCAS_READ_ONLY,
    verify = MCAS_VERIFY, ///< every read is checked against the value's checksum
};

constexpr access operator|(access a, access b) noexcept {
    return static_cast<access>(static_cast<std::uint32_t>(a) | static_cast<std::uint32_t>(b));
}

/// Whether device memory may be copied through host memory.
enum class routing : std::uint32_t { any = 0, require_direct = MCAS_REQUIRE_DIRECT };

/// MCAS_ADO_* in mcas.h says what each does. Combine them with |.
enum class ado_flags : std::uint32_t {
    none = 0,
    async = MCAS_ADO_ASYNC,
    create_on_demand = MCAS_ADO_CREATE_ON_DEMAND,
    create_only = MCAS_ADO_CREATE_ONLY,
    no_overwrite = MCAS_ADO_NO_OVERWRITE,
    detached = MCAS_ADO_DETACHED,
    read_only = MCAS_ADO_READ_ONLY,
    zero_new_value = MCAS_ADO_ZERO_NEW_VALUE,
};

constexpr ado_flags operator|(ado_flags a, ado_flags b) noexcept {
    return static_cast<ado_flags>(static_cast<std::uint32_t>(a) | static_cast<std::uint32_t>(b));
}

/// MCAS_ATTRIBUTE_* in mcas.h has the units.
enum class attribute : std::uint32_t {
    value_len = MCAS_ATTRIBUTE_VALUE_LEN,
    count = MCAS_ATTRIBUTE_COUNT,
    crc32 = MCAS_ATTRIBUTE_CRC32,
    auto_hashtable_expansion = MCAS_ATTRIBUTE_AUTO_HASHTABLE_EXPANSION,
    percent_used = MCAS_ATTRIBUTE_PERCENT_USED,
    write_epoch_time = MCAS_ATTRIBUTE_WRITE_EPOCH_TIME,
    memory_type = MCAS_ATTRIBUTE_MEMORY_TYPE,
    memory_size = MCAS_ATTRIBUTE_MEMORY_SIZE,
};

struct pool_options {
    std::uint64_t expected_count = 0; ///< sizes the table, which grows by itself in any case
    bool create_only = false;
    mcas::access access = mcas::access::read_write;
    bool evict = false; ///< a cache pool: when it is full, the least recently used keys go
    std::uint64_t partitions = 0; ///< as in mcas_pool_options_t
    std::uint64_t replicas = 0;
    std::uint64_t min_replicas = 0;
};

/// As mcas_pool_info_t.
struct pool_info {
    std::string name;
    std::uint64_t size, used, count;
    std::string backend, medium, survives, fault;
    std::uint64_t partitions, replicas;
    bool evict;
    std::uint64_t min_replicas = 0;
    std::string degraded = {};
    std::uint64_t damaged = 0;
};

/// As mcas_node_info_t.
struct node_info {
    std::string name, address, state;
    std::vector<std::string> shards;
};

/// As mcas_partition_info_t.
struct partition_info {
    std::string pool;
    std::uint64_t index, epoch;
    std::string primary;
    std::vector<std::string> backups, joining;
};

struct cluster_info {
    std::string group;
    std::vector<node_info> nodes;
    std::vector<partition_info> partitions; ///< of the replicated pools
};

struct key_info {
    using time_point = std::chrono::time_point<std::chrono::system_clock, std::chrono::nanoseconds>;

    std::size_t length;
    std::uint32_t crc32; ///< as zlib computes it
    time_point written;
    std::optional<time_point> expires;
    bool pinned;
};

/// A tensor's type, such as "float32", and shape. Its elements are in row-major order.
struct tensor_info {
    std::string dtype;
    std::vector<std::int64_t> shape;
};

struct stored_tensor : tensor_info {
    std::size_t length; ///< of the elements, in bytes
};

struct match {
    std::string key;
    std::uint64_t position;
};

struct page {
    std::vector<std::string> keys;
    std::optional<std::string> next; ///< where the next page starts, if there may be more
};

/// A copy of a value. A NUL follows its last byte.
class blob {
  public:
    blob(detail::block memory, std::size_t size) noexcept
        : memory_(std::move(memory)), size_(size) {}

    const char *data() const noexcept { return static_cast<const char *>(memory_.get()); }
    std::size_t size() const noexcept { return memory_ ? size_ : 0; }
    bool empty() const noexcept { return size() == 0; }
    const char *begin() const noexcept { return data(); }
    const char *end() const noexcept { return data() + size(); }

    /// It lasts as long as this object.
    std::string_view str() const noexcept { return {data(), size()}; }

  private:
    detail::block memory_;
    std::size_t size_;
};

/// An array that owns the bytes that its elements refer to.
template <class T> class [[nodiscard]] results {
  public:
    results(detail::block memory, std::vector<T> elements) noexcept
        : memory_(std::move(memory)), elements_(std::move(elements)) {}

    auto begin() const noexcept { return elements_.begin(); }
    auto end() const noexcept { return elements_.end(); }
    std::size_t size() const noexcept { return elements_.size(); }
    bool empty() const noexcept { return elements_.empty(); }
    const T &operator[](std::size_t index) const noexcept { return elements_[index]; }

  private:
    detail::block memory_;
    std::vector<T> elements_;
};

/// One answer of a plugin.
struct response {
    std::uint32_t layer; ///< the plugin's place in the shard's list, from 0
    std::string data;
};

template <class Buffer> struct entry {
    std::string_view key;
    Buffer value;
};

struct invocation {
    std::string_view key;
    const_buffer request;
    std::uint64_t value_size = 0;
};

/// How one item of a batch ended. It is true if it succeeded.
struct outcome {
    std::error_code error;
    bool may_have_been_applied;

    explicit operator bool() const noexcept { return !error; }
};

struct read_outcome : outcome {
    std::size_t length;     ///< of the value; also with errc::insufficient_buffer
    std::string_view value; ///< from get_many
};

struct invocation_outcome : outcome {
    std::vector<response> responses;
};

/// A batch could not get through all its items.
class batch_error : public error {
  public:
    batch_error(const error &cause, std::vector<outcome> outcomes)
        : error(cause),
          outcomes_(std::make_shared<const std::vector<outcome>>(std::move(outcomes))) {}

    /// How each item ended. It is empty if the batch was refused as a whole.
    const std::vector<outcome> &outcomes() const noexcept { return *outcomes_; }

  private:
    std::shared_ptr<const std::vector<outcome>> outcomes_;
};

namespace detail {

template <class Flags> constexpr auto raw(Flags flags) noexcept {
    return static_cast<std::underlying_type_t<Flags>>(flags);
}

template <class From, class Convert>
auto convert(const From *from, std::size_t count, Convert one) {
    std::vector<decltype(one(*from))> converted;
    converted.reserve(count);
    for (std::size_t i = 0; i < count; i++) {
        converted.push_back(one(from[i]));
    }
    return converted;
}

// ---- To C ----

inline mcas_bytes_t to_c(const_buffer part) noexcept { return {part.data(), part.size()}; }
inline mcas_buffer_t to_c(mutable_buffer part) noexcept { return {part.data(), part.size()}; }
inline mcas_item_t to_c(std::string_view key) noexcept {
    return {key.data(), key.size(), nullptr, 0, 0, 0};
}

template <class Buffer> mcas_item_t to_c(const entry<Buffer> &item) noexcept {
    return {item.key.data(),
            item.key.size(),
            const_cast<void *>(static_cast<const void *>(item.value.data())),
            item.value.size(),
            0,
            0};
}

inline mcas_invocation_t to_c(const invocation &call) noexcept {
    return {call.key.data(),
            call.key.size(),
            call.request.data(),
            call.request.size(),
            call.value_size,
            nullptr,
            0,
            0,
            0};
}

template <class T> auto to_c_array(const std::vector<T> &elements) {
    return convert(elements.data(), elements.size(), [](const T &one) { return to_c(one); });
}

inline std::vector<mcas_bytes_t> to_c_keys(const std::vector<std::string_view> &keys) {
    return convert(keys.data(), keys.size(),
                   [](std::string_view key) { return mcas_bytes_t{key.data(), key.size()}; });
}

// ---- From C ----

inline std::vector<std::string> texts(const char *const *first, std::size_t count) {
    return std::vector<std::string>(first, first + count);
}

inline pool_info pool_info_of(const mcas_pool_info_t *info) {
    pool_info result{std::string(chars(info->name.data, info->name.length)),
                     info->size,
                     info->used,
                     info->count,
                     info->backend,
                     info->medium,
                     info->survives,
                     info->fault,
                     info->partitions,
                     info->replicas,
                     info->evict != 0};
    if (info->struct_size > offsetof(mcas_pool_info_t, damaged)) { // The library may be older.
        result.min_replicas = info->min_replicas;
        result.degraded = info->degraded;
        result.damaged = info->damaged;
    }
    return result;
}

inline node_info node_of(const mcas_node_info_t *info) {
    return {info->name, info->address, info->state, texts(info->shards, info->shard_count)};
}

inline partition_info partition_of(const mcas_partition_info_t *info) {
    return {std::string(chars(info->pool.data, info->pool.length)),
            info->index,
            info->epoch,
            info->primary,
            texts(info->backups, info->backup_count),
            texts(info->joining, info->joining_count)};
}

inline key_info key_info_of(const mcas_key_info_t &info) noexcept {
    const auto time = [](std::int64_t ns) {
        return key_info::time_point(std::chrono::nanoseconds(ns));
    };
    return {info.length, info.crc32, time(info.written_ns),
            info.expires_ns != 0 ? std::optional(time(info.expires_ns)) : std::nullopt,
            info.pinned != 0};
}

inline std::vector<response> responses_of(const mcas_response_t *responses, std::size_t count) {
    return convert(responses, count, [](const mcas_response_t &one) {
        return response{one.layer, std::string(chars(one.data, one.length))};
    });
}

template <class Item> outcome outcome_of(const Item &item) noexcept {
    return {item.status == MCAS_OK ? std::error_code() : static_cast<errc>(item.status),
            item.may_have_been_applied != 0};
}

template <class Item> void check_batch(mcas_status_t status, const Item *items, std::size_t count) {
    if (status != MCAS_OK) {
        throw batch_error(
            last_error(status),
            convert(items, count > MCAS_MAX_BATCH_ITEMS ? 0 : count, outcome_of<Item>));
    }
}

inline std::vector<outcome> writes_of(mcas_status_t status, const mcas_item_t *items,
                                      std::size_t count) {
    check_batch(status, items, count);
    return convert(items, count, outcome_of<mcas_item_t>);
}

/// The items' values count only if they lie in memory.
inline results<read_outcome> reads_of(mcas_status_t status, const mcas_item_t *items,
                                      std::size_t count, block memory) {
    check_batch(status, items, count);
    auto outcomes = convert(items, count, [&](const mcas_item_t &item) {
        const bool measured = item.status == MCAS_OK || item.status == MCAS_E_INSUFFICIENT_BUFFER;
        return read_outcome{outcome_of(item), measured ? item.value_length : 0,
                            memory && item.value ? chars(item.value, item.value_length)
                                                 : std::string_view()};
    });
    return {std::move(memory), std::move(outcomes)};
}

inline std::vector<invocation_outcome>
invoked_of(mcas_status_t status, const mcas_invocation_t *calls, std::size_t count) {
    check_batch(status, calls, count);
    return convert(calls, count, [](const mcas_invocation_t &call) {
        return invocation_outcome{outcome_of(call),
                                  responses_of(call.responses, call.response_count)};
    });
}

} // namespace detail
} // namespace mcas

#endif
