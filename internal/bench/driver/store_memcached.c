/* memcached through its text protocol. Every reply has a known shape, so it is matched, not parsed.
 */
#include "driver.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

static int server;
static bool multiget;
static char output[MAX_DEPTH * (48 + VALUE_BYTES)];
static char input[1 << 16];
static size_t input_start, input_end;

static void open_memcached(const struct options *options) {
    server = connect_to(options->address);
    multiget = options->multiget;
}

/* Returns the next bytes of the replies, which are valid until the next call. */
static const char *take(size_t bytes) {
    while (input_end - input_start < bytes) {
        memmove(input, input + input_start, input_end - input_start);
        input_end -= input_start;
        input_start = 0;
        ssize_t received = recv(server, input + input_end, sizeof input - input_end, 0);
        if (received <= 0) {
            fail("recv: %s", received ? strerror(errno) : "memcached closed the connection");
        }
        input_end += (size_t)received;
    }
    input_start += bytes;
    return input + input_start - bytes;
}

static inline void expect(const char *text, size_t bytes) {
    if (memcmp(take(bytes), text, bytes) != 0) {
        fail("memcached's reply lacks \"%.*s\"; was load run first?", (int)bytes, text);
    }
}

#define EXPECT(literal) expect(literal, sizeof literal - 1)

static char *append_set(char *end, const char *key, const void *value, bool quiet) {
    end = mempcpy(stpcpy(end, "set "), key, KEY_BYTES);
    end = quiet ? stpcpy(end, " 0 0 " VALUE_LENGTH " noreply\r\n")
                : stpcpy(end, " 0 0 " VALUE_LENGTH "\r\n");
    return stpcpy(mempcpy(end, value, VALUE_BYTES), "\r\n");
}

static void flush(const char *end) {
    send_all(server, output, (size_t)(end - output));
}

static void put(const char *key, const void *value, size_t bytes) {
    (void)bytes;
    flush(append_set(output, key, value, false));
    EXPECT("STORED\r\n");
}

static void put_many(const struct pair *pairs, size_t count) {
    char *end = output;
    for (size_t i = 0; i < count; i++) {
        end = append_set(end, pairs[i].key, pairs[i].value, i + 1 < count);
    }
    flush(end);
    EXPECT("STORED\r\n");
}

/* The meta command: a pipeline of these costs memcached about half as much as one of "get". */
static char *append_get(char *end, const char *key) {
    return stpcpy(mempcpy(stpcpy(end, "mg "), key, KEY_BYTES), " v\r\n");
}

static void take_value(void *value) {
    memcpy(value, take(VALUE_BYTES), VALUE_BYTES);
    EXPECT("\r\n");
}

static void take_get(void *value) {
    EXPECT("VA"); /* no longer than the reply to a miss, which would block otherwise */
    EXPECT(" " VALUE_LENGTH "\r\n");
    take_value(value);
}

static void get(const char *key, void *value, size_t bytes) {
    (void)bytes;
    flush(append_get(output, key));
    take_get(value);
}

static void put_large(const char *key, const void *value, size_t bytes) {
    sprintf(output, "set %.8s 0 0 %zu\r\n", key, bytes);
    send_value(server, output, value, bytes, "");
    EXPECT("STORED\r\n");
}

static void get_large(const char *key, void *value, size_t bytes) {
    flush(append_get(output, key));
    sprintf(output, "VA %zu\r\n", bytes);
    receive_value(server, output, value, bytes);
}

static void get_in_one_command(struct pair *pairs, size_t count) {
    char *end = stpcpy(output, "get");
    for (size_t i = 0; i < count; i++) {
        end = mempcpy(stpcpy(end, " "), pairs[i].key, KEY_BYTES);
    }
    flush(stpcpy(end, "\r\n"));
    for (size_t i = 0; i < count; i++) {
        EXPECT("VALUE");
        EXPECT(" ");
        expect(pairs[i].key, KEY_BYTES);
        EXPECT(" 0 " VALUE_LENGTH "\r\n");
        take_value(pairs[i].value);
    }
    EXPECT("END\r\n");
}

static void get_many(struct pair *pairs, size_t count) {
    if (multiget) {
        get_in_one_command(pairs, count);
        return;
    }
    char *end = output;
    for (size_t i = 0; i < count; i++) {
        end = append_get(end, pairs[i].key);
    }
    flush(end);
    for (size_t i = 0; i < count; i++) {
        take_get(pairs[i].value);
    }
}

static uint64_t count_keys(void) {
    static const char wanted[] = "STAT curr_items ";
    uint64_t keys = 0;
    flush(stpcpy(output, "stats\r\n"));
    for (char line[256] = ""; strcmp(line, "END\r") != 0;) {
        size_t length = 0;
        for (char next; (next = *take(1)) != '\n' && length + 1 < sizeof line;) {
            line[length++] = next;
        }
        line[length] = '\0';
        if (strncmp(line, wanted, strlen(wanted)) == 0) {
            keys = strtoull(line + strlen(wanted), NULL, 10);
        }
    }
    return keys;
}

const struct store store = {
    .open = open_memcached,
    .put = put,
    .get = get,
    .put_large = put_large,
    .get_large = get_large,
    .put_many = put_many,
    .get_many = get_many,
    .count = count_keys,
};
