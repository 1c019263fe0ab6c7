/* The library beside a second Go runtime, from the shared library in MCAS_TEST_NEIGHBOUR. */
#include "loader.h"

#include "check.h"

#include <signal.h>
#include <sys/mman.h>

static int (*neighbour_work)(void);
static int stop;

static void load_neighbour(void) {
    void *neighbour = dlopen(getenv("MCAS_TEST_NEIGHBOUR"), RTLD_NOW | RTLD_GLOBAL);
    CHECK(neighbour != NULL);
    neighbour_work = __extension__(int (*)(void)) dlsym(neighbour, "neighbour_work");
}

/* Over shared memory, a buffer that cannot be written raises a fault that the library must catch.
 */
static void use_library(void) {
    store_t store = open_store();
    uint64_t length;
    void *unwritable = mmap(NULL, MIB, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    make_garbage(store.pool);
    EXPECT(MCAS_E_INVALID,
           LOADED(mcas_get_direct)(store.pool, TEXT("garbage"), unwritable, MIB, &length));
    munmap(unwritable, MIB);
    close_store(store);
}

static void *keep_neighbour_busy(void *unused) {
    while (!LOAD(stop)) {
        CHECK(neighbour_work() == 1);
        sleep_ms(1);
    }
    return unused;
}

/* The neighbour has no fork guard, so a child uses only this library. */
static void use_both(void) {
    pthread_t thread = start_thread(keep_neighbour_busy, NULL);
    for (int round = 0; round < 2; round++) {
        CHECK(neighbour_work() == 1);
        use_library();
        CHECK(fate(start_child(use_library)) == 0);
    }
    STORE(stop, 1);
    pthread_join(thread, NULL);
}

static void loaded_first(void) {
    load_library();
    load_neighbour();
    use_both();
}

static void loaded_second(void) {
    load_neighbour();
    CHECK(neighbour_work() == 1);
    load_library();
    use_both();
}

/* The neighbour is still starting, on a thread of its own. */
static void loaded_right_after(void) {
    load_neighbour();
    load_library();
    use_both();
}

static void *watch_handler(void *neighbours) {
    while (!LOAD(stop)) {
        struct sigaction now;
        CHECK(sigaction(SIGURG, NULL, &now) == 0);
        CHECK(now.sa_sigaction == ((struct sigaction *)neighbours)->sa_sigaction);
    }
    return NULL;
}

/* A runtime that misses one SIGURG never sends that thread another, and then hangs. */
static void loaded_while_it_works(void) {
    load_neighbour();
    pthread_t thread = start_thread(keep_neighbour_busy, NULL);
    struct sigaction neighbours;
    CHECK(sigaction(SIGURG, NULL, &neighbours) == 0);
    pthread_t watcher = start_thread(watch_handler, &neighbours);
    CHECK(neighbour_work() == 1);
    load_library();
    STORE(stop, 1);
    pthread_join(watcher, NULL);
    pthread_join(thread, NULL);
    CHECK(neighbour_work() == 1);
    use_library();
}

int main(int argc, char **argv) {
    const case_t cases[] = {CASE(loaded_first), CASE(loaded_second), CASE(loaded_right_after),
                            CASE(loaded_while_it_works)};
    return run_case(argc, argv, cases, COUNT(cases));
}
