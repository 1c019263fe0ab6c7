// Devices and contexts.
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "standin.h"

enum { DEEPEST_STACK = 8 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pid_t initialised_by; // A forked child cannot use CUDA.
static struct CUctx_st primary[DEVICES] = {{.device = 0}, {.device = 1}};
static __thread cu_context stack[DEEPEST_STACK];
static __thread int depth;

int lock_driver(void) { return pthread_mutex_lock(&lock); }

void unlock_driver(int *held) {
    (void)held;
    pthread_mutex_unlock(&lock);
}

bool switched(const char *name) {
    const char *switches = getenv("MCAS_STANDIN");
    return switches && strstr(switches, name);
}

bool is_initialised(void) { return initialised_by == getpid(); }

cu_context current_context(void) {
    return depth > 0 && stack[depth - 1]->references > 0 ? stack[depth - 1] : NULL;
}

#define ENTER_DEVICE(device)                                                                       \
    ENTER;                                                                                         \
    REQUIRE((device) >= 0 && (device) < DEVICES, INVALID_DEVICE)

cu_result cuInit(unsigned flags) {
    LOCKED;
    REQUIRE(flags == 0, INVALID_VALUE);
    REQUIRE(!switched("no-device"), NO_DEVICE);
    REQUIRE(initialised_by == 0 || is_initialised(), NOT_INITIALIZED);
    initialised_by = getpid();
    return K_CUDA_SUCCESS;
}

cu_result cuDriverGetVersion(int *version) {
    *version = 12090;
    return K_CUDA_SUCCESS;
}

cu_result cuGetErrorName(cu_result code, const char **name) {
#define NAME_ERROR(constant, value)                                                                \
    if (code == (value) && strncmp(#constant, "CUDA_", 5) == 0) {                                  \
        *name = #constant;                                                                         \
    }
    *name = NULL;
    CU_CONSTANTS(NAME_ERROR)
    CU_APPLICATION_CONSTANTS(NAME_ERROR)
    return *name ? K_CUDA_SUCCESS : K_CUDA_ERROR_INVALID_VALUE;
}

cu_result cuDeviceGetCount(int *count) {
    ENTER;
    *count = DEVICES;
    return K_CUDA_SUCCESS;
}

cu_result cuDeviceGet(int *device, int ordinal) {
    ENTER_DEVICE(ordinal);
    *device = ordinal;
    return K_CUDA_SUCCESS;
}

cu_result cuDeviceGetName(char *name, int size, int device) {
    ENTER_DEVICE(device);
    snprintf(name, (size_t)size, "Stand-in GPU %d", device);
    return K_CUDA_SUCCESS;
}

cu_result cuDeviceGetAttribute(int *value, unsigned which, int device) {
    ENTER_DEVICE(device);
    switch (which) {
    case K_CU_DEVICE_ATTRIBUTE_GPU_DIRECT_RDMA_SUPPORTED:
        *value = 1;
        break;
    case K_CU_DEVICE_ATTRIBUTE_DMA_BUF_SUPPORTED:
        *value = !switched("no-dma-buf");
        break;
    case K_CU_DEVICE_ATTRIBUTE_GPU_DIRECT_RDMA_FLUSH_WRITES_OPTIONS:
        *value = switched("no-flush") ? 0 : K_CU_FLUSH_GPU_DIRECT_RDMA_WRITES_OPTION_HOST;
        break;
    case K_CU_DEVICE_ATTRIBUTE_GPU_DIRECT_RDMA_WRITES_ORDERING:
        *value = switched("ordered") ? K_CU_GPU_DIRECT_RDMA_WRITES_ORDERING_ALL_DEVICES : 0;
        break;
    default:
        return K_CUDA_ERROR_INVALID_VALUE;
    }
    return K_CUDA_SUCCESS;
}

cu_result cuDevicePrimaryCtxRetain(cu_context *context, int device) {
    ENTER_DEVICE(device);
    *context = &primary[device];
    primary[device].references++;
    return K_CUDA_SUCCESS;
}

cu_result cuDevicePrimaryCtxRelease_v2(int device) {
    ENTER_DEVICE(device);
    REQUIRE(primary[device].references > 0, INVALID_CONTEXT);
    primary[device].references--;
    return K_CUDA_SUCCESS;
}

// A context is never freed, so that a use after its destruction can be told.
cu_result cuCtxCreate_v2(cu_context *context, unsigned flags, int device) {
    ENTER_DEVICE(device);
    REQUIRE(flags == 0 && depth < DEEPEST_STACK, INVALID_VALUE);
    REQUIRE(*context = malloc(sizeof **context), OUT_OF_MEMORY);
    **context = (struct CUctx_st){.device = device, .references = 1};
    stack[depth++] = *context;
    return K_CUDA_SUCCESS;
}

cu_result cuCtxDestroy_v2(cu_context context) {
    ENTER;
    REQUIRE(context && context != &primary[context->device], INVALID_CONTEXT);
    depth -= context == current_context();
    context->references = 0;
    return K_CUDA_SUCCESS;
}

cu_result cuCtxPushCurrent_v2(cu_context context) {
    ENTER;
    REQUIRE(context && depth < DEEPEST_STACK, INVALID_VALUE);
    REQUIRE(context->references > 0, CONTEXT_IS_DESTROYED);
    stack[depth++] = context;
    return K_CUDA_SUCCESS;
}

cu_result cuCtxPopCurrent_v2(cu_context *context) {
    ENTER;
    REQUIRE(depth > 0, INVALID_CONTEXT);
    depth--;
    if (context) {
        *context = stack[depth];
    }
    return K_CUDA_SUCCESS;
}

cu_result cuCtxGetCurrent(cu_context *context) {
    ENTER;
    *context = depth > 0 ? stack[depth - 1] : NULL;
    return K_CUDA_SUCCESS;
}

cu_result cuCtxSetCurrent(cu_context context) {
    ENTER;
    depth -= depth > 0;
    if (context) {
        stack[depth++] = context;
    }
    return K_CUDA_SUCCESS;
}
