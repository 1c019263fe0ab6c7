// The C++17 client of MCAS: mcas.h with types that own their handles. Link with -lmcasclient.
//
// Each call does what mcas.h says of the call with its name, and throws mcas::error if it fails.
// Objects can be moved but not copied, and destroyed in any order: a pool keeps its client
// connected, and a view, an operation or a key_range keeps its pool open. Any threads may share
// one.
//
// Nothing in mcas::detail is for programs. A later release may add enumerators, overloads, and
// fields at the end of a struct.
#ifndef MCAS_HPP
#define MCAS_HPP

#include "mcas/key_range.hpp"
#include "mcas/pool.hpp"

#include <map>

namespace mcas {

/// The release of the library that is loaded, such as "0.1.0".
inline std::string_view version() noexcept { return mcas_version(); }

/// Throws errc::invalid unless the range is empty, or CUDA device memory that this process can use.
inline void check_device_memory(const_buffer memory) {
    detail::check(mcas_check_device_memory(memory.data(), memory.size()));
}

/// Memory that is prepared for direct calls. The memory must outlast this object.
class [[nodiscard]] registration : public detail::resource {
  public:
    /// The range to pass to direct calls. That of a dma-buf is for nothing else.
    mutable_buffer memory() const noexcept { return {data_, size_}; }

    /// "host", "pinned", "dma-buf", "peermem" or "copy".
    std::string_view route() const {
        const char *name = nullptr;
        detail::check(mcas_get_route(native_handle(), &name));
        return name;
    }

  private:
    friend class client;

    registration(const resource &client, const_buffer memory, routing route)
        : data_(const_cast<void *>(memory.data())), size_(memory.size()) {
        detail::check(mcas_register_direct_memory(client.native_handle(), data_, size_,
                                                  detail::raw(route),
                                                  adopt(mcas_unregister_direct_memory, &client)));
    }

    registration(const resource &client, int fd, std::uint64_t offset, std::size_t size,
                 routing route)
        : size_(size) {
        detail::check(mcas_register_dma_buf(client.native_handle(), fd, offset, size,
                                            detail::raw(route),
                                            adopt(mcas_unregister_direct_memory, &client), &data_));
    }

    void *data_ = nullptr;
    std::size_t size_;
};

/// Who a client is, and how it checks its server: see mcas_credentials_t.
struct credentials {
    std::string token{};
    std::string token_file{};
    std::string ca_file{};
    std::string cert_file{};
    std::string key_file{};
    std::string server_name{};
    bool tls = false;

    /// Those that a client takes if it is given none.
    static credentials from_environment() {
        mcas_credentials_t *raw = nullptr;
        detail::check(mcas_credentials_from_environment(&raw));
        const detail::block memory(raw);
        return {raw->token,    raw->token_file,  raw->ca_file, raw->cert_file,
                raw->key_file, raw->server_name, raw->tls != 0};
    }
};

/// The shards of a client, in any order: a list, or a text with commas between them.
class addresses {
  public:
    addresses(const char *text) : text_(text) {}
    addresses(std::string text) : text_(std::move(text)) {}
    addresses(std::initializer_list<std::string> list)
        : addresses(std::vector<std::string>(list)) {}

    addresses(const std::vector<std::string> &list) {
        for (std::size_t i = 0; i < list.size(); i++) {
            text_ += (i == 0 ? "" : ",") + list[i];
        }
    }

  private:
    friend class client;
    std::string text_;
};

/// A connection to one shard or several. close() ends the calls that are in progress with
/// errc::canceled.
class client : public detail::resource {
  public:
    /// Connects to "host:port" by the fastest transport; "shm://", "rdma://" or "tcp://" before it
    /// insists on one. The timeout bounds each call. The credentials are the environment's.
    explicit client(const addresses &shards, std::chrono::duration<double, std::milli> timeout =
                                                 std::chrono::milliseconds(MCAS_DEFAULT_TIMEOUT_MS))
        : client(shards, credentials::from_environment(), timeout) {}

