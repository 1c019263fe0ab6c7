/* Stores a value and reads it back. Run it as: hello 127.0.0.1:11911 */
#include <mcas.h>
#include <stdio.h>
#include <stdlib.h>

static void check(mcas_status_t status) {
    if (status != MCAS_OK) {
        fprintf(stderr, "hello: %s\n", mcas_last_error());
        exit(1);
    }
}

int main(int argc, char **argv) {
    mcas_client_t client;
    mcas_pool_t pool;
    check(mcas_connect(argc > 1 ? argv[1] : "127.0.0.1:11911", NULL, &client));
    check(mcas_create_pool(client, "example", 7, 32 << 20, 0, 0, &pool));
    check(mcas_put(pool, "greeting", 8, "hello, world", 12, 0)); /* durable from here on */

    char buffer[64];
    uint64_t length;
    check(mcas_get_direct(pool, "greeting", 8, buffer, sizeof buffer, &length));
    printf("%.*s\n", (int)length, buffer);

    check(mcas_close_pool(pool));
    check(mcas_disconnect(client));
    return 0;
}
