// The C++ runner of internal/conformance, whose README has the format.
#include <mcas.hpp>

#include <deque>
#include <iostream>
#include <sstream>

#include "conformance.h"

namespace {

std::istringstream words;
bool async;
std::optional<mcas::pool> pool;
std::deque<std::string> held; // the bytes of the current instruction

std::uint64_t number() {
    std::uint64_t value = 0;
    words >> value;
    return value;
}

std::string &room(std::uint64_t length) { return held.emplace_back(length, '\0'); }

std::string &key() {
    std::string word;
    words >> word;
    word.resize(unhex(word.data()));
    return held.emplace_back(word);
}

std::string &data() {
    const std::uint64_t seed = number();
    std::string &bytes = room(number());
    fill(bytes.data(), seed, bytes.size());
    return bytes;
}

mcas::tensor_info tensor() {
    mcas::tensor_info info;
    words >> info.dtype;
    info.shape.resize(number());
    for (auto &extent : info.shape) {
        words >> extent;
    }
    return info;
}

template <class Flags> Flags flags() { return static_cast<Flags>(number()); }

mcas::write_mode mode() {
    const std::uint64_t bits = number();
    const auto plain = static_cast<mcas::write_mode>(bits & MCAS_DONT_STOMP);
    const std::chrono::milliseconds time(bits / MCAS_TTL_MS(1));
    return time.count() == 0 ? plain : plain | mcas::ttl(time);
}

template <class Read> auto list(Read read) {
    std::vector<decltype(read())> elements;
    for (std::uint64_t left = number(); left > 0; left--) {
        elements.push_back(read());
    }
    return elements;
}

std::vector<std::string_view> keys() {
    return list([] { return std::string_view(key()); });
}

void print(int status = 0, std::uint64_t number = 0, std::string_view bytes = {}) {
    print_result(status, number, crc_of(0, bytes.data(), bytes.size()));
}

void print_value(std::string_view value) { print(0, value.size(), value); }

void print_responses(int status, const std::vector<mcas::response> &responses) {
    std::string joined;
    for (const auto &response : responses) {
        joined += response.data;
    }
    print(status, responses.size(), joined);
}

void print_outcomes(const std::vector<mcas::outcome> &outcomes) {
    for (const auto &outcome : outcomes) {
        print(outcome.error.value());
    }
}

#define CALL(name, ...) (async ? pool->async_##name(__VA_ARGS__).get() : pool->name(__VA_ARGS__))

bool run_on_pools(const mcas::client &client, const std::string &name) {
    if (name == "create") {
        const auto &pool_name = key();
        const std::uint64_t size = number(), bits = number();
        mcas::pool_options options{0, (bits & MCAS_CREATE_ONLY) != 0,
                                   static_cast<mcas::access>(bits & (MCAS_READ_ONLY | MCAS_VERIFY)),
                                   (bits & MCAS_EVICT) != 0};
        options.min_replicas = number();
        pool = client.create_pool(pool_name, size, options);
    } else if (name == "open") {
        const auto &pool_name = key();
        pool = client.open_pool(pool_name, flags<mcas::access>());
    } else if (name == "close") {
        pool.reset();
    } else if (name == "delete") {
        client.delete_pool(key());
    } else if (name == "grow") {
        pool->grow(number());
    } else {
        return false;
    }
    return true;
}

bool run_write(const std::string &name) {
    if (name == "put_range") {
        const auto &k = key();
        const auto offset = number();
        CALL(put_direct_offset, k, offset, data());
    } else if (name == "rename") {
        const auto &from = key(), &to = key();
        CALL(rename, from, to, mode());
    } else if (name == "put") {
        const auto &k = key(), &value = data();
        CALL(put, k, value, mode());
    } else if (name == "put_direct") {
        const auto &k = key(), &value = data();
        CALL(put_direct, k, value, mode());
    } else if (name == "put_gather") {
        const std::string_view k = key(), value = data(), head = value.substr(0, number());
        CALL(put_gather, k, {head, value.substr(head.size())}, mode());
    } else if (name == "put_tensor") {
        const auto &k = key(), &value = data();
        const auto info = tensor();
        CALL(put_tensor, k, info, value, mode());
    } else if (name == "set_ttl") {
        const auto &k = key();
        const std::chrono::milliseconds time(number());
        CALL(set_ttl, k, time.count() == 0 ? std::nullopt : std::optional(time));
    } else if (name == "pin") {
        CALL(pin, key());
    } else if (name == "unpin") {
        CALL(unpin, key());
    } else {
        return false;
    }
    return true;
}

bool run_read(const std::string &name) {
    if (name == "get") {
        const auto value = CALL(get, key());
        value ? print_value(value->str()) : print(MCAS_E_KEY_NOT_FOUND);
    } else if (name == "get_direct") {
        auto &k = key(), &buffer = room(number());
        print_value({buffer.data(), CALL(get_direct, k, buffer)});
    } else if (name == "get_scatter") {
        auto &k = key(), &buffer = room(number());
        const auto split = number();
        print_value({buffer.data(), CALL(get_scatter, k,
                                         {{buffer.data(), split},
                                          {buffer.data() + split, buffer.size() - split}})});
    } else if (name == "get_range") {
        const auto &k = key();
        const auto offset = number();
        auto &buffer = room(number());
        CALL(get_direct_offset, k, offset, buffer);
        print_value(buffer);
    } else if (name == "get_tensor") {
        auto &k = key(), &buffer = room(number());
        CALL(get_tensor, k, tensor(), buffer);
        print_value(buffer);
    } else if (name == "view") {
        print_value(pool->open_view(key()).str());
    } else {
        return false;
    }
    return true;
}

bool run_query(const mcas::client &client, const std::string &name) {
    std::string text;
    std::uint64_t count = 0;
    if (name == "pools") {
        for (const auto &info : client.list_pools()) {
            text += info.name + '\n';
            count++;
        }
    } else if (name == "scan") {
        for (const auto &found : pool->keys(key())) {
            text += found + '\n';
            count++;
        }
    } else if (name == "size") {
        count = pool->info().size;
    } else if (name == "count") {
        count = pool->count();
    } else if (name == "exists") {
        count = pool->exists(key());
    } else if (name == "evicts") {
        count = pool->info().evict;
    } else if (name == "count_leading") {
        count = CALL(count_leading, keys());
    } else if (name == "retention") {
        const auto info = pool->stat(key());
        const auto now = std::chrono::system_clock::now();
        const auto left = std::chrono::round<std::chrono::hours>(info.expires.value_or(now) - now);
        count = 2 * left.count() + info.pinned;
    } else if (name == "stat_tensor") {
        const auto info = pool->stat_tensor(key());
        count = info.shape.size();
        text = info.dtype + ' ' + std::to_string(count);
        for (const auto extent : info.shape) {
            text += ' ' + std::to_string(extent);
        }
    } else {
        return false;
    }
    print(0, count, text);
    return true;
}

bool run_batch(const std::string &name) {
    if (name == "put_many") {
        const auto how = mode();
        print_outcomes(
            async ? pool->async_put_many(
                            list([] { return mcas::entry<mcas::lasting_buffer>{key(), data()}; }),
                            how)
                        .get()
                  : pool->put_many(
                        list([] { return mcas::entry<mcas::const_buffer>{key(), data()}; }), how));
    } else if (name == "erase_many") {
        print_outcomes(CALL(erase_many, keys()));
    } else if (name == "get_many") {
        for (const auto &item : CALL(get_many, keys())) {
            print(item.error.value(), item.length, item.value);
        }
    } else if (name == "exists_many") {
        for (const auto &item : CALL(exists_many, keys())) {
            print(item.error == mcas::errc::key_not_found ? 0 : item.error.value(), item ? 1 : 0);
        }
    } else if (name == "get_direct_many") {
        const auto entries =
            list([] { return mcas::entry<mcas::mutable_buffer>{key(), room(number())}; });
        auto entry = entries.begin();
        for (const auto &item : CALL(get_direct_many, entries)) {
            print(item.error.value(), item.length,
                  {static_cast<char *>(entry++->value.data()), item ? item.length : 0});
        }
    } else if (name == "invoke_many") {
        const auto bits = flags<mcas::ado_flags>();
        const auto calls = list([] { return mcas::invocation{key(), data(), number()}; });
        for (const auto &call : CALL(invoke_ado_many, calls, bits)) {
            print_responses(call.error.value(), call.responses);
        }
    } else {
        return false;
    }
    return true;
}

void run(const mcas::client &client, const std::string &name) {
    if (run_on_pools(client, name) || run_write(name)) {
        print();
    } else if (name == "erase") {
        print(CALL(erase, key()) ? 0 : MCAS_E_KEY_NOT_FOUND);
    } else if (name == "stat") {
        const auto info = pool->stat(key());
        print_result(0, info.length, info.crc32);
    } else if (name == "find") {
        const auto &expression = key();
        const auto found = pool->find(expression, number());
        found ? print(0, found->position, found->key) : print(MCAS_E_KEY_NOT_FOUND);
    } else if (name == "invoke") {
        const auto &k = key(), &request = data();
        const auto size = number();
        print_responses(0, CALL(invoke_ado, k, request, size, flags<mcas::ado_flags>()));
    } else if (name == "invoke_put") {
        const auto &k = key(), &request = data(), &value = data();
        const auto size = number();
        print_responses(0, CALL(invoke_put_ado, k, request, value, size, flags<mcas::ado_flags>()));
    } else if (!run_read(name) && !run_query(client, name) && !run_batch(name)) {
        throw std::invalid_argument("unknown instruction " + name);
    }
}

} // namespace

int main(int argc, char **argv) {
    std::ios::sync_with_stdio(false);
    const mcas::client client(argc == 2 ? argv[1] : "");
    for (std::string line, name; std::getline(std::cin, line); end_line(), held.clear()) {
        words = std::istringstream(line);
        words >> name;
        if ((async = name == "async")) {
            words >> name;
        }
        try {
            run(client, name);
        } catch (const mcas::batch_error &failure) {
            print_outcomes(failure.outcomes());
        } catch (const mcas::insufficient_buffer &failure) {
            print(failure.code().value(), failure.needed());
        } catch (const mcas::error &failure) {
            print(failure.code().value());
        }
    }
    pool.reset();
}
