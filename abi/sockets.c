/* The set of open sockets, which a forked child closes so that it keeps no connection alive. */
#include <limits.h>
#include <semaphore.h>
#include <string.h>
#include <unistd.h>

#include "internal.h"

struct sockets {
    sem_t turn; /* not a mutex: a goroutine may lock on one thread and unlock on another */
    unsigned char *bits;
    size_t size;
};

static struct sockets own;
struct sockets *sockets = &own;

void sockets_init(void) { sem_init(&own.turn, 0, 1); }

void sockets_lock(void) {
    while (sem_wait(&sockets->turn) != 0) {
        /* A signal interrupted it. */
    }
}

void sockets_unlock(void) { sem_post(&sockets->turn); }

void sockets_add(int fd) {
    size_t byte = (size_t)fd / CHAR_BIT;
    if (byte >= sockets->size) {
        size_t size = 2 * byte + 128;
        unsigned char *bits = realloc(sockets->bits, size);
        if (bits == NULL) {
            return; /* The socket works all the same; only a child would keep it open. */
        }
        memset(bits + sockets->size, 0, size - sockets->size);
        sockets->bits = bits;
        sockets->size = size;
    }
    sockets->bits[byte] |= 1u << fd % CHAR_BIT;
}

void sockets_remove(int fd) {
    size_t byte = (size_t)fd / CHAR_BIT;
    if (byte < sockets->size) {
        sockets->bits[byte] &= ~(1u << fd % CHAR_BIT);
    }
}

void sockets_abandon(void) {
    for (size_t fd = 0; fd < own.size * CHAR_BIT; fd++) {
        if (own.bits[fd / CHAR_BIT] >> fd % CHAR_BIT & 1) {
            close((int)fd); /* Not shutdown, which would end the parent's connection too. */
            sockets_remove((int)fd);
        }
    }
    sockets_init(); /* The parent's waiters do not exist here. */
}
