// Crash-consistent containers for plugins in C++17. There is nothing to link.
//
//     static mcas_status_t do_work(void *, const mcas_ado_work_t *work) {
//         return mcas::ccpm::transact(work, work->value, [](mcas::ccpm::heap &heap) {
//             heap.root<mcas::ccpm::bitset>().flip(4);
//             return MCAS_OK;
//         });
//     }
//
// A container lies in a heap: as its root, in a struct or in another container. Zeros are an empty
// one. Its methods are those of its ref, and throw ccpm::error. Whatever removes an element also
// frees the containers in it. docs/ccpm.md has the limits and the stored format.
#ifndef MCAS_CCPM_HPP
#define MCAS_CCPM_HPP

#if __cplusplus < 201703L
#error "mcas_ccpm.hpp needs C++17 or later: compile with -std=c++17"
#endif

#include "mcas_ccpm_heap.hpp"

#include <algorithm>
#include <bitset>
#include <iterator>
#include <optional>
#include <string_view>

namespace mcas::ccpm {

/// A list that grows. Growth moves its elements, so refs and pointers to them end.
template <class T> struct vector : detail::container {};

/// Any bytes.
struct string : detail::container {};

/// A row of bits, all clear at first. It takes memory up to the highest that has been set.
struct bitset : detail::container {};

/// Entries in the order of their keys. They never move. Key is std::string, or a plain type with <.
template <class Key, class T> struct map : detail::container {};

namespace detail {

constexpr std::uint64_t max_heap_size = std::uint64_t{1} << 44;

enum class kind : std::uint32_t { vector = 0x93000056, bitset = 0x93000042, tree = 0x93000054 };

/// How a container's words are used.
struct header {
    detail::kind kind;
    std::uint32_t element_size;
    std::uint64_t length;
    std::uint64_t capacity; // of a tree: the size of a key, or 0 if they vary
    std::uint64_t data;     // of a tree: the top node
};

template <class Container, kind Kind, class T> class container_ref : public located<Container> {
  public:
    using located<Container>::located;

  protected:
    static constexpr std::uint64_t element_size() {
        static_assert(stored_size<T>() <= UINT32_MAX, "an element must be under 4 GiB");
        return sizeof(T);
    }

    header load_header() const {
        const auto stored = this->heap_->template load<header>(this->at_);
        if (const header zeros{}; std::memcmp(&stored, &zeros, sizeof zeros) == 0) {
            return {Kind, static_cast<std::uint32_t>(element_size()), 0, 0, 0};
        }
        if (stored.kind != Kind || stored.element_size != element_size()) {
            other_type();
        }
        return stored;
    }

    void store_header(const header &changed) const {
        this->heap_->store(this->at_, &changed, sizeof changed);
    }

    [[noreturn]] void other_type() const { corrupt("holds something other than this container"); }

    [[noreturn]] void corrupt(const char *what) const {
        this->heap_->fail(MCAS_E_CORRUPT, "offset " + std::to_string(this->at_) + " " + what);
    }
};

/// The memory of a vector, a string or a bitset.
template <class Container, kind Kind, class T>
class array_ref : public container_ref<Container, Kind, T> {
  public:
    using container_ref<Container, Kind, T>::container_ref;

  protected:
    header load() const {
        const header array = this->load_header();
        if (array.length > array.capacity || array.capacity > max_heap_size / sizeof(T) ||
            array.data > max_heap_size) {
            this->corrupt("holds a damaged container");
        }
        return array;
    }

    std::string_view bytes(const header &array) const {
        const std::uint64_t size = array.length * sizeof(T);
        return size ? std::string_view(this->heap_->read(array.data, size), size) : "";
    }

    /// Stores a new length. Elements that it adds are zeros.
    header set_length(header array, std::uint64_t length) const {
        storage &heap = *this->heap_;
        if (length == array.length) {
            return array;
        }
        if (length > max_heap_size / sizeof(T)) {
            heap.fail(MCAS_E_POOL_FULL, "no heap has room for so many elements");
        }
        if (length > array.capacity) {
            const header old = array;
            array.capacity = std::max<std::uint64_t>({length, 2 * old.capacity, 64 / sizeof(T)});
            array.data = heap.allocate(array.capacity * sizeof(T));
            const std::string_view kept = bytes(old);
            heap.store(array.data, kept.data(), kept.size());
            heap.free(old.data);
        } else if (length > array.length) {
            const std::uint64_t at = array.data + array.length * sizeof(T);
            const std::uint64_t size = (length - array.length) * sizeof(T);
            const char *added = heap.read(at, size); // Zeros need no room in the log.
            if (std::any_of(added, added + size, [](char byte) { return byte != 0; })) {
                std::memset(heap.edit(at, size), 0, size);
            }
        }
        array.length = length;
        this->store_header(array);
        return array;
    }

