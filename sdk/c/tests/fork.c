/* The fork guard. This is built twice: linked with the library, and with -DDLOPEN. Either way
 * MCAS_TEST_LIBRARY names a copy of the library that is this run's own. */
#ifdef DLOPEN
#include "loader.h"
#endif
#include "check.h"

#include <sys/resource.h>
#include <sys/stat.h>

static store_t inherited;
static int stop;

static void work(void) {
    char key[32];
    snprintf(key, sizeof key, "%d", (int)getpid());
    store_t store = open_store();
    OK(mcas_put(store.pool, TEXT(key), TEXT(key), 0));
    CHECK(holds(store.pool, key, key));
    close_store(store);
}

static void work_and_collect(void) {
    store_t store = open_store();
    make_garbage(store.pool);
    close_store(store);
}

static void fork_before_any_call(void) {
    CHECK(fate(start_child(work_and_collect)) == 0);
    work();
}

static void refuse_inherited(void) {
    mcas_item_t one = item("k", NULL, 0);
    void *memory = &one;
    EXPECT(MCAS_E_FORKED, mcas_put(inherited.pool, TEXT("k"), TEXT("child"), 0));
    SAYS("inherited through fork()");
    EXPECT(MCAS_E_FORKED, mcas_get_many(inherited.pool, &one, 1, &memory));
    CHECK(one.status == MCAS_E_FORKED && memory == NULL);
    EXPECT(MCAS_E_FORKED, mcas_close_pool(inherited.pool));
    EXPECT(MCAS_E_FORKED, mcas_disconnect(inherited.client));
    EXPECT(MCAS_E_INVALID, mcas_close_pool(0));
}

static void descend(void) {
    static uint64_t depth;
    CHECK(mcas_fork_generation() == depth);
    if (depth > 0) {
        refuse_inherited();
    }
    store_t own = open_store();
    if (depth > 0) {
        refuse_inherited(); /* now that the same places in the table are in use */
    }
    OK(mcas_put(own.pool, TEXT("k"), TEXT("kept"), 0));
    make_garbage(own.pool);
    if (depth++ < 4) {
        inherited = own;
        CHECK(fate(start_child(descend)) == 0);
    }
    CHECK(holds(own.pool, "k", "kept"));
    close_store(own);
}

static void four_generations(void) { descend(); }

static void pass_on(void) { CHECK(fate(start_child(work_and_collect)) == 0); }

static void a_generation_that_makes_no_call(void) {
    inherited = open_store();
    CHECK(fate(start_child(pass_on)) == 0);
}

static void *keep_reading(void *unused) {
    while (!LOAD(stop)) {
        CHECK(holds(inherited.pool, "k", "parent"));
        sched_yield();
    }
    return unused;
}

static void *keep_connecting(void *unused) {
    while (!LOAD(stop)) {
        close_store(open_store());
    }
    return unused;
}

static void *keep_collecting(void *unused) {
    while (!LOAD(stop)) {
        make_garbage(inherited.pool);
    }
    return unused;
}

static int count_sockets(void) {
    int count = 0;
    struct stat file;
    for (int fd = 3; fd < 1024; fd++) {
        count += fstat(fd, &file) == 0 && S_ISSOCK(file.st_mode);
    }
    return count;
}

static int host_sockets;

static void start_clean_and_work(void) {
    CHECK(count_sockets() == host_sockets);
    refuse_inherited();
    work();
}

/* The child's only thread ends as threads do, through the destructors of the parent's runtime. */
static void *fork_and_return(void *unused) {
    CHECK(holds(inherited.pool, "k", "parent"));
    pid_t child = fork();
    if (child == 0) {
        alarm(60);
    } else {
        CHECK(child > 0 && fate(child) == 0);
    }
    return unused;
}

static void forks_while_threads_are_in_calls(void) {
    host_sockets = count_sockets();
    inherited = open_store();
    CHECK(count_sockets() > host_sockets);
    OK(mcas_put(inherited.pool, TEXT("k"), TEXT("parent"), 0));
    pthread_t threads[] = {start_thread(keep_reading, NULL), start_thread(keep_connecting, NULL),
                           start_thread(keep_collecting, NULL)};
    for (int i = 0; i < 30; i++) {
        CHECK(fate(start_child(i % 15 ? start_clean_and_work : work_and_collect)) == 0);
        pthread_join(start_thread(fork_and_return, NULL), NULL);
    }
    STORE(stop, 1);
    for (size_t i = 0; i < COUNT(threads); i++) {
        pthread_join(threads[i], NULL);
    }
}

