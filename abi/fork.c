/* The fork guard.
 *
 * A child inherits the Go runtime's memory but not its threads, and would hang at the first garbage
 * collection. So a child never enters that runtime. It loads a copy of the library, which starts a
 * new one, and the functions of the first library call the Go half of the copy. The copy has the
 * same bytes, so everything in it lies at one fixed distance from the original.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <link.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "internal.h"

/* A copy knows itself by this start of its path. */
#define COPY_FOLDER "/proc/self/./fd/"

/* The start of the file holds the build id, and loading leaves it unchanged. */
enum { IDENTIFYING_BYTES = 1024 };

uint64_t fork_generation;
uintptr_t copy_offset;

static pthread_mutex_t reload_lock = PTHREAD_MUTEX_INITIALIZER;
static uint64_t runtime_generation; /* the fork generation in which the newest runtime started */
static size_t copies;

/* The library's file. A mapping outlasts both its deletion and a host that closes all descriptors.
 */
static struct {
    uintptr_t load_address;
    const char *bytes;
    size_t size;
    int error;
} image;

static void before_fork(void) {
    pthread_mutex_lock(&reload_lock);
    sockets_lock();
}

static void after_fork_in_parent(void) {
    sockets_unlock();
    pthread_mutex_unlock(&reload_lock);
}

/* Part of Go's runtime/cgo: it sets what a thread hands back to the runtime when it ends. */
extern void x_cgo_bindm(void *goroutine) __attribute__((weak));

static void after_fork_in_child(void) {
    int host_errno = errno;
    if (this_caller != NULL && this_caller->fork_generation == fork_generation && x_cgo_bindm) {
        IN_COPY(x_cgo_bindm)(NULL); /* That would wait for locks that nobody here will release. */
    }
    fork_generation++;
    sockets_abandon();
    pthread_mutex_unlock(&reload_lock);
    errno = host_errno;
}

/* Returns 0 or an errno. */
static int map_image(const char *path, const void *loaded) {
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0) {
        return errno;
    }
    struct stat file;
    void *bytes = MAP_FAILED;
    if (fstat(fd, &file) == 0) {
        bytes = mmap(NULL, (size_t)file.st_size, PROT_READ, MAP_PRIVATE, fd, 0);
    }
    int error = errno;
    close(fd);
    if (bytes == MAP_FAILED) {
        return error;
    }
    if (file.st_size < IDENTIFYING_BYTES || memcmp(bytes, loaded, IDENTIFYING_BYTES) != 0) {
        munmap(bytes, (size_t)file.st_size);
        return ESTALE; /* It was replaced while it was being loaded. */
    }
    image.bytes = bytes;
    image.size = (size_t)file.st_size;
    return 0;
}

void fork_guard_install(void) {
    Dl_info self;
    struct link_map *map;
    if (dladdr1(&image, &self, (void **)&map, RTLD_DL_LINKMAP) == 0) {
        image.error = ENOENT;
    } else if (strncmp(self.dli_fname, COPY_FOLDER, strlen(COPY_FOLDER)) == 0) {
        return; /* The first library guards its copies. */
    } else {
        image.load_address = map->l_addr;
        image.error = map_image(self.dli_fname, self.dli_fbase);
    }
    sockets_init();
    pthread_atfork(before_fork, after_fork_in_parent, after_fork_in_child);
}

/* Returns 0 or an errno. */
static int write_image(int fd) {
    struct rlimit limit;
    if (getrlimit(RLIMIT_FSIZE, &limit) == 0 && limit.rlim_cur < image.size) {
        return EFBIG; /* Trying would raise SIGXFSZ. */
    }
    for (size_t done = 0; done < image.size;) {
        ssize_t written = write(fd, image.bytes + done, image.size - done);
        if (written < 0 && errno != EINTR) {
            return errno;
        }
        done += written > 0 ? (size_t)written : 0;
    }
    return 0;
}

static bool load_copy(int fd, char *cause, size_t capacity) {
    /* For a path that it has seen, dlopen returns an ancestor's copy. Slashes make this one new. */
    char path[PATH_MAX] = COPY_FOLDER;
    size_t folder = strlen(COPY_FOLDER);
    if (copies > sizeof path / 2) {
        snprintf(cause, capacity, "%zu of its ancestors have done so already", copies);
        return false;
    }
    memset(path + folder, '/', copies);
    snprintf(path + folder + copies, sizeof path - folder - copies, "%d", fd);

    struct link_map *map;
    void *copy = dlopen(path, RTLD_NOW | RTLD_LOCAL);
    if (copy == NULL || dlinfo(copy, RTLD_DI_LINKMAP, &map) != 0) {
        snprintf(cause, capacity, "dlopen, which needs /proc: %s", dlerror());
        return false;
    }
    copies++;
    copy_offset = map->l_addr - image.load_address;
    IN_COPY(sockets) = sockets;
    return true;
}

static bool reload(char *cause, size_t capacity) {
    if (image.bytes == NULL) {
        snprintf(cause, capacity, "reading its file at the start: %s", strerror(image.error));
        return false;
    }
    int fd = memfd_create("libmcasclient", MFD_CLOEXEC);
    if (fd < 0) {
        snprintf(cause, capacity, "memfd_create: %s", strerror(errno));
        return false;
    }
    int error = write_image(fd);
    if (error != 0) {
        snprintf(cause, capacity, "copying its %zu bytes: %s", image.size, strerror(error));
    }
    bool loaded = error == 0 && load_copy(fd, cause, capacity);
    close(fd);
    return loaded;
}

bool fork_ensure_runtime(char *cause, size_t capacity) {
    pthread_mutex_lock(&reload_lock);
    bool running = runtime_generation == fork_generation || reload(cause, capacity);
    if (running) {
        runtime_generation = fork_generation;
    }
    pthread_mutex_unlock(&reload_lock);
    return running;
}
