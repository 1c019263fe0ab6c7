/* For programs that are not linked with the library: load_library opens it with dlopen, and from
 * then on the usual names call it. Include this first. */
#ifndef LOADER_H
#define LOADER_H

#define _GNU_SOURCE
#include <dlfcn.h>
#include <mcas.h>
#include <stdio.h>
#include <stdlib.h>

static void *library;

static inline void load_library(void) {
    if ((library = dlopen(getenv("MCAS_TEST_LIBRARY"), RTLD_NOW | RTLD_LOCAL)) == NULL) {
        fprintf(stderr, "%s\n", dlerror());
        exit(1);
    }
}

#define LOADED(name) (__extension__(__typeof__(&name)) dlsym(library, #name))

#define mcas_close_pool(...) LOADED(mcas_close_pool)(__VA_ARGS__)
#define mcas_connect(...) LOADED(mcas_connect)(__VA_ARGS__)
#define mcas_create_pool(...) LOADED(mcas_create_pool)(__VA_ARGS__)
#define mcas_delete_pool(...) LOADED(mcas_delete_pool)(__VA_ARGS__)
#define mcas_disconnect(...) LOADED(mcas_disconnect)(__VA_ARGS__)
#define mcas_fork_generation() LOADED(mcas_fork_generation)()
#define mcas_free_memory(...) LOADED(mcas_free_memory)(__VA_ARGS__)
#define mcas_get(...) LOADED(mcas_get)(__VA_ARGS__)
#define mcas_get_many(...) LOADED(mcas_get_many)(__VA_ARGS__)
#define mcas_last_error() (library != NULL ? LOADED(mcas_last_error)() : "")
#define mcas_put(...) LOADED(mcas_put)(__VA_ARGS__)

#endif
