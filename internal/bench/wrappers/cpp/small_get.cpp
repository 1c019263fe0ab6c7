// The C++ line of the row `sdks`: small_get ADDRESS POOL KEYS SECONDS. It prints the nanoseconds
// that a small get takes.
#include <mcas.hpp>

#include <array>
#include <chrono>
#include <iostream>
#include <random>
#include <string>

namespace {

using value_type = std::array<std::uint64_t, 2>;
constexpr std::uint64_t calls_per_look = 256;

std::string_view key_of(const std::uint64_t &number) {
    return {reinterpret_cast<const char *>(&number), sizeof number};
}

double nanoseconds_per_get(const mcas::pool &pool, std::uint64_t keys, double seconds) {
    for (std::uint64_t number = 0; number < keys; number++) {
        pool.put(key_of(number), value_type{number, ~number});
    }
    std::minstd_rand random;
    std::uint64_t calls = 0;
    std::chrono::duration<double> elapsed{};
    for (const auto start = std::chrono::steady_clock::now(); elapsed.count() < seconds;
         elapsed = std::chrono::steady_clock::now() - start) {
        for (std::uint64_t i = 0; i < calls_per_look; i++, calls++) {
            const std::uint64_t number = random() % keys;
            value_type value{};
            pool.get_into(key_of(number), value);
            if (value != value_type{number, ~number}) {
                throw std::runtime_error("a key has the wrong value");
            }
        }
    }
    return elapsed.count() * 1e9 / static_cast<double>(calls);
}

} // namespace

int main(int argc, char **argv) try {
    if (argc != 5) {
        throw std::runtime_error("usage: small_get ADDRESS POOL KEYS SECONDS");
    }
    const std::uint64_t keys = std::stoull(argv[3]);
    const mcas::client client(argv[1]);
    const mcas::pool pool = client.create_pool(argv[2], 256 * keys);
    std::cout << nanoseconds_per_get(pool, keys, std::stod(argv[4])) << '\n';
} catch (const std::exception &error) {
    std::cerr << error.what() << '\n';
    return 1;
}
