// Values, batches, search, tensors, asynchronous calls and a cache.
// Run it as: tour 127.0.0.1:11911
#include <mcas.hpp>

#include <array>
#include <iostream>

using namespace std::chrono_literals;

static void values(const mcas::pool &pool) {
    pool.put("fruit/a", "apple");
    if (auto value = pool.get("fruit/a")) {
        std::cout << value->str() << '\n';
    }
    for (const auto &outcome : pool.put_many({{"fruit/b", "banana"}, {"fruit/c", "cherry"}})) {
        std::cout << (outcome ? "stored" : outcome.error.message()) << '\n';
    }
    for (const std::string &key : pool.keys("prefix:fruit/")) {
        std::cout << key << ": " << pool.open_view(key).str() << '\n';
    }
    pool.put_tensor("weights", {"float32", {2, 2}}, std::array{1.f, 2.f, 3.f, 4.f});
}

static void errors(const mcas::pool &pool) {
    try {
        pool.put("fruit/a", "apricot", mcas::write_mode::dont_stomp);
    } catch (const mcas::error &failure) {
        std::cout << (failure.code() == mcas::errc::key_exists ? "taken" : failure.what()) << '\n';
    }
}

static void asynchronous(const mcas::pool &pool) {
    std::array<float, 4> weights{}; // before the operation, so that it outlasts it
    auto reading = pool.async_get_tensor("weights", {"float32", {2, 2}}, weights);
    mcas::completion_queue queue; // queue.descriptor() can be polled
    queue.watch(reading, 7);
    for (const mcas::completion &done : queue.take(30s)) {
        reading.get(); // throws if it failed
        std::cout << "tag " << done.tag << " read " << weights[3] << '\n';
    }
}

static void caching(const mcas::client &client) {
    mcas::pool_options options;
    options.evict = true;
    const mcas::pool cache = client.create_pool("blocks", 32 << 20, options);
    cache.put("block/0", "system prompt");
    cache.pin("block/0");
    cache.put("block/1", "question", mcas::ttl(10min));
    std::cout << cache.count_leading({"block/0", "block/1", "block/2"}) << " blocks are cached\n";
}

int main(int argc, char **argv) try {
    const mcas::client client(argc > 1 ? argv[1] : "127.0.0.1:11911");
    const auto pool = client.create_pool("tour", 32 << 20);
    values(pool);
    errors(pool);
    asynchronous(pool);
    caching(client);
} catch (const mcas::error &failure) {
    std::cerr << "tour: " << failure.what() << '\n';
    return 1;
}
