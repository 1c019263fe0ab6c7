// Works the containers of mcas_ccpm.hpp. A request is the name of a step, and a number.
#include <mcas_ccpm.hpp>

#include <array>
#include <cstdio>
#include <cstdlib>
#include <map>
#include <random>
#include <set>
#include <sstream>
#include <unistd.h>
#include <vector>

namespace ccpm = mcas::ccpm;

#define EXPECT(condition) ((condition) ? void() : throw std::logic_error("not so: " #condition))

namespace {

struct cell {
    ccpm::ptr<cell> next;
    ccpm::string text;

    static void clear(ccpm::ref<cell> self) { self[&cell::text].clear(); }
};

// The test reads the first three.
struct all {
    ccpm::vector<std::uint64_t> numbers;
    ccpm::bitset bits;
    ccpm::map<std::int64_t, std::uint32_t> counts;
    ccpm::map<std::string, ccpm::vector<ccpm::string>> lists;
    ccpm::ptr<cell> stack;
};

struct model {
    std::vector<std::uint64_t> numbers;
    std::set<std::uint64_t> bits;
    std::map<std::int64_t, std::uint32_t> counts;
    std::map<std::string, std::vector<std::string>> lists;
    std::vector<std::string> stack; // the top first
};

constexpr std::uint64_t bit_limit = 1000;

model read(ccpm::heap &heap) {
    const auto root = heap.root<all>();
    model found;
    for (const auto number : root[&all::numbers]) {
        found.numbers.push_back(number.get());
    }
    for (std::uint64_t bit = 0; bit < bit_limit; bit++) {
        if (root[&all::bits].test(bit)) {
            found.bits.insert(bit);
        }
    }
    for (const auto &[key, count] : root[&all::counts]) {
        EXPECT(found.counts.empty() || found.counts.rbegin()->first < key);
        found.counts[key] = count.get();
    }
    for (const auto &[key, list] : root[&all::lists]) {
        auto &texts = found.lists[key];
        for (const auto text : list) {
            texts.push_back(text.get());
        }
    }
    for (auto at = root[&all::stack].get(); at; at = heap[at][&cell::next].get()) {
        found.stack.push_back(heap[at][&cell::text].get());
    }
    EXPECT(root[&all::numbers].size() == found.numbers.size());
    EXPECT(root[&all::bits].count() == found.bits.size());
    EXPECT(root[&all::counts].size() == found.counts.size());
    EXPECT(root[&all::lists].size() == found.lists.size());
    return found;
}

void compare(ccpm::heap &heap, const model &want) {
    const model got = read(heap);
    EXPECT(got.numbers == want.numbers);
    EXPECT(got.bits == want.bits);
    EXPECT(got.counts == want.counts);
    EXPECT(got.lists == want.lists);
    EXPECT(got.stack == want.stack);
}

std::string describe(const model &state) {
    std::ostringstream text;
    for (const auto number : state.numbers) {
        text << number << ' ';
    }
    text << "| ";
    for (const auto bit : state.bits) {
        text << bit << ' ';
    }
    text << "| ";
    for (const auto &[key, count] : state.counts) {
        text << key << '=' << count << ' ';
    }
    text << "| ";
    for (const auto &[key, list] : state.lists) {
        for (const auto &item : list) {
            text << key << '=' << item << ' ';
        }
    }
    for (const auto &item : state.stack) {
        text << item << ' ';
    }
    return text.str();
}

void pop(ccpm::heap &heap) {
    const auto stack = heap.root<all>()[&all::stack];
    const auto top = stack.get();
    stack.set(heap[top][&cell::next].get());
    heap.free(top);
}

void change(ccpm::heap &heap, model &want, std::mt19937_64 &random) {
    const auto root = heap.root<all>();
    const std::uint64_t n = random() % bit_limit;
    const auto key = static_cast<std::int64_t>(n % 300) - 150;
    const std::string name(n % 7, static_cast<char>(126 + n % 5)), text(n % 90, 't');
    switch (random() % 12) {
    case 0:
        root[&all::numbers].push_back(n);
        want.numbers.push_back(n);
        break;
    case 1:
        root[&all::numbers].resize(n % 40);
        want.numbers.resize(n % 40);
        break;
    case 2:
        EXPECT(root[&all::bits].flip(n) == want.bits.insert(n).second);
        if (!root[&all::bits].test(n)) {
            want.bits.erase(n);
        }
        break;
    case 3:
    case 4:
        EXPECT(++root[&all::counts][key].edit() == ++want.counts[key]);
        break;
    case 5:
        EXPECT(root[&all::counts].erase(key) == (want.counts.erase(key) == 1));
        break;
    case 6: {
        const auto got = root[&all::counts].lower_bound(key);
        const auto same = want.counts.lower_bound(key);
        EXPECT(same == want.counts.end() ? got == root[&all::counts].end()
                                         : (*got).first == same->first);
        EXPECT(root[&all::counts].contains(key) == (want.counts.count(key) == 1));
        break;
    }
    case 7: {
        const auto item = root[&all::lists][name].emplace_back();
        item.set("replaced");
        item.set(text);
        item.append(name);
        want.lists[name].push_back(text + name);
        break;
    }
    case 8:
        if (n % 2) {
            EXPECT(root[&all::lists].erase(name) == (want.lists.erase(name) == 1));
        } else {
            root[&all::lists][name].resize(n % 3);
            want.lists[name].resize(n % 3);
        }
        break;
    case 9:
    case 10: {
        const auto top = heap.allocate<cell>();
        top[&cell::text].set(text);
        top[&cell::next].set(root[&all::stack].get());
        root[&all::stack].set(top.pointer());
        want.stack.insert(want.stack.begin(), text);
        break;
    }
    default:
        if (!want.stack.empty()) {
            pop(heap);
            want.stack.erase(want.stack.begin());
        }
    }
}

// Makes random changes here and in the standard containers, and keeps or undoes them in groups.
void churn(ccpm::heap &heap, std::uint64_t seed) {
    std::mt19937_64 random(seed);
    model kept = read(heap);
    heap.commit();
    for (int group = 0; group < 8; group++) {
        model want = kept;
        for (int step = 0; step < 80; step++) {
            change(heap, want, random);
        }
        compare(heap, want);
        if (group % 3 == 1) {
            heap.rollback();
        } else {
            heap.commit();
            kept = want;
        }
    }
    compare(heap, kept);
}

void scribble(ccpm::heap &heap) {
    std::mt19937_64 random(0);
    model want = read(heap);
    for (int step = 0; step < 100; step++) {
        change(heap, want, random);
    }
}

void clear(ccpm::heap &heap) {
    const auto root = heap.root<all>();
    root[&all::numbers].clear();
    root[&all::bits].clear();
    root[&all::lists].clear();
    for (const auto &entry : root[&all::counts]) {
        root[&all::counts].erase(entry.first);
    }
    while (root[&all::stack].get()) {
        pop(heap);
    }
}

mcas_status_t run(const mcas_ado_work_t *work, ccpm::heap &heap, const std::string &step,
                  std::uint64_t n) {
    const auto root = heap.root<all>();
    if (step == "churn") {
        churn(heap, n);
    } else if (step == "clear") {
        clear(heap);
    } else if (step == "index") {
        root[&all::numbers][n].set(1);
    } else if (step == "resize") {
        root[&all::numbers].resize(n);
    } else if (step == "bit") {
        root[&all::bits].set(n);
    } else if (step == "null") {
        heap[ccpm::ptr<cell>{}];
    } else if (step == "wild") {
        heap[ccpm::ptr<cell>{n}][&cell::next].get();
    } else if (step == "longer-root") {
        heap.root<std::array<char, 1000>>();
    } else if (step == "other-element") {
        heap.root<ccpm::vector<char>>().size();
    } else if (step == "other-key") {
        heap[ccpm::ptr<ccpm::map<std::string, std::uint32_t>>{root[&all::counts].pointer().offset}]
            .size();
    } else if (step == "ignore-failure") {
        scribble(heap);
        try {
            root[&all::numbers].resize(n);
        } catch (const ccpm::error &failure) {
            EXPECT(failure.status() == MCAS_E_POOL_FULL);
        }
    } else if (step != "describe") {
        scribble(heap);
        if (step == "throw") {
            throw std::runtime_error("on purpose");
        } else if (step == "throw-number") {
            throw n;
        } else if (step == "return") {
            return MCAS_E_KEY_EXISTS;
        }
        ccpm::check(work, mcas_ado_commit(work)); // Now only the undo log can take it back.
        if (step == "abort") {
            std::abort();
        }
        std::fputs("half done\n", stderr);
        for (;;) {
            pause();
        }
    }
    const std::string state = describe(read(heap));
    return mcas_ado_respond(work, state.data(), state.size());
}

// A value of 8 bytes names the pool memory that has the heap.
mcas_ado_value_t home(const mcas_ado_work_t *work) {
    mcas_bytes_t bytes;
    if (mcas_ado_read(work, work->value, 0, MCAS_ADO_TO_END, &bytes) != MCAS_OK ||
        bytes.length != 8) {
        return work->value;
    }
    mcas_ado_value_t memory = 0;
    if (mcas_buffer_t id; work->new_root && mcas_ado_edit(work, work->value, 0, 8, &id) == 0) {
        mcas_ado_allocate_memory(work, 1 << 19, &memory);
        mcas_ado_memory_id(work, memory, static_cast<std::uint64_t *>(id.data));
    } else {
        mcas_ado_open_memory(work, *static_cast<const std::uint64_t *>(bytes.data), 0, &memory);
    }
    return memory;
}

mcas_status_t do_work(void *, const mcas_ado_work_t *work) {
    return ccpm::transact(work, home(work), [&](ccpm::heap &heap) {
        std::istringstream request(
            std::string(static_cast<const char *>(work->request.data), work->request.length));
        std::string step;
        std::uint64_t n = 0;
        request >> step >> n;
        return run(work, heap, step, n);
    });
}

} // namespace

MCAS_ADO_PLUGIN(plugin) { plugin->do_work = do_work; }
