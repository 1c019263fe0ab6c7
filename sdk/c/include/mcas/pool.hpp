// Pools and views. Include <mcas.hpp>, not this.
#ifndef MCAS_POOL_HPP
#define MCAS_POOL_HPP

#include "operation.hpp"

namespace mcas {

class client;
class key_range;

/// A value as it was when the view was taken: on the same host, the pool's own memory. close()
/// throws errc::disconnected if the server was lost meanwhile, so that what was read may be wrong.
class view : public detail::resource {
  public:
    /// The bytes are gone once the view is closed or destroyed. A closed or moved view is empty.
    const char *data() const noexcept { return static_cast<const char *>(data_); }
    std::size_t size() const noexcept { return is_open() ? size_ : 0; }
    bool empty() const noexcept { return size() == 0; }
    const char *begin() const noexcept { return data(); }
    const char *end() const noexcept { return data() + size(); }
    std::string_view str() const noexcept { return {data(), size()}; }

  private:
    friend class pool;

    view(const resource &pool, std::string_view key) {
        detail::check(mcas_open_view(pool.native_handle(), key.data(), key.size(),
                                     adopt(mcas_close_view, &pool), &data_, &size_));
    }

    const void *data_ = nullptr;
    std::uint64_t size_ = 0;
};

/// An open pool. Each call is the one of the same name in mcas.h. A missing key throws
/// errc::key_not_found, unless the call returns an optional or a bool.
class pool : public detail::resource {
    using key_type = std::string_view;
    using keys_type = std::vector<std::string_view>;
    using ttl_type = std::optional<std::chrono::duration<double, std::milli>>;

  public:
    // ---- The pool itself ----

    const std::string &name() const noexcept { return name_; }

    pool_info info() const {
        mcas_pool_info_t *found = nullptr;
        call(mcas_get_pool_info, &found);
        const detail::block memory(found);
        return detail::pool_info_of(found);
    }

    std::uint64_t count() const {
        std::uint64_t keys = 0;
        call(mcas_count, &keys);
        return keys;
    }

    void grow(std::uint64_t size) const { call(mcas_grow_pool, size); }

    void configure(const std::string &setting) const {
        call(mcas_configure_pool, detail::c_text(setting));
    }

    std::uint64_t get_attribute(attribute which, key_type key = {}) const {
        std::uint64_t value = 0;
        call(mcas_get_attributes, detail::raw(which), key.data(), key.size(), &value);
        return value;
    }

    // ---- Values ----

    void put(key_type key, const_buffer value, write_mode mode = {}) const {
        call(mcas_put, key.data(), key.size(), value.data(), value.size(), detail::raw(mode));
    }

    [[nodiscard]] std::optional<blob> get(key_type key) const {
        void *value = nullptr;
        std::uint64_t length = 0;
        if (!detail::check_found(
                mcas_get(native_handle(), key.data(), key.size(), &value, &length))) {
            return std::nullopt;
        }
        return blob(detail::block(value), length);
    }

    /// Returns the value's length, or throws insufficient_buffer. So do get_direct and get_scatter.
    std::size_t get_into(key_type key, mutable_buffer buffer) const {
        return read(mcas_get_into, key, buffer.data(), buffer.size());
    }

    /// Returns whether there was such a key.
    bool erase(key_type key) const {
        return detail::check_found(mcas_erase(native_handle(), key.data(), key.size()));
    }

    void rename(key_type from, key_type to, write_mode mode = {}) const {
        call(mcas_rename, from.data(), from.size(), to.data(), to.size(), detail::raw(mode));
    }

    [[nodiscard]] bool exists(key_type key) const {
        std::int32_t found = 0;
        call(mcas_exists, key.data(), key.size(), &found);
        return found != 0;
    }

    key_info stat(key_type key) const {
        mcas_key_info_t found{};
        found.struct_size = sizeof found;
        call(mcas_stat, key.data(), key.size(), &found);
        return detail::key_info_of(found);
    }

    [[nodiscard]] view open_view(key_type key) const { return {*this, key}; }

    // ---- Cache pools. A put takes mcas::ttl(time) as its mode. ----

    /// The time is above zero, or std::nullopt for no expiry.
    void set_ttl(key_type key, ttl_type time) const {
        call(mcas_set_ttl, key.data(), key.size(), time ? detail::ttl_ms(*time) : 0);
    }

    void pin(key_type key) const { call(mcas_pin, key.data(), key.size()); }
    void unpin(key_type key) const { call(mcas_unpin, key.data(), key.size()); }

