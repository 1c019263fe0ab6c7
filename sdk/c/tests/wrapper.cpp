// What the C++ wrapper adds to the C library: ownership, conversions and exceptions. The calls
// themselves are covered by conformance.cpp. Run it as: PROGRAM ADDRESS ADDRESS NODE
#include <mcas.hpp>

#include <algorithm>
#include <array>
#include <cstdlib>
#include <iostream>
#include <thread>

using namespace std::chrono_literals;

static_assert(mcas::detail::raw(mcas::access::read_only | mcas::access::verify) ==
              (MCAS_READ_ONLY | MCAS_VERIFY));
static_assert(!std::is_copy_constructible_v<mcas::pool> &&
              std::is_nothrow_move_assignable_v<mcas::pool>);
static_assert(std::is_nothrow_move_constructible_v<mcas::operation<void>>);
static_assert(std::is_nothrow_copy_constructible_v<mcas::batch_error>);
static_assert(!std::is_convertible_v<const std::string &, mcas::mutable_buffer>);
static_assert(!std::is_convertible_v<std::vector<std::string> &, mcas::const_buffer>);
static_assert(!std::is_convertible_v<char (&)[8], mcas::const_buffer>);
static_assert(!std::is_convertible_v<std::string, mcas::lasting_buffer>);
static_assert(std::is_convertible_v<std::string &, mcas::lasting_buffer>);
static_assert(std::is_convertible_v<std::string_view, mcas::lasting_buffer>);
static_assert(!std::is_convertible_v<std::string, mcas::mutable_buffer>);
#if __cplusplus >= 202002L
static_assert(std::is_convertible_v<std::span<float>, mcas::mutable_buffer>);
static_assert(std::is_convertible_v<std::span<const float>, mcas::lasting_buffer>);
static_assert(!std::is_convertible_v<std::span<const float>, mcas::mutable_buffer>);
#endif

