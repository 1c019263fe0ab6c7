/* Usage: client ADDRESS once|fork|orphan. Makes direct round trips through registered memory. */
#define _POSIX_C_SOURCE 200809L
#include <mcas.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum { SIZE = 1 << 20 };

static unsigned char memory[2 * SIZE];

static void require(int holds, const char *what) {
    if (!holds) {
        fprintf(stderr, "%s: %s\n", what, mcas_last_error());
        exit(1);
    }
}

#define MUST(call) require((call) == MCAS_OK, #call)

static mcas_pool_t connect_and_register(const char *address) {
    mcas_connect_options_t options = {.struct_size = sizeof options, .timeout_ms = 200000};
    mcas_client_t client;
    mcas_pool_t pool;
    mcas_registration_t registration;
    MUST(mcas_connect(address, &options, &client));
    MUST(mcas_create_pool(client, "pool", 4, 1, 0, 0, &pool));
    MUST(mcas_register_direct_memory(client, memory, sizeof memory, 0, &registration));
    return pool;
}

static void round_trip(mcas_pool_t pool, char fill) {
    uint64_t length;
    memset(memory, fill, SIZE);
    MUST(mcas_put_direct(pool, &fill, 1, memory, SIZE, 0));
    MUST(mcas_get_direct(pool, &fill, 1, memory + SIZE, SIZE, &length));
    require(length == SIZE && memcmp(memory, memory + SIZE, SIZE) == 0, "reading back");
}

/* Each generation goes on with its own card and pages, while its child has copies of them. */
static void fork_and_go_on(const char *address, mcas_pool_t pool, char fill, int generations) {
    pid_t child = fork();
    require(child >= 0, "fork");
    if (child == 0) {
        uint64_t count;
        require(mcas_count(pool, &count) == MCAS_E_FORKED, "refusing the parent's handle");
        pool = connect_and_register(address);
        require(memory[0] == fill && memory[sizeof memory - 1] == fill, "inheriting the memory");
        round_trip(pool, fill + 1);
        if (generations > 1) {
            fork_and_go_on(address, pool, fill + 1, generations - 1);
        }
        exit(0);
    }
    int status;
    round_trip(pool, fill + 10);
    require(waitpid(child, &status, 0) == child && status == 0, "the child");
}

/* The child lives until standard input ends, and the parent until then or until it is killed. */
static void leave_orphan(void) {
    pid_t child = fork();
    require(child >= 0, "fork");
    if (child == 0) {
        puts("the child waits");
        fflush(stdout);
    }
    if (getchar() == EOF && child == 0) {
        puts("the child was alive");
    }
}

int main(int count, char **arguments) {
    require(count == 3, "usage");
    mcas_pool_t pool = connect_and_register(arguments[1]);
    round_trip(pool, 'a');
    if (strcmp(arguments[2], "fork") == 0) {
        fork_and_go_on(arguments[1], pool, 'a', 2);
    } else if (strcmp(arguments[2], "orphan") == 0) {
        leave_orphan();
    }
    return 0;
}
