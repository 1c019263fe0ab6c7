/* Redis and Valkey through hiredis. Commands are preformatted, which is its quickest way. */
#include "driver.h"

#include <hiredis/hiredis.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

_Static_assert(KEY_BYTES == 8, "the commands below spell this length");

static redisContext *context;
static bool multiget;
static long long replicas;
static char wait_command[64]; /* empty without replicas */

static void open_redis(const struct options *options) {
    context = redisConnectFd(connect_to(options->address));
    if (!context || context->err) {
        fail("hiredis: %s", context ? context->errstr : "out of memory");
    }
    context->reader->maxbuf = 0; /* keep the buffer between replies */
    multiget = options->multiget;
    if ((replicas = (long long)options->wait) > 0) {
        sprintf(wait_command, "*3\r\n$4\r\nWAIT\r\n$1\r\n%lld\r\n$1\r\n0\r\n", replicas);
    }
}

static void append(const char *text, size_t bytes) {
    if (redisAppendFormattedCommand(context, text, bytes) != REDIS_OK) {
        fail("hiredis: %s", context->errstr);
    }
}

static redisReply *next_reply(void) {
    void *reply;
    if (redisGetReply(context, &reply) != REDIS_OK) {
        fail("hiredis: %s", context->errstr);
    }
    return reply;
}

static redisReply *expect(redisReply *reply, int type) {
    if (reply->type == REDIS_REPLY_ERROR) {
        fail("the server said: %s", reply->str);
    }
    if (reply->type == REDIS_REPLY_NIL) {
        fail("a key is missing; run load first");
    }
    if (reply->type != type) {
        fail("a reply has type %d, not %d", reply->type, type);
    }
    return reply;
}

static void copy_value(redisReply *reply, void *value, size_t bytes) {
    if ((size_t)expect(reply, REDIS_REPLY_STRING)->len != bytes) {
        fail("a value has the wrong length");
    }
    memcpy(value, reply->str, bytes);
}

static void append_get(const char *key) {
    char command[] = "*2\r\n$3\r\nGET\r\n$8\r\nkkkkkkkk\r\n";
    memcpy(command + sizeof command - sizeof "kkkkkkkk\r\n", key, KEY_BYTES);
    append(command, sizeof command - 1);
}

static bool is_loading(const redisReply *reply) {
    return reply->type == REDIS_REPLY_ERROR && strncmp(reply->str, "LOADING", 7) == 0;
}

static void get(const char *key, void *value, size_t bytes) {
    append_get(key);
    redisReply *reply = next_reply();
    for (int ms = 0; is_loading(reply) && ms < TIMEOUT_S * 1000; ms++) {
        freeReplyObject(reply);
        usleep(1000);
        append_get(key);
        reply = next_reply();
    }
    copy_value(reply, value, bytes);
    freeReplyObject(reply);
}

/* WAIT goes out with its SET, so that the two take one round trip. */
static void finish_put(void) {
    freeReplyObject(expect(next_reply(), REDIS_REPLY_STATUS));
    if (replicas > 0) {
        redisReply *reply = expect(next_reply(), REDIS_REPLY_INTEGER);
        if (reply->integer != replicas) {
            fail("%lld replicas have the value, not %lld", reply->integer, replicas);
        }
        freeReplyObject(reply);
    }
}

static void put(const char *key, const void *value, size_t bytes) {
    char command[64 + VALUE_BYTES];
    char *end = mempcpy(stpcpy(command, "*3\r\n$3\r\nSET\r\n$8\r\n"), key, KEY_BYTES);
    end = stpcpy(mempcpy(stpcpy(end, "\r\n$" VALUE_LENGTH "\r\n"), value, bytes), "\r\n");
    append(command, (size_t)(end - command));
    if (replicas > 0) {
        append(wait_command, strlen(wait_command));
    }
    finish_put();
}

/* These two use the caller's memory in place, where hiredis would copy it. */
static void put_large(const char *key, const void *value, size_t bytes) {
    char head[64];
    sprintf(head, "*3\r\n$3\r\nSET\r\n$8\r\n%.8s\r\n$%zu\r\n", key, bytes);
    send_value(context->fd, head, value, bytes, wait_command);
    finish_put();
}

