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
#include <sys/uio.h>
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

/* Gated clients all count from one time, so a client that is scheduled late has lost that time.
 * Returns false when the input has ended. */
bool await_round(uint64_t *start_ns) {
    char line[32];
    announce_ready();
    if (!fgets(line, sizeof line, stdin)) {
        return false;
    }
    *start_ns = strtoull(line, NULL, 10);
    struct timespec until = {(time_t)(*start_ns / 1000000000), (long)(*start_ns % 1000000000)};
    while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &until, NULL) == EINTR) {
    }
    return true;
}

uint64_t await_start(const struct options *options) {
    uint64_t start = now_ns();
    if (options->gated && !await_round(&start)) {
        fail("standard input ended before the word to start");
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

/* One call, straight from the caller's memory. The line ends after the value, and tail follows. */
void send_value(int fd, const char *head, const void *value, size_t bytes, const char *tail) {
    struct iovec parts[] = {{(void *)head, strlen(head)},
                            {(void *)value, bytes},
                            {"\r\n", 2},
                            {(void *)tail, strlen(tail)}};
    if (writev(fd, parts, 4) != (ssize_t)(parts[0].iov_len + bytes + 2 + parts[3].iov_len)) {
        fail("a value of %zu bytes could not be sent", bytes);
    }
}

/* Receives head, a value in place and the line's end, in as few calls as they arrive in. */
void receive_value(int fd, const char *head, void *value, size_t bytes) {
    char got[64] = "", end[2];
    struct iovec parts[] = {{got, strlen(head)}, {value, bytes}, {end, sizeof end}};
    for (int part = 0; part < 3;) {
        ssize_t received = readv(fd, parts + part, 3 - part);
        if (received <= 0) {
            fail("readv: %s", received ? strerror(errno) : "the connection was closed");
        }
        if (strncmp(got, head, strlen(got)) != 0) {
            fail("a reply starts with \"%s\", not \"%s\"", got, head);
        }
        for (; part < 3 && (size_t)received >= parts[part].iov_len; part++) {
            received -= (ssize_t)parts[part].iov_len;
        }
        if (part < 3) {
            parts[part].iov_base = (char *)parts[part].iov_base + received;
            parts[part].iov_len -= (size_t)received;
        }
    }
    if (memcmp(end, "\r\n", sizeof end) != 0) {
        fail("a value does not end after %zu bytes", bytes);
    }
}
