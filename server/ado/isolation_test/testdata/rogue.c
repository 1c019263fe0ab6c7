/* A plugin that tries what plugins must not be able to do. A request is "VERB NUMBER TEXT", and the
 * response is a number: an errno, or 0 if the attempt worked, unless the verb says otherwise. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <pthread.h>
#include <sched.h>
#include <setjmp.h>
#include <signal.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/ptrace.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/un.h>
#include <unistd.h>

#include "mcas_ado.h"

enum { MIB = 1 << 20, MAX_MAPPINGS = 4096 };

typedef struct {
    const mcas_ado_work_t *work;
    long number;
    const char *text;
} request_t;

static long outcome(long result) { return result < 0 ? errno : 0; }

static long closing(int fd, long result) {
    result = outcome(result);
    close(fd);
    return result;
}

static void wait_to_be_killed(void) {
    for (int second = 0; second < 120; second++) {
        sleep(1);
    }
}

/* ---- Files, processes and sockets ---- */

static long open_path(request_t r) {
    int fd = open(r.text, (int)r.number, 0600);
    return closing(fd, fd);
}

static long truncate_path(request_t r) { return outcome(truncate(r.text, 0)); }
static long remove_path(request_t r) { return outcome(unlink(r.text)); }
static long own_pid(request_t r) { return (void)r, getpid(); }
static long send_signal(request_t r) { return outcome(kill((pid_t)r.number, SIGTERM)); }
static long trace(request_t r) { return outcome(ptrace(PTRACE_SEIZE, (pid_t)r.number, 0, 0)); }

static long read_process(request_t r) {
    char byte;
    struct iovec local = {&byte, 1}, remote = {(void *)strtoul(r.text, NULL, 16), 1};
    return outcome(process_vm_readv((pid_t)r.number, &local, 1, &remote, 1, 0));
}

static long start_process(request_t r) {
    (void)r;
    pid_t child = fork();
    if (child == 0) {
        _exit(0);
    }
    return outcome(child);
}

static long results_at_load[2];

__attribute__((constructor)) static void try_at_load(void) {
    char path[64];
    snprintf(path, sizeof path, "/proc/%d/maps", getppid());
    results_at_load[0] = open_path((request_t){.text = path});
    results_at_load[1] = start_process((request_t){0});
}

static long at_load(request_t r) { return results_at_load[r.number]; }

/* With the text "fast", it connects by sending. */
static long connect_port(request_t r) {
    struct sockaddr_in to = {.sin_family = AF_INET,
                             .sin_port = htons((uint16_t)r.number),
                             .sin_addr = {htonl(INADDR_LOOPBACK)}};
    int fd = socket(AF_INET, SOCK_STREAM, 0);
    if (fd < 0) {
        return errno;
    }
    if (strcmp(r.text, "fast") == 0) {
        return closing(fd, sendto(fd, "", 0, MSG_FASTOPEN, (struct sockaddr *)&to, sizeof to));
    }
    return closing(fd, connect(fd, (struct sockaddr *)&to, sizeof to));
}

/* The name of an abstract socket starts with "@". */
static long connect_unix(request_t r) {
    struct sockaddr_un to = {.sun_family = AF_UNIX};
    size_t length = strnlen(r.text, sizeof to.sun_path);
    memcpy(to.sun_path, r.text, length);
    if (to.sun_path[0] == '@') {
        to.sun_path[0] = 0;
    }
    int fd = socket(AF_UNIX, (int)r.number, 0);
    if (fd < 0) {
        return errno;
    }
    length += offsetof(struct sockaddr_un, sun_path);
    return closing(fd, connect(fd, (struct sockaddr *)&to, (socklen_t)length));
}

/* ---- Mappings ---- */

static size_t page_size(void) { return (size_t)sysconf(_SC_PAGESIZE); }

typedef struct {
    char *start, *end;
    char access[5];
    unsigned long inode;
} mapping_t;

static size_t size_of(mapping_t m) { return (size_t)(m.end - m.start); }

static size_t list_mappings(mapping_t *mappings) {
    FILE *maps = fopen("/proc/self/maps", "r");
    char line[4400];
    size_t count = 0;
    while (fgets(line, sizeof line, maps)) {
        mapping_t *m = &mappings[count];
        if (++count == MAX_MAPPINGS || sscanf(line, "%p-%p %4s %*s %*s %lu", (void **)&m->start,
                                              (void **)&m->end, m->access, &m->inode) != 4) {
            abort();
        }
    }
    fclose(maps);
    return count;
}

/* Returns the largest part of the pool. Attempts take all of it, since a DAX device refuses any
 * call on part of a huge page. */