    /// These credentials, even empty ones, replace all of the environment's.
    client(const addresses &shards, const credentials &given,
           std::chrono::duration<double, std::milli> timeout =
               std::chrono::milliseconds(MCAS_DEFAULT_TIMEOUT_MS)) {
        mcas_credentials_t raw{};
        raw.struct_size = sizeof raw;
        raw.token = detail::c_text(given.token);
        raw.token_file = detail::c_text(given.token_file);
        raw.ca_file = detail::c_text(given.ca_file);
        raw.cert_file = detail::c_text(given.cert_file);
        raw.key_file = detail::c_text(given.key_file);
        raw.server_name = detail::c_text(given.server_name);
        raw.tls = given.tls;
        mcas_connect_options_t options{};
        options.struct_size = sizeof options;
        options.credentials = &raw;
        options.timeout_ms = detail::milliseconds(timeout);
        if (options.timeout_ms == 0) {
            throw error(errc::invalid, "the timeout must be above zero");
        }
        detail::check(mcas_connect(detail::c_text(shards.text_), &options, adopt(mcas_disconnect)));
    }

    /// "shm", "rdma" or "tcp".
    std::string_view transport() const {
        const char *name = nullptr;
        detail::check(mcas_get_transport(native_handle(), &name));
        return name;
    }

    std::map<std::string, std::uint64_t> statistics() const {
        mcas_counter_t *counters = nullptr;
        std::uint64_t count = 0;
        detail::check(mcas_get_statistics(native_handle(), &counters, &count));
        const detail::block memory(counters);
        std::map<std::string, std::uint64_t> values;
        for (std::uint64_t i = 0; i < count; i++) {
            values.emplace(counters[i].name, counters[i].value);
        }
        return values;
    }

    /// Throws errc::not_supported if the server is in no cluster.
    mcas::cluster_info cluster_info() const {
        mcas_cluster_info_t *found = nullptr;
        detail::check(mcas_get_cluster_info(native_handle(), &found));
        const detail::block memory(found);
        return {found->group, detail::convert(found->nodes, found->node_count, detail::node_of),
                detail::convert(found->partitions, found->partition_count, detail::partition_of)};
    }

    /// Creates a pool and opens it. One that exists is opened as it is.
    pool create_pool(std::string_view name, std::uint64_t size,
                     const pool_options &options = {}) const {
        mcas_pool_options_t layout{};
        layout.struct_size = sizeof layout;
        layout.partitions = options.partitions;
        layout.replicas = options.replicas;
        layout.min_replicas = options.min_replicas;
        const std::uint32_t flags = detail::raw(options.access) |
                                    (options.create_only ? MCAS_CREATE_ONLY : 0) |
                                    (options.evict ? MCAS_EVICT : 0);
        return {*this, mcas_create_pool_with, name, size, options.expected_count, flags, &layout};
    }

    [[nodiscard]] pool open_pool(std::string_view name, access mode = {}) const {
        return {*this, mcas_open_pool, name, detail::raw(mode)};
    }

    void delete_pool(std::string_view name) const {
        detail::check(mcas_delete_pool(native_handle(), name.data(), name.size()));
    }

    std::vector<pool_info> list_pools() const {
        mcas_pool_info_t **pools = nullptr;
        std::uint64_t count = 0;
        detail::check(mcas_list_pools(native_handle(), &pools, &count));
        const detail::block memory(pools);
        return detail::convert(pools, count, detail::pool_info_of);
    }

    registration register_direct_memory(lasting_buffer memory, routing route = {}) const {
        return {*this, memory, route};
    }

    /// You keep fd.
    registration register_dma_buf(int fd, std::uint64_t offset, std::size_t size,
                                  routing route = {}) const {
        return {*this, fd, offset, size, route};
    }
};

} // namespace mcas

#endif
