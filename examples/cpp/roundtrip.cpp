// Moves 8 MiB into a pool and back, straight from and to this program's memory, and checks it.
// Run it as: roundtrip 127.0.0.1:11911
#include <mcas.hpp>

#include <iostream>
#include <numeric>
#include <vector>

int main(int argc, char **argv) try {
    std::vector<double> sent(1 << 20), received(sent.size());
    std::iota(sent.begin(), sent.end(), 0.5);

    mcas::client client(argc > 1 ? argv[1] : "127.0.0.1:11911");
    mcas::pool pool = client.create_pool("example", 32 << 20);
    pool.put_direct("large", sent); // durable from here on
    pool.get_direct("large", received);

    std::cout << (sent == received ? "8 MiB came back unchanged\n"
                                   : "the value came back changed\n");
    return sent != received;
} catch (const mcas::error &failure) {
    std::cerr << "roundtrip: " << failure.what() << '\n';
    return 1;
}
