// A server with TLS and identities. abi/tests/credentials_test.go provides it and the files.
// Run it as: PROGRAM ADDRESS
#include <mcas.hpp>

#include <cstdlib>
#include <iostream>

using namespace std::chrono_literals;

namespace {

void check(bool holds, int line) {
    if (!holds) {
        std::cerr << "credentials.cpp:" << line << ": not true\n";
        std::exit(1);
    }
}

template <class Call> bool fails(Call call, mcas::errc status, const char *words) {
    try {
        call();
    } catch (const mcas::error &failure) {
        return failure.code() == status &&
               std::string(failure.what()).find(words) != std::string::npos;
    }
    return false;
}

#define CHECK(...) check(__VA_ARGS__, __LINE__)
#define THROWS(status, words, ...)                                                                 \
    CHECK(fails([&] { (void)(__VA_ARGS__); }, mcas::errc::status, words))

} // namespace

int main(int, char **argv) {
    const std::string address = argv[1];
    mcas::credentials given{"the-token-of-the-owner"};
    given.tls = true;
    THROWS(unauthenticated, "unknown authority", mcas::client(address, given));
    given.ca_file = "ca.pem";
    const mcas::client owner(address, given, 60s);
    owner.create_pool("test", 1).put("k", "v");
    THROWS(quota_exceeded, "owner", owner.create_pool("more", 1));

    given.token = "a-wrong-one";
    THROWS(unauthenticated, "this token", mcas::client(address, given));
    given.token += '\0';
    THROWS(invalid, "NUL", mcas::client(address, given));

    THROWS(unauthenticated, "requires TLS", mcas::client(address));
    unsetenv("MCAS_TOKEN");
    setenv("MCAS_TLS_CA", "ca.pem", 1);
    setenv("MCAS_TLS_CERT", "reader.pem", 1);
    setenv("MCAS_TLS_KEY", "reader.key", 1);
    const mcas::pool pool = mcas::client(address).open_pool("test");
    CHECK(pool.get("k")->str() == "v");
    THROWS(permission_denied, "write right", pool.put("k", "w"));
    THROWS(unauthenticated, "requires TLS", mcas::client(address, mcas::credentials{}));

    setenv("MCAS_TOKEN_FILE", "token", 1);
    mcas::client(address).open_pool("test").put("k", "w");
    setenv("MCAS_TLS_SERVER_NAME", "other", 1);
    THROWS(unauthenticated, "not other", mcas::client(address));
}
