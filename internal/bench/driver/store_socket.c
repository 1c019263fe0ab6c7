/* The limit of a transfer over TCP: a bare loopback socket between warm buffers, with a thread of
 * this process at the other end. The address is not used. */
#include "driver.h"

#include <arpa/inet.h>
#include <errno.h>
#include <netinet/tcp.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>

static int client, server;
static void *held;
static size_t held_bytes;

static void *serve(void *unused) {
    for (char request; recv(server, &request, 1, 0) == 1;) {
        if (request == 'g') {
            send_all(server, held, held_bytes);
        } else {
            receive_all(server, held, held_bytes);
            send_all(server, &request, 1);
        }
    }
    return unused;
}

static void open_pair(const struct options *options) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    socklen_t size = sizeof address;
    int listener = socket(AF_INET, SOCK_STREAM, 0), on = 1;
    if (listener < 0 || bind(listener, (struct sockaddr *)&address, size) != 0 ||
        listen(listener, 1) != 0 ||
        getsockname(listener, (struct sockaddr *)&address, &size) != 0) {
        fail("cannot listen on loopback: %s", strerror(errno));
    }
    char name[32];
    snprintf(name, sizeof name, "127.0.0.1:%d", ntohs(address.sin_port));
    client = connect_to(name);
    if ((server = accept(listener, NULL, NULL)) < 0) {
        fail("accept: %s", strerror(errno));
    }
    setsockopt(server, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    held = allocate(held_bytes = options->bytes);
    pthread_t thread;
    int error = pthread_create(&thread, NULL, serve, NULL);
    if (error) {
        fail("cannot start a thread: %s", strerror(error));
    }
}

static void put(const char *key, const void *value, size_t bytes) {
    (void)key;
    char acknowledgement;
    send_all(client, "p", 1);
    send_all(client, value, bytes);
    receive_all(client, &acknowledgement, 1);
}

static void get(const char *key, void *value, size_t bytes) {
    (void)key;
    send_all(client, "g", 1);
    receive_all(client, value, bytes);
}

const struct store store = {.open = open_pair, .put_large = put, .get_large = get};