    /// How many of the keys exist before the first that does not, in any pool.
    std::size_t count_leading(const keys_type &keys) const {
        std::uint64_t leading = 0;
        call(mcas_count_leading, detail::to_c_keys(keys).data(), keys.size(), &leading);
        return leading;
    }

    // ---- Direct calls and tensors, whose buffers may be CUDA device memory ----

    void put_direct(key_type key, const_buffer value, write_mode mode = {}) const {
        call(mcas_put_direct, key.data(), key.size(), value.data(), value.size(),
             detail::raw(mode));
    }

    std::size_t get_direct(key_type key, mutable_buffer buffer) const {
        return read(mcas_get_direct, key, buffer.data(), buffer.size());
    }

    void put_gather(key_type key, const std::vector<const_buffer> &parts,
                    write_mode mode = {}) const {
        call(mcas_put_gather, key.data(), key.size(), detail::to_c_array(parts).data(),
             parts.size(), detail::raw(mode));
    }

    std::size_t get_scatter(key_type key, const std::vector<mutable_buffer> &parts) const {
        return read(mcas_get_scatter, key, detail::to_c_array(parts).data(), parts.size());
    }

    void put_direct_offset(key_type key, std::uint64_t offset, const_buffer data) const {
        call(mcas_put_direct_offset, key.data(), key.size(), offset, data.data(), data.size());
    }

    void get_direct_offset(key_type key, std::uint64_t offset, mutable_buffer buffer) const {
        call(mcas_get_direct_offset, key.data(), key.size(), offset, buffer.data(), buffer.size());
    }

    void put_tensor(key_type key, const tensor_info &tensor, const_buffer elements,
                    write_mode mode = {}) const {
        call(mcas_put_tensor, key.data(), key.size(), detail::c_text(tensor.dtype),
             tensor.shape.data(), tensor.shape.size(), elements.data(), elements.size(),
             detail::raw(mode));
    }

    void get_tensor(key_type key, const tensor_info &tensor, mutable_buffer elements) const {
        call(mcas_get_tensor, key.data(), key.size(), detail::c_text(tensor.dtype),
             tensor.shape.data(), tensor.shape.size(), elements.data(), elements.size());
    }

    stored_tensor stat_tensor(key_type key) const {
        mcas_tensor_info_t found{};
        found.struct_size = sizeof found;
        call(mcas_stat_tensor, key.data(), key.size(), &found);
        return {{found.dtype, {found.shape, found.shape + found.rank}}, found.length};
    }

    // ---- Batches: each item has its outcome. One that cannot go on throws batch_error. ----

    [[nodiscard]] std::vector<outcome> put_many(const std::vector<entry<const_buffer>> &entries,
                                                write_mode mode = {}) const {
        return write_many(mcas_put_many, detail::to_c_array(entries), detail::raw(mode));
    }

    [[nodiscard]] std::vector<outcome> erase_many(const keys_type &keys) const {
        return write_many(mcas_erase_many, detail::to_c_array(keys));
    }

    results<read_outcome> get_many(const keys_type &keys) const {
        auto items = detail::to_c_array(keys);
        void *memory = nullptr;
        const mcas_status_t status =
            mcas_get_many(native_handle(), items.data(), items.size(), &memory);
        return detail::reads_of(status, items.data(), items.size(), detail::block(memory));
    }

    results<read_outcome> get_direct_many(const std::vector<entry<mutable_buffer>> &entries) const {
        return read_many(mcas_get_direct_many, detail::to_c_array(entries));
    }

    results<read_outcome> exists_many(const keys_type &keys) const {
        return read_many(mcas_exists_many, detail::to_c_array(keys));
    }

    // ---- Search: "next:", "exact:KEY", "prefix:PREFIX" or "regex:PATTERN" ----

    [[nodiscard]] std::optional<match> find(std::string_view expression,
                                            std::uint64_t position = 0) const {
        void *key = nullptr;
        std::uint64_t length = 0;
        if (!detail::check_found(mcas_find(native_handle(), expression.data(), expression.size(),
                                           position, &key, &length, &position))) {
            return std::nullopt;
        }
        const detail::block memory(key);
        return match{std::string(detail::chars(key, length)), position};
    }

    [[nodiscard]] page scan(std::string_view expression, key_type from = {},
                            std::uint64_t limit = UINT64_MAX) const {
        mcas_page_t *found = nullptr;
        call(mcas_scan, expression.data(), expression.size(), from.data(), from.size(), limit,
             &found);
        const detail::block memory(found);
        const auto copy = [](mcas_bytes_t key) {
            return std::string(detail::chars(key.data, key.length));
        };
        return {detail::convert(found->keys, found->count, copy),
                found->more ? std::optional(copy(found->next)) : std::nullopt};
    }