static void *work_in_thread(void *unused) {
    work();
    return unused;
}

static void race_to_reload(void) {
    pthread_t threads[] = {start_thread(work_in_thread, NULL), start_thread(work_in_thread, NULL),
                           start_thread(work_in_thread, NULL)};
    for (int i = 0; i < 3; i++) {
        CHECK(fate(start_child(work)) == 0);
    }
    for (size_t i = 0; i < COUNT(threads); i++) {
        pthread_join(threads[i], NULL);
    }
}

static void *fork_from_thread(void *unused) {
    work();
    CHECK(fate(start_child(race_to_reload)) == 0);
    return unused;
}

static void threads_and_forks_race_the_reload(void) {
    for (int i = 0; i < 5; i++) {
        pthread_join(start_thread(fork_from_thread, NULL), NULL);
    }
}

static void become_daemon_and_work(void) {
    for (int fd = 3; fd < 1024; fd++) {
        close(fd);
    }
    CHECK(chdir("/") == 0);
    work_and_collect();
    pass_on();
}

static void the_library_file_is_gone(void) {
    inherited = open_store();
    CHECK(unlink(getenv("MCAS_TEST_LIBRARY")) == 0);
    CHECK(fate(start_child(become_daemon_and_work)) == 0);

    FILE *impostor = fopen(getenv("MCAS_TEST_LIBRARY"), "w");
    CHECK(impostor != NULL && fputs("another release", impostor) >= 0 && fclose(impostor) == 0);
    CHECK(fate(start_child(work)) == 0);
}

static int lifeline[2], replies[2];

static void outlive_parent(void) {
    char byte;
    CHECK(write(replies[1], "", 1) == 1);
    CHECK(read(lifeline[0], &byte, 1) == 1);
    CHECK(write(replies[1], "", 1) == 1);
}

static void open_fork_and_die(void) {
    open_store();
    start_child(outlive_parent);
    raise(SIGKILL);
}

static void a_child_does_not_keep_connections_alive(void) {
    mcas_client_t client;
    char byte;
    CHECK(pipe(lifeline) == 0 && pipe(replies) == 0);
    CHECK(fate(start_child(open_fork_and_die)) == -SIGKILL);
    close(replies[1]);
    CHECK(read(replies[0], &byte, 1) == 1);
    OK(mcas_connect(address, NULL, &client));
    EVENTUALLY(mcas_delete_pool(client, TEXT("test")) == MCAS_OK);
    CHECK(write(lifeline[1], "", 1) == 1 && read(replies[0], &byte, 1) == 1); /* It still lived. */
}

static void fail_under_limit(int resource, rlim_t limit, const char *cause) {
    struct rlimit usual, low;
    mcas_client_t client;
    CHECK(getrlimit(resource, &usual) == 0);
    low = usual;
    low.rlim_cur = limit;
    CHECK(setrlimit(resource, &low) == 0);
    EXPECT(MCAS_E_NOT_SUPPORTED, mcas_connect(address, NULL, &client));
    SAYS("must reload the MCAS library");
    SAYS(cause);
    EXPECT(MCAS_E_FORKED, mcas_close_pool(inherited.pool));
    CHECK(setrlimit(resource, &usual) == 0);
}

static void fail_then_reload(void) {
    int first_free = dup(0);
    close(first_free);
    fail_under_limit(RLIMIT_NOFILE, first_free, "memfd_create");
    fail_under_limit(RLIMIT_NOFILE, first_free + 1, "dlopen");
    fail_under_limit(RLIMIT_FSIZE, 4096, "copying");
    work();
}

static void a_failed_reload_is_an_error(void) {
    inherited = open_store();
    CHECK(fate(start_child(fail_then_reload)) == 0);
}

int main(int argc, char **argv) {
    const case_t cases[] = {CASE(fork_before_any_call),
                            CASE(four_generations),
                            CASE(a_generation_that_makes_no_call),
                            CASE(forks_while_threads_are_in_calls),
                            CASE(threads_and_forks_race_the_reload),
                            CASE(the_library_file_is_gone),
                            CASE(a_child_does_not_keep_connections_alive),
                            CASE(a_failed_reload_is_an_error)};
#ifdef DLOPEN
    load_library();
#endif
    return run_case(argc, argv, cases, COUNT(cases));
}
