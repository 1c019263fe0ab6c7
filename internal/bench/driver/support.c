#include "driver.h"

#include <arpa/inet.h>
#include <errno.h>
#include <netinet/tcp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <time.h>

void fail(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    fputs("driver: ", stderr);
    vfprintf(stderr, format, arguments);
    fputc('\n', stderr);
    va_end(arguments);
    exit(1);
}

uint64_t now_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
}

void *allocate(size_t bytes) {
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE;
    void *memory = mmap(NULL, bytes, PROT_READ | PROT_WRITE, flags, -1, 0);
    if (memory == MAP_FAILED) {
        fail("cannot allocate %zu bytes: %s", bytes, strerror(errno));
    }
    return memory;
}

void report(const char *name, double value) {
    printf("%s %.15g\n", name, value);
}

void announce_ready(void) {
    puts("ready");
    fflush(stdout);
}

void read_line(char *line, size_t size) {
    if (!fgets(line, (int)size, stdin)) {
        fail("standard input ended before the word to start");
    }
    line[strcspn(line, "\n")] = '\0';
}

/* Gated clients all count from one time, so a client that is scheduled late has lost that time. */
uint64_t await_start(const struct options *options) {
    if (!options->gated) {
        return now_ns();
    }
    char line[32];
    announce_ready();
    read_line(line, sizeof line);
    uint64_t start = strtoull(line, NULL, 10);
    struct timespec until = {(time_t)(start / 1000000000), (long)(start % 1000000000)};
    while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &until, NULL) == EINTR) {
    }
    return start;
}

static int connect_socket(const char *name, const struct sockaddr *address, socklen_t size) {
    int fd = socket(address->sa_family, SOCK_STREAM, 0);
    if (fd < 0 || connect(fd, address, size) != 0) {
        fail("cannot connect to %s: %s", name, strerror(errno));
    }
    return fd;
}

/* An address is the absolute path of a Unix socket, or IPV4:PORT. The socket has no timeout, since
 * that would cost a peer a timer for each request; the runner bounds the whole process. */
int connect_to(const char *address) {
    struct sockaddr_un local = {.sun_family = AF_UNIX};
    if (address[0] == '/' && strlen(address) < sizeof local.sun_path) {
        strcpy(local.sun_path, address);
        return connect_socket(address, (struct sockaddr *)&local, sizeof local);
    }
    struct sockaddr_in inet = {.sin_family = AF_INET};
    char host[16], extra;
    unsigned port;
    if (sscanf(address, "%15[0-9.]:%5u%c", host, &port, &extra) != 2 || port > UINT16_MAX ||
        inet_pton(AF_INET, host, &inet.sin_addr) != 1) {
        fail("%s is neither IPV4:PORT nor a socket's absolute path of under 108 bytes", address);
    }
    inet.sin_port = htons((uint16_t)port);
    int fd = connect_socket(address, (struct sockaddr *)&inet, sizeof inet), on = 1;
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    return fd;
}

void send_all(int fd, const void *data, size_t bytes) {
    for (size_t done = 0; done < bytes;) {
        ssize_t sent = send(fd, (const char *)data + done, bytes - done, MSG_NOSIGNAL);
        if (sent < 0) {
            fail("send: %s", strerror(errno));
        }
        done += (size_t)sent;
    }
}

void receive_all(int fd, void *data, size_t bytes) {
    for (size_t done = 0; done < bytes;) {
        ssize_t received = recv(fd, (char *)data + done, bytes - done, 0);
        if (received <= 0) {
            fail("recv: %s", received ? strerror(errno) : "the connection was closed");
        }
        done += (size_t)received;
    }
}
