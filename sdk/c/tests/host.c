/* The library leaves the process that loads it as it was. */
#include "loader.h"

#include "check.h"

#include <setjmp.h>
#include <sys/mman.h>
#include <sys/resource.h>

static int caught, stop;
static sigjmp_buf recovery;

static void count_signal(int number) {
    (void)number;
    INCREMENT(caught);
}

static void set_handler(int number, void (*handler)(int)) {
    struct sigaction action = {.sa_handler = handler};
    CHECK(sigaction(number, &action, NULL) == 0);
}

static void load_and_use(void) {
    load_library();
    store_t store = open_store();
    make_garbage(store.pool);
}

static void check_low_limit(void) {
    struct rlimit limit;
    close_store(open_store());
    CHECK(getrlimit(RLIMIT_NOFILE, &limit) == 0 && limit.rlim_cur == 100);
}

static void the_limit_on_open_files_stays(void) {
    struct rlimit limit;
    CHECK(getrlimit(RLIMIT_NOFILE, &limit) == 0 && limit.rlim_max > 200);
    limit.rlim_cur = 100;
    CHECK(setrlimit(RLIMIT_NOFILE, &limit) == 0);
    load_library();
    CHECK(getrlimit(RLIMIT_NOFILE, &limit) == 0 && limit.rlim_cur == 100);
    check_low_limit();
    CHECK(fate(start_child(check_low_limit)) == 0);
}

static void handlers_and_mask_stay(void) {
    struct sigaction before[32], after;
    sigset_t mask;
    set_handler(SIGINT, count_signal);
    set_handler(SIGURG, count_signal);
    set_handler(SIGPIPE, SIG_IGN);
    sigemptyset(&mask);
    sigaddset(&mask, SIGCHLD);
    CHECK(pthread_sigmask(SIG_SETMASK, &mask, NULL) == 0);
    for (int number = 1; number < 32; number++) {
        CHECK(sigaction(number, NULL, &before[number]) == 0);
    }
    load_and_use();
    CHECK(pthread_sigmask(SIG_SETMASK, NULL, &mask) == 0);
    for (int number = 1; number < 32; number++) {
        int is_fault = number == SIGSEGV || number == SIGBUS || number == SIGFPE;
        CHECK(sigaction(number, NULL, &after) == 0);
        CHECK(is_fault || after.sa_handler == before[number].sa_handler);
        CHECK(sigismember(&mask, number) == (number == SIGCHLD));
    }
    CHECK(LOAD(caught) == 0);
    raise(SIGINT);
    CHECK(LOAD(caught) == 1);
}

static void break_pipe(void) {
    int ends[2];
    CHECK(pipe(ends) == 0 && close(ends[0]) == 0 && write(ends[1], "", 1) < 0);
}

static void touch_forbidden_page(void) {
    *(volatile char *)mmap(NULL, 1, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) = 1;
}

static void interrupt(void) {
    kill(getpid(), SIGINT);
    sleep_ms(20000);
}

static void (*ending)(void);

static void load_and_end(void) {
    const struct rlimit no_core = {0, 0};
    setrlimit(RLIMIT_CORE, &no_core);
    set_handler(SIGINT, SIG_DFL);
    set_handler(SIGPIPE, SIG_DFL);
    load_and_use();
    ending();
}

static void default_actions_still_kill(void) {
    ending = interrupt;
    CHECK(fate(start_child(load_and_end)) == -SIGINT);
    ending = break_pipe;
    CHECK(fate(start_child(load_and_end)) == -SIGPIPE);
    ending = touch_forbidden_page;
    CHECK(fate(start_child(load_and_end)) == -SIGSEGV);
}

static void recover_from_fault(int number) { siglongjmp(recovery, number); }

static void survive_own_fault(void) {
    close_store(open_store());
    if (sigsetjmp(recovery, 1) == 0) {
        touch_forbidden_page();
        CHECK(!"the fault was caught");
    }
    close_store(open_store());
}

static void the_hosts_faults_reach_its_handler(void) {
    set_handler(SIGSEGV, recover_from_fault);
    set_handler(SIGPIPE, count_signal);
    load_and_use();
    survive_own_fault();
    CHECK(fate(start_child(survive_own_fault)) == 0);
    break_pipe();
    CHECK(LOAD(caught) == 1);
}

/* The library's threads exist before the host blocks the signal, and must not take it. */
static void sigwait_gets_its_signal(void) {
    sigset_t term;
    int number;
    load_and_use();
    sigemptyset(&term);
    sigaddset(&term, SIGTERM);
    CHECK(pthread_sigmask(SIG_BLOCK, &term, NULL) == 0);
    kill(getpid(), SIGTERM);
    sleep_ms(20);
    CHECK(sigwait(&term, &number) == 0 && number == SIGTERM);
}

static void use_much_stack(int number) {
    volatile char scratch[32 << 10];
    for (size_t i = 0; i < sizeof scratch; i += 8) {
        scratch[i] = 0x55;
    }
    count_signal(number);
}

static void *keep_signalling(void *target) {
    const struct timespec pause = {0, 100000};
    while (!LOAD(stop)) {
        pthread_kill(*(pthread_t *)target, SIGINT);
        nanosleep(&pause, NULL);
    }
    return NULL;
}

/* Without SA_ONSTACK, the handler runs on the stack of the Go code that it interrupts. */
static void a_plain_handler_may_interrupt_calls(void) {
    pthread_t self = pthread_self();
    load_library();
    store_t store = open_store();
    set_handler(SIGINT, use_much_stack);
    pthread_t sender = start_thread(keep_signalling, &self);
    while (LOAD(caught) < 1000) {
        make_garbage(store.pool);
        close_store(open_store());
    }
    STORE(stop, 1);
    pthread_join(sender, NULL);
}

int main(int argc, char **argv) {
    const case_t cases[] = {
        CASE(the_limit_on_open_files_stays), CASE(handlers_and_mask_stay),
        CASE(default_actions_still_kill),    CASE(the_hosts_faults_reach_its_handler),
        CASE(sigwait_gets_its_signal),       CASE(a_plain_handler_may_interrupt_calls)};
    return run_case(argc, argv, cases, COUNT(cases));
}
