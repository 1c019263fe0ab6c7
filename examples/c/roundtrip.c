/* Moves 8 MiB into a pool and back, straight from and to this program's memory, and checks it.
 * Run it as: roundtrip 127.0.0.1:11911 */
#include <mcas.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { SIZE = 8 << 20 };

static void check(mcas_status_t status) {
    if (status != MCAS_OK) {
        fprintf(stderr, "roundtrip: %s\n", mcas_last_error());
        exit(1);
    }
}

int main(int argc, char **argv) {
    static unsigned char sent[SIZE], received[SIZE];
    for (uint32_t i = 0; i < SIZE; i++) {
        sent[i] = (unsigned char)(i % 251);
    }

    mcas_client_t client;
    mcas_pool_t pool;
    mcas_registration_t registration;
    uint64_t length;
    check(mcas_connect(argc > 1 ? argv[1] : "127.0.0.1:11911", NULL, &client));
    check(mcas_create_pool(client, "example", 7, 32 << 20, 0, 0, &pool));
    check(mcas_register_direct_memory(client, received, SIZE, 0, &registration)); /* optional */
    check(mcas_put_direct(pool, "large", 5, sent, SIZE, 0));
    check(mcas_get_direct(pool, "large", 5, received, SIZE, &length));
    check(mcas_unregister_direct_memory(registration));
    check(mcas_close_pool(pool));
    check(mcas_disconnect(client));

    int same = length == SIZE && memcmp(sent, received, SIZE) == 0;
    puts(same ? "8 MiB came back unchanged" : "the value came back changed");
    return !same;
}
