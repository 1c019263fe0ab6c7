/* Starts several writes, and collects them as an event loop would. Run it as: async 127.0.0.1:11911
 */
#include <mcas.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>

static void check(mcas_status_t status) {
    if (status != MCAS_OK) {
        fprintf(stderr, "async: %s\n", mcas_last_error());
        exit(1);
    }
}

int main(int argc, char **argv) {
    mcas_client_t client;
    mcas_pool_t pool;
    check(mcas_connect(argc > 1 ? argv[1] : "127.0.0.1:11911", NULL, &client));
    check(mcas_create_pool(client, "example", 7, 32 << 20, 0, 0, &pool));

    mcas_queue_t queue;
    struct pollfd ready = {.events = POLLIN};
    check(mcas_open_queue(&queue, &ready.fd));
    for (uint64_t tag = 0; tag < 10; tag++) {
        mcas_operation_t operation;
        check(mcas_async_put(pool, &tag, sizeof tag, "value", 5, 0, &operation));
        check(mcas_watch_operation(queue, operation, tag));
    }
    for (uint64_t left = 10, count; left > 0; left -= count) {
        mcas_completion_t done[16];
        poll(&ready, 1, -1);
        check(mcas_take_completions(queue, done, 16, 0, &count));
        for (uint64_t i = 0; i < count; i++) {
            check(mcas_check_async_completion(done[i].operation));
            check(mcas_close_operation(done[i].operation));
        }
    }
    check(mcas_close_queue(queue));

    puts("10 writes are durable");
    check(mcas_close_pool(pool));
    check(mcas_disconnect(client));
    return 0;
}