    /// All the keys that match, in order, fetched a page at a time. The range keeps the pool open.
    [[nodiscard]] key_range keys(std::string expression = "next:") const;

    // ---- Active Data Objects ----

    std::vector<response> invoke_ado(key_type key, const_buffer request,
                                     std::uint64_t value_size = 0, ado_flags flags = {}) const {
        return invoke(mcas_invoke_ado, key, request.data(), request.size(), value_size,
                      detail::raw(flags));
    }

    std::vector<response> invoke_put_ado(key_type key, const_buffer request, const_buffer value,
                                         std::uint64_t root_length = 0,
                                         ado_flags flags = {}) const {
        return invoke(mcas_invoke_put_ado, key, request.data(), request.size(), value.data(),
                      value.size(), root_length, detail::raw(flags));
    }

    [[nodiscard]] std::vector<invocation_outcome>
    invoke_ado_many(const std::vector<invocation> &invocations, ado_flags flags = {}) const {
        auto calls = detail::to_c_array(invocations);
        void *responses = nullptr;
        const mcas_status_t status = mcas_invoke_ado_many(
            native_handle(), calls.data(), calls.size(), detail::raw(flags), &responses);
        const detail::block memory(responses);
        return detail::invoked_of(status, calls.data(), calls.size());
    }

    // ---- Asynchronous calls. Only the memory of values must outlast the start. ----

    operation<void> async_put(key_type key, lasting_buffer value, write_mode mode = {}) const {
        return {*this,        mcas_async_put, key.data(),       key.size(),
                value.data(), value.size(),   detail::raw(mode)};
    }

    operation<std::optional<blob>> async_get(key_type key) const {
        return {*this, mcas_async_get, key.data(), key.size()};
    }

    operation<bool> async_erase(key_type key) const {
        return {*this, mcas_async_erase, key.data(), key.size()};
    }

    operation<void> async_rename(key_type from, key_type to, write_mode mode = {}) const {
        return {*this,     mcas_async_rename, from.data(),      from.size(),
                to.data(), to.size(),         detail::raw(mode)};
    }

    operation<void> async_set_ttl(key_type key, ttl_type time) const {
        return {*this, mcas_async_set_ttl, key.data(), key.size(),
                time ? detail::ttl_ms(*time) : 0};
    }

    operation<void> async_pin(key_type key) const {
        return {*this, mcas_async_pin, key.data(), key.size()};
    }

    operation<void> async_unpin(key_type key) const {
        return {*this, mcas_async_unpin, key.data(), key.size()};
    }

    operation<std::size_t> async_count_leading(const keys_type &keys) const {
        return {*this, mcas_async_count_leading, detail::to_c_keys(keys).data(), keys.size()};
    }

    operation<void> async_put_direct(key_type key, lasting_buffer value,
                                     write_mode mode = {}) const {
        return {*this,        mcas_async_put_direct, key.data(),       key.size(),
                value.data(), value.size(),          detail::raw(mode)};
    }

    operation<std::size_t> async_get_direct(key_type key, mutable_buffer buffer) const {
        return {*this, mcas_async_get_direct, key.data(), key.size(), buffer.data(), buffer.size()};
    }

    operation<void> async_put_gather(key_type key, const std::vector<lasting_buffer> &parts,
                                     write_mode mode = {}) const {
        return {*this,
                mcas_async_put_gather,
                key.data(),
                key.size(),
                detail::to_c_array(parts).data(),
                parts.size(),
                detail::raw(mode)};
    }

    operation<std::size_t> async_get_scatter(key_type key,
                                             const std::vector<mutable_buffer> &parts) const {
        return {*this,      mcas_async_get_scatter,           key.data(),
                key.size(), detail::to_c_array(parts).data(), parts.size()};
    }

    operation<void> async_put_direct_offset(key_type key, std::uint64_t offset,
                                            lasting_buffer data) const {
        return {
            *this,      mcas_async_put_direct_offset, key.data(), key.size(), offset, data.data(),
            data.size()};
    }

    operation<void> async_get_direct_offset(key_type key, std::uint64_t offset,
                                            mutable_buffer buffer) const {
        return {*this,        mcas_async_get_direct_offset,
                key.data(),   key.size(),
                offset,       buffer.data(),
                buffer.size()};
    }