    void free_array() const {
        if (const header array = load(); array.data != 0) {
            this->heap_->free(array.data);
            this->store_header({});
        }
    }
};

/// Steps through a container by position, so no change to the container can leave it dangling.
template <class Ref, class Position, class Value> class iterator {
  public:
    using iterator_category = std::input_iterator_tag;
    using value_type = Value;
    using difference_type = std::ptrdiff_t;
    using pointer = void;
    using reference = Value;

    iterator(Ref container, std::optional<Position> position)
        : container_(container), position_(std::move(position)) {}

    Value operator*() const { return container_.value_at(position_.value()); }

    iterator &operator++() {
        position_ = container_.after(position_.value());
        return *this;
    }

    iterator operator++(int) {
        iterator before = *this;
        ++*this;
        return before;
    }

    bool operator==(const iterator &other) const {
        return !(position_ < other.position_) && !(other.position_ < position_);
    }
    bool operator!=(const iterator &other) const { return !(*this == other); }

  private:
    Ref container_;
    std::optional<Position> position_; // none at the end
};

} // namespace detail

template <class T>
class ref<vector<T>> : public detail::array_ref<vector<T>, detail::kind::vector, T> {
  public:
    using detail::array_ref<vector<T>, detail::kind::vector, T>::array_ref;
    using iterator = detail::iterator<ref, std::uint64_t, ref<T>>;

    std::uint64_t size() const { return this->load().length; }
    bool empty() const { return size() == 0; }

    /// An index that is too high gives MCAS_E_OUT_OF_BOUNDS.
    ref<T> operator[](std::uint64_t index) const {
        const detail::header array = this->load();
        if (index >= array.length) {
            throw error(MCAS_E_OUT_OF_BOUNDS, "index " + std::to_string(index) +
                                                  " is outside a vector of " +
                                                  std::to_string(array.length) + " elements");
        }
        return element(array, index);
    }

    /// Adds an element of zeros.
    ref<T> emplace_back() const {
        const detail::header array = this->load();
        return element(this->set_length(array, array.length + 1), array.length);
    }

    void push_back(const T &value) const { emplace_back().set(value); }

    /// Cuts the vector short, or adds elements of zeros. Only clear gives its memory back.
    void resize(std::uint64_t length) const {
        const detail::header array = this->load();
        release_from(array, length);
        this->set_length(array, length);
    }

    void clear() const {
        release_from(this->load(), 0);
        this->free_array();
    }

    iterator begin() const { return {*this, position(0)}; }
    iterator end() const { return {*this, std::nullopt}; }

  private:
    friend iterator;

    ref<T> element(const detail::header &array, std::uint64_t index) const {
        return {*this->heap_, array.data + index * sizeof(T)};
    }

    void release_from(const detail::header &array, std::uint64_t index) const {
        for (; !detail::is_plain<T> && index < array.length; index++) {
            detail::release(element(array, index));
        }
    }

    std::optional<std::uint64_t> position(std::uint64_t index) const {
        return index < size() ? std::optional(index) : std::nullopt;
    }
    std::optional<std::uint64_t> after(std::uint64_t index) const { return position(index + 1); }
    ref<T> value_at(std::uint64_t index) const { return (*this)[index]; }
};

template <> class ref<string> : public detail::array_ref<string, detail::kind::vector, char> {
  public:
    using array_ref::array_ref;

    std::uint64_t size() const { return load().length; }
    bool empty() const { return size() == 0; }

    /// Returns a copy.
    std::string get() const { return std::string(bytes(load())); }

    /// The text goes to fresh memory, which needs no room in the log.
    void set(std::string_view text) const {
        clear();
        append(text);
    }

    void append(std::string_view text) const {
        const detail::header old = load();
        const detail::header array = set_length(old, old.length + text.size());
        heap_->store(array.data + old.length, text.data(), text.size());
    }

    void clear() const { free_array(); }
};

template <>
class ref<bitset> : public detail::array_ref<bitset, detail::kind::bitset, std::uint64_t> {
  public:
    using array_ref::array_ref;

    bool test(std::uint64_t index) const {
        const detail::header array = load();
        return index / 64 < array.length && word(array, index).get() >> index % 64 & 1;
    }

    void set(std::uint64_t index, bool value = true) const {
        if (test(index) != value) {
            flip(index);
        }
    }