namespace {

std::string address, second_address;

void check(bool holds, int line) {
    if (!holds) {
        std::cerr << "wrapper.cpp:" << line << ": not true\n";
        std::exit(1);
    }
}

template <class Call> std::error_code failure_of(Call call) {
    try {
        call();
    } catch (const std::system_error &failure) {
        return failure.code();
    }
    return {};
}

#define CHECK(...) check(__VA_ARGS__, __LINE__)
#define THROWS(status, ...) CHECK(failure_of([&] { (void)(__VA_ARGS__); }) == mcas::errc::status)

mcas::pool open() { return mcas::client(address).create_pool("test", 1); }

void objects_keep_what_they_need() {
    const mcas::client client(address);
    open().put("k", "value");
    {
        const mcas::view view = open().open_view("k");
        auto reading = open().async_get("k");
        CHECK(view.str() == "value" && reading.get()->str() == "value" &&
              reading.get()->size() == 5);
        THROWS(pool_in_use, client.delete_pool("test"));
    }
    {
        auto keys = open().keys();
        THROWS(pool_in_use, client.delete_pool("test"));
        CHECK(*keys.begin() == "k");
    }
    client.delete_pool("test");
    CHECK(client.list_pools().empty());
}

void moved_and_closed_objects_throw() {
    mcas::pool first = open(), second = std::move(first);
    THROWS(invalid, first.count());
    first = std::move(second);
    CHECK(first.count() == 0 && first.info().name == "test" && first.name() == "test");
    first.put("k", "value");
    mcas::view moved = first.open_view("k"), view = std::move(moved);
    CHECK(moved.empty() && view.str() == "value");
    view.close();
    CHECK(view.str().empty() && first.erase("k"));
    first.close();
    first.close();
    THROWS(invalid, first.count());
    THROWS(invalid, first.async_get("k"));
    try {
        (void)first.erase_many({"a", "b"});
        CHECK(false);
    } catch (const mcas::batch_error &failure) {
        CHECK(failure.outcomes().size() == 2 && failure.outcomes()[1].error == mcas::errc::invalid);
        CHECK(std::string_view(failure.what()).find("is closed") != std::string_view::npos);
    }
    THROWS(invalid, mcas::client(address + '\0'));
    THROWS(invalid, mcas::client(address, 0s));
}

void buffers_count_bytes() {
    const mcas::client client(address, std::chrono::hours::max());
    const mcas::pool pool = client.create_pool("test", 1);
    const std::int32_t numbers[] = {1, 0, 3};
    std::vector<std::int32_t> copy(3);
    const mcas::registration registration = client.register_direct_memory(copy);
    pool.put("numbers", numbers);
    CHECK(pool.get_into("numbers", registration.memory()) == 12 && copy[2] == 3);
    CHECK(pool.get_attribute(mcas::attribute::value_len, "numbers") == 12);
    CHECK(std::chrono::abs(std::chrono::system_clock::now() - pool.stat("numbers").written) <
          10min);
    CHECK(registration.route() == "host" && address.rfind(client.transport(), 0) == 0);
    CHECK(client.statistics().at("op_put_count") > 0 && !mcas::version().empty());
    THROWS(invalid, mcas::check_device_memory(copy));
    CHECK(failure_of([&] { (void)client.register_dma_buf(-1, 0, 4096); }) != std::error_code());
    CHECK(pool.erase("numbers") && !pool.erase("numbers") && !pool.get("numbers"));
}

void arrays_of_char_are_never_cut_or_overrun() {
    const mcas::pool pool = open();
    const char unterminated[] = {'a', 'b'};
    const char *pointer = "text";
    THROWS(invalid, pool.put("k", unterminated));
    THROWS(invalid, pool.put("k", "a\0b"));
    THROWS(invalid, pool.async_put("k", "a\0b"));
    pool.async_put("k", pointer).get();
    CHECK(pool.get("k")->str() == "text");
    pool.put("k", {unterminated, 2});
    CHECK(pool.get("k")->str() == "ab");
    pool.put("k", "");
    CHECK(pool.get("k")->empty() && pool.erase("k"));
}

void keys_cross_pages() {
    const mcas::pool pool = open();
    std::vector<std::string> names;
    std::vector<mcas::entry<mcas::const_buffer>> entries;
    for (int i = 100000; i < 105000; i++) {
        names.push_back(std::to_string(i));
    }
    for (const auto &name : names) {
        entries.push_back({name, {}});
    }
    CHECK(pool.put_many(entries).size() == names.size());
    pool.configure("AddIndex::VolatileTree");
    CHECK(pool.scan("next:").next.has_value());
    auto keys = pool.keys("prefix:1");
    CHECK(std::equal(keys.begin(), keys.end(), names.begin(), names.end()));
}

// The plugins are echo.c, passthru and echo.c again.
void responses_are_copied() {
    const mcas::pool pool = open();
    const auto flags = mcas::ado_flags::create_on_demand | mcas::ado_flags::zero_new_value;
    const auto responses = pool.invoke_ado("new", "hello", 0, flags);
    CHECK(responses.size() == 2 && responses[1].layer == 2 && responses[1].data == "hello");
    CHECK(pool.async_invoke_put_ado("new", std::string("brief"), "v").get().at(0).data == "brief");
    const auto calls = pool.async_invoke_ado_many({{"new", "fail"}, {"new", "last"}}).get();
    CHECK(calls.at(0).error == mcas::errc::plugin_failed &&
          calls.at(1).responses.at(1).data == "last");
    THROWS(plugin_failed, pool.invoke_ado("new", "fail"));
}

// A range write waits for the views of its value, so a view holds it up for as long as is needed.
void waits_can_be_ended() {
    const mcas::pool pool = open();
    const mcas::completion_queue queue;
    const std::string old(4 << 20, 'o'); // A write to a small value would not wait.
    pool.put("k", old);
    mcas::view view = pool.open_view("k");
    int outer_asks = 0;
    const mcas::interrupt_scope outer([&] { return ++outer_asks > 0; });
    {
        const mcas::interrupt_scope inner([]() -> bool { throw std::runtime_error("stop"); });
        THROWS(canceled, pool.put_direct_offset("k", 0, "one"));
    }
    CHECK(outer_asks == 0);
    auto writing = pool.async_put_direct_offset("k", 0, "two");
    queue.watch(writing, 9);
    THROWS(busy, writing.get());
    CHECK(outer_asks == 1 && !writing.ready() && !writing.wait_for(1ms) && queue.take().empty());
    writing.cancel();
    while (!writing.wait_for(1s)) {
    }
    THROWS(canceled, writing.get());
    const auto done = queue.take(10s);
    CHECK(done.size() == 1 && done[0].tag == 9 && done[0].error == mcas::errc::canceled);
    CHECK(view.str() == old && queue.descriptor() > 2);
}

void scopes_end_in_any_order() {
    const mcas::pool pool = open();
    pool.put("k", std::string(4 << 20, 'o'));
    const mcas::view view = pool.open_view("k");
    const mcas::interrupt_scope outermost([] { return true; });
    auto outer = std::make_unique<mcas::interrupt_scope>([] { return false; });
    auto inner = std::make_unique<mcas::interrupt_scope>([] { return false; });
    outer.reset();
    inner.reset();
    THROWS(canceled, pool.put_direct_offset("k", 0, "one"));
}

// The library ends an operation's handle only once it has let go of the buffers.
void each_closer_of_an_operation_waits() {
    const mcas::pool pool = open();
    pool.put("k", std::string(4 << 20, 'o'));
    const mcas::view view = pool.open_view("k");
    for (int round = 0; round < 20; round++) {
        auto writing = pool.async_put_direct_offset("k", 0, "two");
        std::atomic<int> arrived{0};
        const auto close = [&] {
            for (arrived++; arrived < 2;) {
                std::this_thread::yield();
            }
            writing.close();
            CHECK(mcas_check_async_completion(writing.native_handle()) == MCAS_E_INVALID);
        };
        std::thread other(close);
        close();
        other.join();
    }
}

void a_cluster_is_described(const std::string &node) {
    const mcas::cluster_info info = mcas::client(node).cluster_info();
    CHECK(info.group == "store" && info.nodes.size() == 1 && info.partitions.empty());
    CHECK(info.nodes[0].name == "a" && info.nodes[0].state == "alive");
    CHECK(info.nodes[0].shards == std::vector{node});
    THROWS(not_supported, mcas::client(address).cluster_info());
}

void times_to_live_convert() {
    mcas::pool_options options;
    options.evict = true;
    const mcas::pool pool = mcas::client(address).create_pool("cache", 1, options);
    const auto left = [&] {
        return pool.stat("k").expires.value() - std::chrono::system_clock::now();
    };
    pool.put("k", "v", mcas::ttl(1.5h) | mcas::write_mode::dont_stomp);
    THROWS(key_exists, pool.put("k", "w", mcas::ttl(1h) | mcas::write_mode::dont_stomp));
    THROWS(invalid, pool.put("k", "w", mcas::ttl(0s)));
    THROWS(invalid, pool.put("k", "w", mcas::ttl(1ms * (1LL << 48) + 1ms)));
    THROWS(invalid, pool.set_ttl("k", -1s));
    THROWS(invalid, pool.async_set_ttl("k", 0s));
    THROWS(invalid, pool.rename("k", "l", mcas::ttl(1h)));
    CHECK(pool.info().evict && std::chrono::abs(left() - 90min) < 10min);
    pool.set_ttl("k", std::nullopt);
    CHECK(!pool.stat("k").expires);
    auto counting = pool.async_count_leading({std::string("k"), std::string(100, 'x'), "k"});
    CHECK(counting.get() == 1);
    pool.set_ttl("k", 1ns); // Rounding it down would keep the key for ever.
    std::this_thread::sleep_for(5ms);
    CHECK(!pool.get("k"));
}

void a_pool_spreads_over_a_list() {
    mcas::pool_options options;
    options.partitions = 4;
    const mcas::client client({address, second_address});
    const mcas::pool pool = client.create_pool("spread", 1, options);
    CHECK(pool.info().partitions == 4 && pool.info().replicas == 0 && !pool.info().evict);
    std::vector<std::string> names;
    for (int i = 100; i < 164; i++) {
        pool.put(names.emplace_back(std::to_string(i)), std::to_string(-i));
    }
    const mcas::pool same = mcas::client(std::vector{second_address, address}).open_pool("spread");
    auto keys = same.keys();
    CHECK(std::equal(keys.begin(), keys.end(), names.begin(), names.end()));
    CHECK(same.count_leading({names.begin(), names.end()}) == 64 &&
          same.get("133")->str() == "-133");
    THROWS(unreachable, mcas::client(address).open_pool("spread").count());
    options.replicas = 2;
    options.evict = true;
    THROWS(not_supported, client.create_pool("replicated", 1, options));
}

void info_has_only_what_the_library_fills() {
    mcas_pool_info_t raw{};
    raw.name = {"p", 1};
    raw.backend = raw.medium = raw.survives = raw.fault = "";
    raw.min_replicas = 2;
    raw.degraded = "why";
    raw.damaged = 3;
    raw.struct_size = sizeof raw;
    const mcas::pool_info info = mcas::detail::pool_info_of(&raw);
    CHECK(info.min_replicas == 2 && info.degraded == "why" && info.damaged == 3);
    raw.struct_size = offsetof(mcas_pool_info_t, min_replicas); // as a library of ABI 1.0 sets it
    const mcas::pool_info old = mcas::detail::pool_info_of(&raw);
    CHECK(old.min_replicas == 0 && old.degraded.empty() && old.damaged == 0);
}

} // namespace

int main(int, char **argv) {
    address = argv[1];
    second_address = argv[2];
    objects_keep_what_they_need();
    moved_and_closed_objects_throw();
    buffers_count_bytes();
    arrays_of_char_are_never_cut_or_overrun();
    keys_cross_pages();
    responses_are_copied();
    waits_can_be_ended();
    scopes_end_in_any_order();
    each_closer_of_an_operation_waits();
    a_cluster_is_described(argv[3]);
    times_to_live_convert();
    a_pool_spreads_over_a_list();
    info_has_only_what_the_library_fills();
}