    operation<void> async_put_tensor(key_type key, const tensor_info &tensor,
                                     lasting_buffer elements, write_mode mode = {}) const {
        return {*this,
                mcas_async_put_tensor,
                key.data(),
                key.size(),
                detail::c_text(tensor.dtype),
                tensor.shape.data(),
                tensor.shape.size(),
                elements.data(),
                elements.size(),
                detail::raw(mode)};
    }

    operation<void> async_get_tensor(key_type key, const tensor_info &tensor,
                                     mutable_buffer elements) const {
        return {*this,
                mcas_async_get_tensor,
                key.data(),
                key.size(),
                detail::c_text(tensor.dtype),
                tensor.shape.data(),
                tensor.shape.size(),
                elements.data(),
                elements.size()};
    }

    operation<std::vector<outcome>>
    async_put_many(const std::vector<entry<lasting_buffer>> &entries, write_mode mode = {}) const {
        return {*this, mcas_async_put_many, detail::to_c_array(entries).data(), entries.size(),
                detail::raw(mode)};
    }

    operation<std::vector<outcome>> async_erase_many(const keys_type &keys) const {
        return {*this, mcas_async_erase_many, detail::to_c_array(keys).data(), keys.size()};
    }

    operation<results<read_outcome>> async_get_many(const keys_type &keys) const {
        return {*this, mcas_async_get_many, detail::to_c_array(keys).data(), keys.size()};
    }

    operation<results<read_outcome>>
    async_get_direct_many(const std::vector<entry<mutable_buffer>> &entries) const {
        return {*this, mcas_async_get_direct_many, detail::to_c_array(entries).data(),
                entries.size()};
    }

    operation<results<read_outcome>> async_exists_many(const keys_type &keys) const {
        return {*this, mcas_async_exists_many, detail::to_c_array(keys).data(), keys.size()};
    }

    operation<std::vector<response>> async_invoke_ado(key_type key, const_buffer request,
                                                      std::uint64_t value_size = 0,
                                                      ado_flags flags = {}) const {
        return {*this,          mcas_async_invoke_ado, key.data(), key.size(),
                request.data(), request.size(),        value_size, detail::raw(flags)};
    }

    operation<std::vector<response>> async_invoke_put_ado(key_type key, const_buffer request,
                                                          lasting_buffer value,
                                                          std::uint64_t root_length = 0,
                                                          ado_flags flags = {}) const {
        return {*this,          mcas_async_invoke_put_ado,
                key.data(),     key.size(),
                request.data(), request.size(),
                value.data(),   value.size(),
                root_length,    detail::raw(flags)};
    }

    operation<std::vector<invocation_outcome>>
    async_invoke_ado_many(const std::vector<invocation> &invocations, ado_flags flags = {}) const {
        return {*this, mcas_async_invoke_ado_many, detail::to_c_array(invocations).data(),
                invocations.size(), detail::raw(flags)};
    }

  private:
    friend class client;
    friend class key_range;

    pool() noexcept = default;

    template <class Open, class... Arguments>
    pool(const resource &client, Open open, std::string_view name, Arguments... arguments)
        : name_(name) {
        detail::check(open(client.native_handle(), name.data(), name.size(), arguments...,
                           adopt(mcas_close_pool, &client)));
    }

    template <class Call, class... Arguments>
    void call(Call function, Arguments... arguments) const {
        detail::check(function(native_handle(), arguments...));
    }

    template <class Call, class Room>
    std::size_t read(Call function, key_type key, Room room, std::size_t size) const {
        std::uint64_t length = 0;
        return detail::check_length(
            function(native_handle(), key.data(), key.size(), room, size, &length), length);
    }

    template <class Call, class... Flags>
    std::vector<outcome> write_many(Call function, std::vector<mcas_item_t> items,
                                    Flags... flags) const {
        return detail::writes_of(function(native_handle(), items.data(), items.size(), flags...),
                                 items.data(), items.size());
    }

    template <class Call>
    results<read_outcome> read_many(Call function, std::vector<mcas_item_t> items) const {
        return detail::reads_of(function(native_handle(), items.data(), items.size()), items.data(),
                                items.size(), nullptr);
    }

    template <class Call, class... Arguments>
    std::vector<response> invoke(Call function, key_type key, Arguments... arguments) const {
        mcas_response_t *responses = nullptr;
        std::uint64_t count = 0;
        call(function, key.data(), key.size(), arguments..., &responses, &count);
        const detail::block memory(responses);
        return detail::responses_of(responses, count);
    }

    std::string name_;
};

} // namespace mcas

#endif
