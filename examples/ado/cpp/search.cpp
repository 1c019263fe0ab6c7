// Keeps documents and an index of their words in one value, and searches them where they lie.
//
//     c++ -std=c++17 -shared -fPIC -I abi/include -o search.so examples/ado/cpp/search.cpp
//     mcas serve --data data --ado ./search.so
//
// "add TEXT" responds with the document's number, "remove NUMBER" with nothing, and "find PREFIX"
// with each document that has a word with that start. Call it with a value size such as 1 MiB.
#include <mcas_ccpm.hpp>

#include <set>
#include <sstream>

namespace ccpm = mcas::ccpm;

namespace {

struct library {
    ccpm::vector<ccpm::string> documents;
    ccpm::map<std::string, ccpm::vector<std::uint64_t>> words; // and the documents that have each
    ccpm::bitset removed;
};

std::uint64_t add(ccpm::ref<library> root, const std::string &text) {
    const std::uint64_t number = root[&library::documents].size();
    root[&library::documents].emplace_back().set(text);
    std::istringstream words(text);
    for (std::string word; words >> word;) {
        root[&library::words][word].push_back(number);
    }
    return number;
}

void remove(ccpm::ref<library> root, std::uint64_t number) {
    root[&library::documents][number].clear();
    root[&library::removed].set(number);
}

std::set<std::uint64_t> find(ccpm::ref<library> root, const std::string &prefix) {
    std::set<std::uint64_t> found;
    const auto words = root[&library::words];
    for (auto entry = words.lower_bound(prefix); entry != words.end(); ++entry) {
        const auto [word, numbers] = *entry;
        if (word.compare(0, prefix.size(), prefix) != 0) {
            break;
        }
        for (const auto number : numbers) {
            if (!root[&library::removed].test(number.get())) {
                found.insert(number.get());
            }
        }
    }
    return found;
}

void respond(const mcas_ado_work_t *work, const std::string &text) {
    ccpm::check(work, mcas_ado_respond(work, text.data(), text.size()));
}

mcas_status_t serve(const mcas_ado_work_t *work, ccpm::ref<library> root) {
    std::istringstream request(
        std::string(static_cast<const char *>(work->request.data), work->request.length));
    std::string verb, text;
    request >> verb >> std::ws;
    if (verb == "add" && std::getline(request, text, '\0')) {
        respond(work, std::to_string(add(root, text)));
    } else if (std::uint64_t number; verb == "remove" && request >> number) {
        remove(root, number);
    } else if (verb == "find" && request >> text) {
        for (const std::uint64_t match : find(root, text)) {
            respond(work, root[&library::documents][match].get());
        }
    } else {
        return mcas_ado_fail(work, MCAS_E_INVALID, "send add TEXT, remove NUMBER or find PREFIX");
    }
    return MCAS_OK;
}

mcas_status_t do_work(void *, const mcas_ado_work_t *work) {
    if (work->signal != MCAS_ADO_NO_SIGNAL) {
        return MCAS_OK;
    }
    return ccpm::transact(work, work->value,
                          [&](ccpm::heap &heap) { return serve(work, heap.root<library>()); });
}

} // namespace

MCAS_ADO_PLUGIN(plugin) { plugin->do_work = do_work; }
