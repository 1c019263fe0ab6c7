/* The limit of a durable put: write and fdatasync over blocks that the file has already.
 * The address is the folder for that file, which has no name. */
#include "driver.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

static int file;

static void open_file(const struct options *options) {
    if ((file = open(options->address, O_TMPFILE | O_RDWR, 0600)) < 0) {
        fail("cannot create a file in %s: %s", options->address, strerror(errno));
    }
}

static void put(const char *key, const void *value, size_t bytes) {
    (void)key;
    for (size_t done = 0; done < bytes;) {
        ssize_t written = pwrite(file, (const char *)value + done, bytes - done, (off_t)done);
        if (written < 0) {
            fail("write: %s", strerror(errno));
        }
        done += (size_t)written;
    }
    if (fdatasync(file) != 0) {
        fail("fdatasync: %s", strerror(errno));
    }
}

static void get(const char *key, void *value, size_t bytes) {
    (void)key;
    for (size_t done = 0; done < bytes;) {
        ssize_t received = pread(file, (char *)value + done, bytes - done, (off_t)done);
        if (received <= 0) {
            fail("read: %s", received ? strerror(errno) : "the file is too short");
        }
        done += (size_t)received;
    }
}

const struct store store = {.open = open_file, .put_large = put, .get_large = get};
