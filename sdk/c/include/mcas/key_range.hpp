// Iteration over a pool's keys. Include <mcas.hpp>, not this.
#ifndef MCAS_KEY_RANGE_HPP
#define MCAS_KEY_RANGE_HPP

#include "pool.hpp"

namespace mcas {

/// A single pass over the keys that match an expression.
class key_range {
  public:
    class iterator {
      public:
        using iterator_category = std::input_iterator_tag;
        using value_type = std::string;
        using difference_type = std::ptrdiff_t;
        using pointer = const std::string *;
        using reference = const std::string &;

        iterator() noexcept = default;

        reference operator*() const noexcept { return key_; }
        pointer operator->() const noexcept { return &key_; }
        bool operator==(const iterator &other) const noexcept { return range_ == other.range_; }
        bool operator!=(const iterator &other) const noexcept { return range_ != other.range_; }

        iterator &operator++() {
            range_ = range_->take(key_) ? range_ : nullptr;
            return *this;
        }

        iterator operator++(int) {
            iterator before = *this;
            ++*this;
            return before;
        }

      private:
        friend class key_range;
        explicit iterator(key_range *range) : range_(range) { ++*this; }

        key_range *range_ = nullptr;
        std::string key_;
    };

    iterator begin() { return iterator(this); }
    iterator end() const noexcept { return {}; }

  private:
    friend class pool;
    key_range(const pool &source, std::string expression) : expression_(std::move(expression)) {
        pool_.share(source);
    }

    bool take(std::string &key) {
        while (taken_ == page_.keys.size()) {
            if (!page_.next) {
                return false;
            }
            page_ = pool_.scan(expression_, *page_.next);
            taken_ = 0;
        }
        key = std::move(page_.keys[taken_++]);
        return true;
    }

    pool pool_;
    std::string expression_;
    page page_{{}, std::string()};
    std::size_t taken_ = 0;
};

inline key_range pool::keys(std::string expression) const { return {*this, std::move(expression)}; }

} // namespace mcas

#endif