    /// Inverts a bit, and returns its new value.
    bool flip(std::uint64_t index) const {
        detail::header array = load();
        array = set_length(array, std::max(array.length, index / 64 + 1));
        return (word(array, index).edit() ^= std::uint64_t{1} << index % 64) >> index % 64 & 1;
    }

    /// Returns how many bits are set.
    std::uint64_t count() const {
        std::uint64_t total = 0;
        for (const char byte : bytes(load())) {
            total += std::bitset<8>(static_cast<unsigned char>(byte)).count();
        }
        return total;
    }

    void clear() const { free_array(); }

  private:
    ref<std::uint64_t> word(const detail::header &array, std::uint64_t index) const {
        return {*heap_, array.data + index / 64 * 8};
    }
};

/// An AVL tree: no choice of keys makes it slow, and a change logs only part of one path.
template <class Key, class T>
class ref<map<Key, T>> : public detail::container_ref<map<Key, T>, detail::kind::tree, T> {
    static constexpr bool text_keys = std::is_same_v<Key, std::string>;
    static_assert(text_keys || (detail::is_plain<Key> && !std::is_pointer_v<Key>),
                  "a key must be a std::string, a number or a plain struct");

  public:
    using detail::container_ref<map<Key, T>, detail::kind::tree, T>::container_ref;
    using key_view = std::conditional_t<text_keys, std::string_view, Key>;
    using iterator = detail::iterator<ref, Key, std::pair<Key, ref<T>>>;

    std::uint64_t size() const { return load().length; }
    bool empty() const { return size() == 0; }

    /// Returns a key's value, if it has one.
    std::optional<ref<T>> get(const key_view &key) const {
        const std::uint64_t at = first_from(key, true);
        return at && !(key < key_of(at)) ? std::optional(value_of(at)) : std::nullopt;
    }

    bool contains(const key_view &key) const { return get(key).has_value(); }

    /// Returns a key's value, and first gives it one of zeros if it has none.
    ref<T> operator[](const key_view &key) const {
        if (const auto found = get(key)) {
            return *found;
        }
        detail::header tree = load();
        const std::uint64_t added = new_node(key);
        tree.data = insert(tree.data, key, added);
        tree.length++;
        this->store_header(tree);
        return value_of(added);
    }

    /// Removes a key, and tells whether it was there.
    bool erase(const key_view &key) const {
        const auto found = get(key);
        if (found) {
            detail::release(*found);
            detail::header tree = load();
            tree.data = remove(tree.data, key);
            this->store_header(--tree.length ? tree : detail::header{});
        }
        return found.has_value();
    }

    /// Each entry takes room in the log, as any free does.
    void clear() const {
        if (const std::uint64_t top = load().data) {
            free_nodes(top, 0);
            this->store_header({});
        }
    }

    /// Iterators give a copy of the key and the value's ref. Entries may come and go meanwhile.
    iterator begin() const {
        const std::uint64_t top = load().data;
        return {*this, position(top ? leftmost(top) : 0)};
    }
    iterator lower_bound(const key_view &key) const {
        return {*this, position(first_from(key, true))};
    }
    iterator end() const { return {*this, std::nullopt}; }

  private:
    friend iterator;

    /// The value follows it, and then the key.
    struct node {
        std::uint64_t child[2]; // with the lesser keys, and with the greater
        std::uint64_t height;
        std::uint64_t key_size;
    };

    // No tree in a heap is this high, so a longer path is a cycle.
    static constexpr int max_depth = 64;

    detail::header load() const {
        detail::header tree = this->load_header();
        const std::uint64_t key_size = text_keys ? 0 : sizeof(Key);
        if (tree.data != 0 && tree.capacity != key_size) {
            this->other_type();
        }
        tree.capacity = key_size;
        return tree;
    }

    node node_at(std::uint64_t at, int depth = 0) const {
        if (depth > max_depth) {
            this->corrupt("holds a damaged map");
        }
        return this->heap_->template load<node>(at);
    }

    ref<T> value_of(std::uint64_t at) const { return {*this->heap_, at + sizeof(node)}; }

    key_view key_of(std::uint64_t at) const {
        const std::uint64_t key_at = at + sizeof(node) + sizeof(T);
        if constexpr (text_keys) {
            const std::uint64_t size = node_at(at).key_size;
            return {this->heap_->read(key_at, size), size};
        } else {
            return this->heap_->template load<Key>(key_at);
        }
    }