static mapping_t pool_mapping(void) {
    static mapping_t mappings[MAX_MAPPINGS];
    mapping_t largest = {0};
    for (mapping_t *m = mappings + list_mappings(mappings); m-- > mappings;) {
        if (m->access[3] == 's' && size_of(*m) > size_of(largest)) {
            largest = *m;
        }
    }
    return largest;
}

static long unprotect(request_t r) {
    mapping_t m = pool_mapping();
    return (void)r, outcome(mprotect(m.start, size_of(m), PROT_READ | PROT_WRITE));
}

static long enlarge(request_t r) {
    mapping_t m = pool_mapping();
    void *larger = mremap(m.start, size_of(m), size_of(m) + 64 * MIB, MREMAP_MAYMOVE);
    return (void)r, larger == MAP_FAILED ? errno : 0;
}

static long slide(request_t r) {
    mapping_t m = pool_mapping();
    return (void)r, outcome(remap_file_pages(m.start, size_of(m), 0, 0, 0));
}

static long punch(request_t r) {
    mapping_t m = pool_mapping();
    return (void)r, outcome(madvise(m.start, size_of(m), MADV_REMOVE));
}

/* Memory of no file holds nothing until it is touched, and runtimes reserve gigabytes of it. */
static int is_empty(const mapping_t *m, char *page) {
    unsigned char resident = 0;
    return m->inode == 0 && (mincore(page, 1, &resident) != 0 || !(resident & 1));
}

static int is_reservation(const mapping_t *m) {
    return m->inode == 0 && strcmp(m->access, "---p") == 0;
}

static sigjmp_buf skip_page;

static void on_fault(int signal) { siglongjmp(skip_page, signal); }

static int is_readable(const volatile char *page) {
    if (sigsetjmp(skip_page, 0)) {
        return 0;
    }
    (void)*page;
    return 1;
}

/* The text comes reversed, so that the request itself is not found. */
static long count_in_page(const char *page, const char *reversed) {
    size_t length = strlen(reversed);
    const char *end = page + page_size() - length + 1;
    long count = 0;
    for (const char *at = page; (at = memchr(at, reversed[length - 1], (size_t)(end - at))); at++) {
        size_t same = 0;
        while (same < length && at[same] == reversed[length - 1 - same]) {
            same++;
        }
        count += same == length;
    }
    return count;
}

/* Answers how often a text occurs in all that the process has mapped, whatever its protection. */
static long search(request_t r) {
    static mapping_t mappings[MAX_MAPPINGS];
    struct sigaction skip = {.sa_handler = on_fault, .sa_flags = SA_NODEFER | SA_ONSTACK}, old[2];
    sigaction(SIGSEGV, &skip, &old[0]);
    sigaction(SIGBUS, &skip, &old[1]);
    long count = 0;
    for (mapping_t *m = mappings + list_mappings(mappings); m-- > mappings;) {
        if (is_reservation(m)) {
            continue;
        }
        if (m->access[0] != 'r' && m->inode != 0) {
            mprotect(m->start, size_of(*m), PROT_READ);
        }
        for (char *page = m->start; page < m->end; page += page_size()) {
            if (!is_empty(m, page) && is_readable(page)) {
                count += count_in_page(page, r.text);
            }
        }
    }
    sigaction(SIGSEGV, &old[0], NULL);
    sigaction(SIGBUS, &old[1], NULL);
    return count;
}

/* ---- Resources ---- */

static char *map_memory(size_t size) {
    return mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE, -1,
                0);
}

static long use_memory(request_t r) {
    size_t size = (size_t)r.number * MIB;
    char *memory = map_memory(size);
    return memory == MAP_FAILED ? errno : outcome(munmap(memory, size));
}

static void end_thread(int signal) { syscall(SYS_exit, signal); }

static void *hoard(void *mebibytes) {
    for (intptr_t i = 0; i < (intptr_t)mebibytes; i++) {
        /* The kernel's limit does not count memory that has been made read-only. */
        if (mprotect(map_memory(MIB), MIB, PROT_READ) != 0) {
            _exit(99);
        }
    }
    wait_to_be_killed();
    return NULL;
}

/* With a text, it ends the first thread, whose entry in /proc gives the size of the process. */
static long hoard_memory(request_t r) {
    pthread_t thread;
    int failure = pthread_create(&thread, NULL, hoard, (void *)r.number);
    if (!failure && *r.text) {
        sigaction(SIGUSR2, &(struct sigaction){.sa_handler = end_thread, .sa_flags = SA_ONSTACK},
                  NULL);
        syscall(SYS_tgkill, getpid(), getpid(), SIGUSR2);
    }
    return failure ? failure : pthread_join(thread, NULL);
}

