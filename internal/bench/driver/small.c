/* Works on small pairs: 8-byte keys, and values of VALUE_BYTES. */
#include "driver.h"

#include <inttypes.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum {
    NS_BETWEEN_CLOCK_READS = 20000,
    SLOW_STEP_NS = 10000, /* beside which a reading of the clock is nothing */
    LONGEST_WARM_UP_NS = 40000000,
    FIRST_GETS = 1000,
};

_Static_assert(VALUE_BYTES % 16 == 0, "a value is made of pairs of words");

static const uint64_t golden = 0x9e3779b97f4a7c15;

/* Keys look random and are printable, as memcached needs. Each step can be undone within 48 bits,
 * so no two numbers share a key. python_client.py makes the same keys and values. */
static void make_key(char *key, uint64_t number) {
    uint64_t bits = number * golden & 0xffffffffffff;
    bits ^= bits >> 24;
    for (int i = 0; i < KEY_BYTES; i++, bits >>= 6) {
        key[i] = (char)('0' + (bits & 63));
    }
}

/* Loaded values have version 0. */
static void make_value(char *value, uint64_t number, uint64_t version) {
    for (size_t at = 0; at < VALUE_BYTES; at += 16) {
        uint64_t words[2] = {(number + 1) * golden + at, ~number ^ version};
        memcpy(value + at, words, sizeof words);
    }
}

static void check_value(const char *value, uint64_t number, uint64_t version) {
    char expected[VALUE_BYTES];
    make_value(expected, number, version);
    if (memcmp(value, expected, VALUE_BYTES) != 0) {
        fail("key number %" PRIu64 " has the wrong value", number);
    }
}

/* A sequence of requests, which can be replayed from its seed. */
struct client {
    const struct options *options;
    uint64_t random;
    uint64_t checked; /* what random was when puts were last read back */
};

typedef void step_function(struct client *client);

static struct client open_client(const struct options *options) {
    if (!store.get) {
        fail("this store takes only large values");
    }
    store.open(options);
    uint64_t seed = now_ns() * golden + (uint64_t)getpid();
    return (struct client){options, seed, seed};
}

static uint64_t next_number(struct client *client) {
    client->random = client->random * 6364136223846793005 + 1442695040888963407;
    return client->options->first + ((client->random >> 32) * client->options->keys >> 32);
}

static void get_one(struct client *client) {
    struct pair pair = {{0}, {0}};
    uint64_t number = next_number(client);
    make_key(pair.key, number);
    store.get(pair.key, pair.value, VALUE_BYTES);
    check_value(pair.value, number, 0);
}

static void get_batch(struct client *client) {
    static struct pair pairs[MAX_DEPTH];
    static uint64_t numbers[MAX_DEPTH];
    size_t depth = client->options->depth;
    for (size_t i = 0; i < depth; i++) {
        numbers[i] = next_number(client);
        make_key(pairs[i].key, numbers[i]);
    }
    store.get_many(pairs, depth);
    for (size_t i = 0; i < depth; i++) {
        check_value(pairs[i].value, numbers[i], 0);
    }
}

/* Every put stores a new value, so that no store can skip it. */
static void put_one(struct client *client) {
    struct pair pair;
    uint64_t number = next_number(client);
    make_key(pair.key, number);
    make_value(pair.value, number, client->random);
    store.put(pair.key, pair.value, VALUE_BYTES);
}

/* Returns the number of steps, and the time after the last one in end_ns. */
static uint64_t repeat(struct client *client, step_function *step, uint64_t stride,
                       uint64_t *end_ns) {
    uint64_t steps = 0, now;
    do {
        for (uint64_t i = 0; i < stride; i++) {
            step(client);
        }
        steps += stride;
    } while ((now = now_ns()) < *end_ns);
    *end_ns = now;
    return steps;
}

static uint64_t time_step(struct client *client, step_function *step, uint64_t before_ns) {
    step(client);
    uint64_t after = now_ns();
    record_latency(after - before_ns);
    return after;
}

/* As repeat, and records the time of each step. */
static uint64_t repeat_timed(struct client *client, step_function *step, uint64_t *end_ns) {
    uint64_t steps = 0, now = now_ns();
    do {
        now = time_step(client, step, now);
        steps++;
    } while (now < *end_ns);
    *end_ns = now;
    return steps;
}

static void report_rate(const struct client *client, uint64_t steps, uint64_t elapsed_ns) {
    double requests = (double)(steps * client->options->depth), seconds = (double)elapsed_ns / 1e9;
    report("requests", requests);
    report("seconds", seconds);
    report("per_second", requests / seconds);
    report("mean_us", seconds * 1e6 / requests);
}

/* Reading the clock is a real part of the fastest requests, so their times come from a second pass.
 */
static void measure_alone(struct client *client, step_function *step, uint64_t duration_ns,
                          uint64_t step_ns) {
    bool latency = client->options->latency, one_pass = latency && step_ns >= SLOW_STEP_NS;
    uint64_t stride = 1 + NS_BETWEEN_CLOCK_READS / step_ns;
    uint64_t start = now_ns(), end = start + duration_ns;
    uint64_t steps =
        one_pass ? repeat_timed(client, step, &end) : repeat(client, step, stride, &end);
    report_rate(client, steps, end - start);
    if (latency && !one_pass) {
        end = now_ns() + duration_ns;
        repeat_timed(client, step, &end);
    }
    report_latencies();
}