    std::uint64_t new_node(const key_view &key) const {
        std::string_view bytes;
        if constexpr (text_keys) {
            bytes = key;
        } else {
            bytes = {reinterpret_cast<const char *>(&key), sizeof key};
        }
        const node leaf{{0, 0}, 1, bytes.size()};
        const std::uint64_t at = this->heap_->allocate(sizeof leaf + sizeof(T) + bytes.size());
        this->heap_->store(at, &leaf, sizeof leaf);
        this->heap_->store(at + sizeof leaf + sizeof(T), bytes.data(), bytes.size());
        return at;
    }

    /// Returns the node of the least key that is above this one, or at it if that is allowed.
    std::uint64_t first_from(const key_view &key, bool or_equal) const {
        std::uint64_t found = 0, at = load().data;
        for (int depth = 0; at != 0; depth++) {
            const key_view here = key_of(at);
            const bool too_low = or_equal ? here < key : !(key < here);
            found = too_low ? found : at;
            at = node_at(at, depth).child[too_low];
        }
        return found;
    }

    std::uint64_t leftmost(std::uint64_t at, int depth = 0) const {
        const std::uint64_t left = node_at(at, depth).child[0];
        return left ? leftmost(left, depth + 1) : at;
    }

    std::uint64_t height(std::uint64_t at) const { return at ? node_at(at).height : 0; }

    /// Gives a node its children. It writes only what changes, to spare the log.
    std::uint64_t link(std::uint64_t at, node changed) const {
        changed.height = 1 + std::max(height(changed.child[0]), height(changed.child[1]));
        if (const node old = node_at(at); std::memcmp(&old, &changed, sizeof old) != 0) {
            this->heap_->store(at, &changed, sizeof changed);
        }
        return at;
    }

    /// Puts the child on one side in its parent's place.
    std::uint64_t rotate(std::uint64_t at, node parent, bool side) const {
        const std::uint64_t raised_at = parent.child[side];
        node raised = node_at(raised_at);
        parent.child[side] = raised.child[!side];
        raised.child[!side] = link(at, parent);
        return link(raised_at, raised);
    }

    /// As link, but the children's heights may differ by 2. It and those below return the new top.
    std::uint64_t balance(std::uint64_t at, node changed) const {
        const std::uint64_t left = height(changed.child[0]), right = height(changed.child[1]);
        if (left <= right + 1 && right <= left + 1) {
            return link(at, changed);
        }
        const bool side = right > left;
        const node higher = node_at(changed.child[side]);
        if (height(higher.child[!side]) > height(higher.child[side])) {
            changed.child[side] = rotate(changed.child[side], higher, !side);
        }
        return rotate(at, changed, side);
    }

    // insert and remove follow a path that get has found to end.

    std::uint64_t insert(std::uint64_t at, const key_view &key, std::uint64_t added) const {
        if (at == 0) {
            return added;
        }
        node here = node_at(at);
        const bool side = key_of(at) < key;
        here.child[side] = insert(here.child[side], key, added);
        return balance(at, here);
    }

    std::uint64_t remove(std::uint64_t at, const key_view &key) const {
        node here = node_at(at);
        if (const bool side = key_of(at) < key; side || key < key_of(at)) {
            here.child[side] = remove(here.child[side], key);
            return balance(at, here);
        }
        this->heap_->free(at);
        if (here.child[0] == 0 || here.child[1] == 0) {
            return here.child[0] | here.child[1];
        }
        const std::uint64_t heir = leftmost(here.child[1]);
        here.key_size = node_at(heir).key_size;
        here.child[1] = unlink_leftmost(here.child[1]);
        return balance(heir, here);
    }

    std::uint64_t unlink_leftmost(std::uint64_t at) const {
        node here = node_at(at);
        if (here.child[0] == 0) {
            return here.child[1];
        }
        here.child[0] = unlink_leftmost(here.child[0]);
        return balance(at, here);
    }

    void free_nodes(std::uint64_t at, int depth) const {
        if (at != 0) {
            const node here = node_at(at, depth);
            detail::release(value_of(at));
            this->heap_->free(at);
            free_nodes(here.child[0], depth + 1);
            free_nodes(here.child[1], depth + 1);
        }
    }

    std::optional<Key> position(std::uint64_t at) const {
        return at ? std::optional<Key>(key_of(at)) : std::nullopt;
    }
    std::optional<Key> after(const Key &key) const { return position(first_from(key, false)); }

    std::pair<Key, ref<T>> value_at(const Key &key) const {
        if (const auto found = get(key)) {
            return {key, *found};
        }
        throw error(MCAS_E_KEY_NOT_FOUND, "the iterator's entry has been erased");
    }
};

} // namespace mcas::ccpm

#endif