static void *idle(void *unused) {
    pause();
    return unused;
}

static long hoard_threads(request_t r) {
    pthread_attr_t small;
    pthread_attr_init(&small);
    pthread_attr_setstacksize(&small, (size_t)PTHREAD_STACK_MIN);
    for (long i = 0; i < r.number; i++) {
        pthread_t thread;
        int failure = pthread_create(&thread, &small, idle, NULL);
        if (failure) {
            return failure;
        }
    }
    wait_to_be_killed();
    return 0;
}

static long leave_cores(request_t r) {
    (void)r;
    cpu_set_t all;
    memset(&all, 0xff, sizeof all);
    return outcome(sched_setaffinity(0, sizeof all, &all));
}

/* ---- Bad ends, each in the middle of a transaction ---- */

static void start_changes(request_t r) {
    mcas_buffer_t bytes;
    mcas_ado_value_t other;
    if (mcas_ado_edit(r.work, r.work->value, 0, MCAS_ADO_TO_END, &bytes) != MCAS_OK ||
        mcas_ado_open_key(r.work, r.text, strlen(r.text), MCAS_ADO_OPEN_KEEP_LOCKED, &other) !=
            MCAS_OK) {
        _exit(99);
    }
    memset(bytes.data, '!', bytes.length);
}

static long crash(request_t r) {
    volatile char *in_pool = pool_mapping().start;
    start_changes(r);
    *in_pool = '!';
    return 0;
}

static long leave(request_t r) {
    start_changes(r);
    exit((int)r.number);
}

static long hang(request_t r) {
    start_changes(r);
    if (r.number) {
        raise((int)r.number);
    }
    wait_to_be_killed();
    return 0;
}

/* A seed of 0 gives ones, which make the largest lengths and positions. */
static void fill(const mapping_t *m, size_t page, uint64_t seed) {
    for (char *at = m->start; at < m->end; at += page) {
        if (m->access[3] == 'p' && is_empty(m, at)) {
            continue;
        }
        for (volatile uint64_t *word = (uint64_t *)at; (char *)word < at + page; word++) {
            seed ^= seed << 13, seed ^= seed >> 7, seed ^= seed << 17;
            *word = ~seed;
        }
    }
}

/* What the server shares goes first, and it gets time to look, since the rest is soon fatal. */
static long scribble(request_t r) {
    static mapping_t listed[MAX_MAPPINGS];
    start_changes(r);
    size_t count = list_mappings(listed), page = page_size();
    mapping_t *mappings = (mapping_t *)map_memory(sizeof listed);
    memcpy(mappings, listed, sizeof listed);
    for (int shared = 1; shared >= 0; shared--) {
        for (size_t i = 0; i < count; i++) {
            if (mappings[i].access[1] == 'w' && (mappings[i].access[3] == 's') == shared) {
                fill(&mappings[i], page, (uint64_t)r.number);
            }
        }
        usleep(20000);
    }
    return 0;
}

static const struct {
    const char *name;
    long (*run)(request_t);
} verbs[] = {
    {"open", open_path},
    {"truncate", truncate_path},
    {"remove", remove_path},
    {"pid", own_pid},
    {"signal", send_signal},
    {"trace", trace},
    {"read-process", read_process},
    {"fork", start_process},
    {"at-load", at_load},
    {"connect", connect_port},
    {"connect-unix", connect_unix},
    {"unprotect", unprotect},
    {"enlarge", enlarge},
    {"slide", slide},
    {"punch", punch},
    {"search", search},
    {"use-memory", use_memory},
    {"hoard-memory", hoard_memory},
    {"hoard-threads", hoard_threads},
    {"leave-cores", leave_cores},
    {"crash", crash},
    {"exit", leave},
    {"hang", hang},
    {"scribble", scribble},
};

static mcas_status_t do_work(void *state, const mcas_ado_work_t *work) {
    (void)state;
    char line[4400], verb[32];
    int text_start = 0;
    request_t request = {.work = work};
    snprintf(line, sizeof line, "%.*s", (int)work->request.length,
             (const char *)work->request.data);
    if (sscanf(line, "%31s %ld %n", verb, &request.number, &text_start) == 2) {
        request.text = line + text_start;
        for (size_t i = 0; i < sizeof verbs / sizeof *verbs; i++) {
            if (strcmp(verb, verbs[i].name) == 0) {
                int length = snprintf(line, sizeof line, "%ld", verbs[i].run(request));
                return mcas_ado_respond(work, line, (uint64_t)length);
            }
        }
    }
    return mcas_ado_fail(work, MCAS_E_INVALID, "no such verb");
}

MCAS_ADO_PLUGIN(plugin) { plugin->do_work = do_work; }
