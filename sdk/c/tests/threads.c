/* Many threads on the same handles. */
#include "check.h"

enum { THREADS = 6 };

static store_t shared;
static int calls, closes, stop;

static void run_threads(void *(*run)(void *), int count) {
    pthread_t threads[100];
    for (intptr_t i = 0; i < count; i++) {
        threads[i] = start_thread(run, (void *)i);
    }
    for (int i = 0; i < count; i++) {
        pthread_join(threads[i], NULL);
    }
}

static void *use_own_key(void *index) {
    char key[32];
    snprintf(key, sizeof key, "thread-%d!", (int)(intptr_t)index);
    CHECK(strcmp(mcas_last_error(), "") == 0);
    OK(mcas_put(shared.pool, TEXT(key), TEXT(key), 0));
    for (int i = 0; i < 30; i++) {
        uint64_t length;
        CHECK(holds(shared.pool, key, key));
        EXPECT(MCAS_E_INSUFFICIENT_BUFFER, mcas_get_into(shared.pool, TEXT(key), NULL, 0, &length));
        sched_yield();
        SAYS(key);
    }
    return NULL;
}

static void each_thread_has_its_own_error(void) {
    shared = open_store();
    run_threads(use_own_key, 100);
    close_store(shared);
}

static void *read_until_closed(void *want) {
    unsigned char *got = malloc(MIB);
    uint64_t length;
    mcas_status_t status;
    while ((status = mcas_get_direct(shared.pool, TEXT("k"), got, MIB, &length)) == MCAS_OK) {
        CHECK(length == MIB && memcmp(got, want, MIB) == 0);
        INCREMENT(calls);
    }
    check(status == MCAS_E_INVALID || status == MCAS_E_CANCELED, mcas_status_text(status), __FILE__,
          __LINE__);
    free(got);
    return NULL;
}

static void close_during_calls(void) {
    unsigned char *want = pattern(MIB);
    for (int round = 0; round < 20; round++) {
        pthread_t threads[THREADS];
        shared = open_store();
        OK(mcas_put(shared.pool, TEXT("k"), want, MIB, 0));
        STORE(calls, 0);
        for (int i = 0; i < THREADS; i++) {
            threads[i] = start_thread(read_until_closed, want);
        }
        EVENTUALLY(LOAD(calls) > round);
        OK(round % 2 ? mcas_close_pool(shared.pool) : mcas_disconnect(shared.client));
        for (int i = 0; i < THREADS; i++) {
            pthread_join(threads[i], NULL);
        }
        OK(round % 2 ? mcas_disconnect(shared.client) : mcas_close_pool(shared.pool));
    }
    free(want);
}

static void *close_both(void *unused) {
    if (mcas_close_pool(shared.pool) == MCAS_OK) {
        INCREMENT(closes);
    }
    if (mcas_disconnect(shared.client) == MCAS_OK) {
        INCREMENT(closes);
    }
    return unused;
}

static void one_close_wins(void) {
    for (int round = 1; round <= 30; round++) {
        shared = open_store();
        run_threads(close_both, THREADS);
        CHECK(closes == 2 * round);
    }
}

static void *resize_value(void *bytes) {
    for (uint64_t i = 0; !LOAD(stop); i++) {
        OK(mcas_put(shared.pool, TEXT("k"), bytes, 10000 * (i % 8), 0));
        INCREMENT(calls);
    }
    return NULL;
}

static void get_while_the_value_grows(void) {
    unsigned char *want = pattern(80000);
    shared = open_store();
    pthread_t writer = start_thread(resize_value, want);
    EVENTUALLY(LOAD(calls) > 0);
    while (LOAD(calls) < 200) {
        void *value;
        uint64_t length;
        OK(mcas_get(shared.pool, TEXT("k"), &value, &length));
        CHECK(length % 10000 == 0 && memcmp(value, want, length) == 0);
        mcas_free_memory(value);
    }
    STORE(stop, 1);
    pthread_join(writer, NULL);
    close_store(shared);
    free(want);
}

int main(int argc, char **argv) {
    const case_t cases[] = {CASE(each_thread_has_its_own_error), CASE(close_during_calls),
                            CASE(one_close_wins), CASE(get_while_the_value_grows)};
    return run_case(argc, argv, cases, COUNT(cases));
}
