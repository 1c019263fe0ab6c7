/* A million calls leave the process as it was. */
#include "check.h"

#include <dirent.h>
#include <malloc.h>

enum { AT_ONCE = 8 };

static long calls;

#define COUNTED(status, call) (calls++, EXPECT(status, call))

/* Opens and closes one of everything. */
static void use_handles(void) {
    store_t store = open_store();
    mcas_view_t view;
    mcas_registration_t registration;
    mcas_queue_t queue;
    mcas_operation_t operation;
    mcas_pool_info_t *info;
    const void *value;
    uint64_t length;
    int32_t descriptor;
    OK(mcas_open_view(store.pool, TEXT("k"), &view, &value, &length));
    OK(mcas_register_direct_memory(store.client, &length, sizeof length, 0, &registration));
    OK(mcas_open_queue(&queue, &descriptor));
    OK(mcas_get_pool_info(store.pool, &info));
    OK(mcas_async_get(store.pool, TEXT("k"), &operation));
    OK(mcas_watch_operation(queue, operation, 0));
    OK(mcas_close_operation(operation));
    mcas_free_memory(info);
    OK(mcas_close_queue(queue));
    OK(mcas_unregister_direct_memory(registration));
    OK(mcas_close_view(view));
    close_store(store);
}

static void use_operations(mcas_pool_t pool, mcas_queue_t queue) {
    mcas_operation_t operation;
    mcas_completion_t done;
    mcas_result_t result = {.struct_size = sizeof result};
    uint64_t count;
    for (int i = 0; i < AT_ONCE; i++) {
        COUNTED(MCAS_OK, mcas_async_get(pool, TEXT("k"), &operation));
        COUNTED(MCAS_OK, mcas_watch_operation(queue, operation, 0));
        COUNTED(MCAS_E_INVALID, mcas_async_get(pool, NULL, 1, &operation));
    }
    for (int i = 0; i < AT_ONCE; i++) {
        COUNTED(MCAS_OK, mcas_take_completions(queue, &done, 1, MCAS_WAIT_FOREVER, &count));
        COUNTED(MCAS_OK, mcas_check_async_completion(done.operation));
        COUNTED(MCAS_OK, mcas_get_result(done.operation, &result));
        COUNTED(MCAS_OK, mcas_close_operation(done.operation));
        mcas_free_memory(result.memory);
    }
}

static void use_values(mcas_pool_t pool) {
    mcas_item_t one = item("k", NULL, 0);
    void *memory;
    uint64_t length;
    for (int i = 0; i < AT_ONCE; i++) {
        COUNTED(MCAS_OK, mcas_put(pool, TEXT("k"), TEXT("v"), 0));
        COUNTED(MCAS_OK, mcas_get(pool, TEXT("k"), &memory, &length));
        mcas_free_memory(memory);
        COUNTED(MCAS_OK, mcas_get_many(pool, &one, 1, &memory));
        mcas_free_memory(memory);
        COUNTED(MCAS_E_INSUFFICIENT_BUFFER, mcas_get_direct(pool, TEXT("k"), NULL, 0, &length));
    }
}

static void work(mcas_pool_t pool, mcas_queue_t queue, long how_many) {
    for (long end = calls + how_many, round = 0; calls < end; round++) {
        use_values(pool);
        if (round % 4 == 0) { /* These take a hundred times as long. */
            use_operations(pool, queue);
        }
        if (round % 100 == 0) {
            use_handles();
        }
    }
}

static long descriptors(void) {
    long count = 0;
    DIR *folder = opendir("/proc/self/fd");
    while (readdir(folder) != NULL) {
        count++;
    }
    closedir(folder);
    return count;
}

static long shared_mappings(void) {
    long count = 0;
    char line[1024], rights[8];
    FILE *maps = fopen("/proc/self/maps", "r");
    while (fgets(line, sizeof line, maps) != NULL) {
        count += sscanf(line, "%*s %7s", rights) == 1 && rights[3] == 's';
    }
    fclose(maps);
    return count;
}

/* The Go test reads the size of Go's heap from the collector's trace. */
static void a_million_calls(void) {
    store_t store = open_store();
    mcas_queue_t queue;
    int32_t descriptor;
    OK(mcas_open_queue(&queue, &descriptor));
    work(store.pool, queue, 20000);
    close_store(store);
    long descriptors_before = descriptors();
    size_t allocated_before = mallinfo2().uordblks;

    store = open_store();
    work(store.pool, queue, 1000000);
    close_store(store);
    EVENTUALLY(descriptors() <= descriptors_before && shared_mappings() == 0);
    CHECK(mallinfo2().uordblks < allocated_before + MIB / 4);
}

int main(int argc, char **argv) {
    const case_t cases[] = {CASE(a_million_calls)};
    return run_case(argc, argv, cases, COUNT(cases));
}