static void get_large(const char *key, void *value, size_t bytes) {
    char text[64];
    send_all(context->fd, text, (size_t)sprintf(text, "*2\r\n$3\r\nGET\r\n$8\r\n%.8s\r\n", key));
    sprintf(text, "$%zu\r\n", bytes);
    receive_value(context->fd, text, value, bytes);
}

/* Appends MSET with the pairs, or MGET with their keys. */
static void append_multiple(const struct pair *pairs, size_t count, bool set) {
    static char command[32 + MAX_DEPTH * (24 + VALUE_BYTES)];
    char *end = command;
    end += sprintf(end, "*%zu\r\n$4\r\n%s\r\n", 1 + count * (set ? 2 : 1), set ? "MSET" : "MGET");
    for (size_t i = 0; i < count; i++) {
        end = stpcpy(mempcpy(stpcpy(end, "$8\r\n"), pairs[i].key, KEY_BYTES), "\r\n");
        if (set) {
            end = stpcpy(mempcpy(stpcpy(end, "$" VALUE_LENGTH "\r\n"), pairs[i].value, VALUE_BYTES),
                         "\r\n");
        }
    }
    append(command, (size_t)(end - command));
}

static void put_many(const struct pair *pairs, size_t count) {
    append_multiple(pairs, count, true);
    freeReplyObject(expect(next_reply(), REDIS_REPLY_STATUS));
}

static void get_with_mget(struct pair *pairs, size_t count) {
    append_multiple(pairs, count, false);
    redisReply *reply = expect(next_reply(), REDIS_REPLY_ARRAY);
    if (reply->elements != count) {
        fail("MGET gave %zu of %zu values", reply->elements, count);
    }
    for (size_t i = 0; i < count; i++) {
        copy_value(reply->element[i], pairs[i].value, VALUE_BYTES);
    }
    freeReplyObject(reply);
}

static void get_many(struct pair *pairs, size_t count) {
    if (multiget) {
        get_with_mget(pairs, count);
        return;
    }
    for (size_t i = 0; i < count; i++) {
        append_get(pairs[i].key);
    }
    for (size_t i = 0; i < count; i++) {
        redisReply *reply = next_reply();
        copy_value(reply, pairs[i].value, VALUE_BYTES);
        freeReplyObject(reply);
    }
}

/* The script does not even read its key, while passthru is given the value. */
static void invoke(const struct pair *pairs, size_t count) {
    static char command[128];
    static int length;
    if (length == 0) {
        const char load[] = "SCRIPT LOAD \"return 1\"\r\n";
        append(load, sizeof load - 1);
        redisReply *reply = expect(next_reply(), REDIS_REPLY_STRING);
        length = snprintf(command, sizeof command,
                          "*4\r\n$7\r\nEVALSHA\r\n$40\r\n%.40s\r\n$1\r\n1\r\n$8\r\nkkkkkkkk\r\n",
                          reply->str);
        freeReplyObject(reply);
    }
    for (size_t i = 0; i < count; i++) {
        memcpy(command + length - strlen("kkkkkkkk\r\n"), pairs[i].key, KEY_BYTES);
        append(command, (size_t)length);
    }
    for (size_t i = 0; i < count; i++) {
        freeReplyObject(expect(next_reply(), REDIS_REPLY_INTEGER));
    }
}

static uint64_t count_keys(void) {
    append("DBSIZE\r\n", strlen("DBSIZE\r\n"));
    redisReply *reply = expect(next_reply(), REDIS_REPLY_INTEGER);
    uint64_t keys = (uint64_t)reply->integer;
    freeReplyObject(reply);
    return keys;
}

const struct store store = {
    .open = open_redis,
    .put = put,
    .get = get,
    .put_large = put_large,
    .get_large = get_large,
    .put_many = put_many,
    .get_many = get_many,
    .invoke = invoke,
    .count = count_keys,
};
