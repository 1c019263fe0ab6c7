// What Go calls. Each function does a whole step, since a goroutine may change threads between two
// calls and the driver's current context belongs to the thread.
#ifndef MCAS_GPU_DRIVER_H
#define MCAS_GPU_DRIVER_H

#include <stdbool.h>
#include <stdint.h>

#include "cuda_api.h"

// The first failure of a step. Results come back by value, so that Go allocates nothing.
typedef struct {
    cu_result code;
    const char *call;
} gpu_result;

// Go holds the driver's handles as numbers, since they need not be addresses.
typedef struct {
    uintptr_t context;
    int device;
} gpu_owner;

enum { GPU_HOST, GPU_DEVICE, GPU_MANAGED, GPU_OVERRUN };

typedef struct {
    gpu_result result;
    int kind;
    gpu_owner owner;
} gpu_found;

typedef struct {
    char name[256];
    bool dma_buf, gpu_direct;
} gpu_device;

bool gpu_loaded(void);
bool gpu_load(char *why_not, size_t size);
const char *gpu_error_name(cu_result code);
gpu_result gpu_start(int *version, int *devices);
gpu_result gpu_describe(int ordinal, gpu_device *device);

gpu_found gpu_find(cu_address address, size_t size);
gpu_result gpu_settle(gpu_owner owner);
gpu_result gpu_sync_memops(gpu_owner owner, cu_address address);
gpu_result gpu_export(gpu_owner owner, cu_address address, size_t size, int *fd);
gpu_result gpu_flush(gpu_owner owner);
gpu_result gpu_copy(gpu_owner owner, cu_address address, void *host, size_t size, bool to_device);

gpu_result gpu_pin(gpu_owner owner, void *host, size_t size);
gpu_result gpu_stream_open(gpu_owner owner, uintptr_t *stream);
// Waits for the stream's last copy, then starts the next unless size is 0.
gpu_result gpu_stream_next(gpu_owner owner, uintptr_t stream, cu_address address, void *host,
                           size_t size, bool to_device);
gpu_result gpu_stream_close(gpu_owner owner, uintptr_t stream);

#endif