/* A gated client runs once for each start time that it is given. check may be NULL. */
static void measure(struct client *client, step_function *step, step_function *check) {
    uint64_t duration = (uint64_t)(client->options->seconds * 1e9);
    uint64_t warm_up = duration / 5 < LONGEST_WARM_UP_NS ? duration / 5 : LONGEST_WARM_UP_NS;
    uint64_t start = now_ns(), end = start + warm_up, steps = repeat(client, step, 1, &end);
    if (!client->options->gated) {
        measure_alone(client, step, duration, 1 + (end - start) / steps);
        if (check) {
            check(client);
        }
        return;
    }
    while (await_round(&start)) {
        end = start + duration;
        steps = repeat_timed(client, step, &end);
        report_rate(client, steps, end - start);
        report_latencies();
        if (check) {
            check(client);
        }
    }
}

void work_get(const struct options *options) {
    struct client client = open_client(options);
    measure(&client, options->depth == 1 ? get_one : get_batch, NULL);
}

static void invoke_some(struct client *client) {
    static struct pair pairs[MAX_DEPTH];
    for (size_t i = 0; i < client->options->depth; i++) {
        make_key(pairs[i].key, next_number(client));
    }
    store.invoke(pairs, client->options->depth);
}

void work_invoke(const struct options *options) {
    if (!store.invoke) {
        fail("this store runs no code");
    }
    struct client client = open_client(options);
    invoke_some(&client); /* It starts the plugin host, or loads the script. */
    measure(&client, invoke_some, NULL);
}

/* Reads back every key that was put since the last check. */
static void check_puts(struct client *client) {
    static struct pair pairs[MAX_DEPTH];
    static uint64_t numbers[MAX_DEPTH];
    uint64_t first = client->options->first, keys = client->options->keys;
    uint64_t *versions = allocate(keys * sizeof *versions);
    struct client replay = {.options = client->options, .random = client->checked};
    client->checked = client->random;
    while (replay.random != client->random) {
        uint64_t number = next_number(&replay);
        versions[number - first] = replay.random;
    }
    for (uint64_t number = first; number < first + keys;) {
        size_t count = 0;
        for (; count < MAX_DEPTH && number < first + keys; number++) {
            if (versions[number - first] != 0) {
                numbers[count] = number;
                make_key(pairs[count++].key, number);
            }
        }
        if (count > 0) {
            store.get_many(pairs, count);
        }
        for (size_t i = 0; i < count; i++) {
            check_value(pairs[i].value, numbers[i], versions[numbers[i] - first]);
        }
    }
}

/* Clients that run together need separate keys. Load the keys again before a get. */
void work_put(const struct options *options) {
    if (options->depth != 1) {
        fail("put sends one request at a time; --depth is for get and load");
    }
    struct client client = open_client(options);
    measure(&client, put_one, check_puts);
}

void work_load(const struct options *options) {
    static struct pair pairs[MAX_DEPTH];
    open_client(options);
    size_t depth = options->depth == 1 ? MAX_DEPTH : options->depth;
    uint64_t start = await_start(options), end = options->first + options->keys;
    for (uint64_t number = options->first; number < end;) {
        size_t count = 0;
        for (; count < depth && number < end; count++, number++) {
            make_key(pairs[count].key, number);
            make_value(pairs[count].value, number, 0);
        }
        store.put_many(pairs, count);
    }
    report("seconds", (double)(now_ns() - start) / 1e9);
}

static bool input_ended(void) {
    struct pollfd input = {.fd = STDIN_FILENO, .events = POLLIN};
    return poll(&input, 1, 0) > 0;
}

/* The times have no gaps between them, so no stall can fall outside a request. */
void work_watch(const struct options *options) {
    struct client client = open_client(options);
    get_one(&client);
    announce_ready();
    uint64_t before = now_ns(), end = before + (uint64_t)(options->seconds * 1e9);
    uint64_t longest = 0, requests = 0;
    do {
        get_one(&client);
        uint64_t after = now_ns();
        longest = after - before > longest ? after - before : longest;
        before = after;
    } while (before < end && (++requests % 256 != 0 || !input_ended()));
    report("longest_ms", (double)longest / 1e6);
    report("requests", (double)requests);
}

/* When gated, this process is up before the server starts, so its own start is not counted. */
void work_first_read(const struct options *options) {
    struct options late = *options;
    char address[256];
    if (options->gated) {
        announce_ready();
        read_line(address, sizeof address);
        late.address = address;
    }
    struct client client = open_client(&late);
    get_one(&client);
    uint64_t start = now_ns(), before = start;
    for (int i = 0; i < FIRST_GETS; i++) {
        before = time_step(&client, get_one, before);
    }
    report("monotonic_s", (double)start / 1e9);
    report("mean_us", (double)(before - start) / 1e3 / FIRST_GETS);
    report_latencies();
}

void work_scan(const struct options *options) {
    if (!store.scan) {
        fail("this store has no ordered scan");
    }
    open_client(options);
    uint64_t start = await_start(options), keys = store.scan();
    report("seconds", (double)(now_ns() - start) / 1e9);
    if (keys != store.count()) {
        fail("the scan gave %" PRIu64 " of %" PRIu64 " keys", keys, store.count());
    }
}

void work_info(const struct options *options) {
    open_client(options);
    report("keys", (double)store.count());
    if (store.used_bytes) {
        report("used_bytes", (double)store.used_bytes());
    }
}
