/* The limit of a transfer on one host: memcpy between warm buffers. The address is not used. */
#include "driver.h"

#include <string.h>

static void *held;

static void open_buffer(const struct options *options) {
    held = allocate(options->bytes);
}

static void put(const char *key, const void *value, size_t bytes) {
    (void)key;
    memcpy(held, value, bytes);
}

static void get(const char *key, void *value, size_t bytes) {
    (void)key;
    memcpy(value, held, bytes);
}

const struct store store = {.open = open_buffer, .put_large = put, .get_large = get};
