// go:build cgo

#define _GNU_SOURCE
#include "driver.h"

#include <dlfcn.h>
#include <link.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>

#define LIBRARY "libcuda.so.1"
#define MAX_DEVICES 256
// Memory from cuMemMap comes and goes in multiples of this.
#define MAPPING_GRANULE ((size_t)2 << 20)

#define DECLARE(name, version, parameters) cu_result(*name) parameters;
static struct {
    CU_REQUIRED_FUNCTIONS(DECLARE)
    CU_OPTIONAL_FUNCTIONS(DECLARE)
} cu;

static atomic_bool bound;
static atomic_ullong loads_examined;

// glibc does not release dl_iterate_phdr's lock in a forked child, whose next dlopen would hang.
// So a fork waits for this one, which is held around it.
static pthread_mutex_t loader_lock = PTHREAD_MUTEX_INITIALIZER;

static void lock_loader(void) { pthread_mutex_lock(&loader_lock); }

static void unlock_loader(void) { pthread_mutex_unlock(&loader_lock); }

__attribute__((constructor)) static void guard_forks(void) {
    pthread_atfork(lock_loader, unlock_loader, unlock_loader);
}

// bind_symbols returns the name of a missing function, or NULL.
static const char *bind_symbols(void *library) {
    __typeof__(cu) found;
#define LOOK_UP(name, version, parameters) *(void **)&found.name = dlsym(library, #name #version);
#define REQUIRE(name, version, parameters)                                                         \
    if (!found.name)                                                                               \
        return #name #version;
    CU_REQUIRED_FUNCTIONS(LOOK_UP)
    CU_OPTIONAL_FUNCTIONS(LOOK_UP)
    CU_REQUIRED_FUNCTIONS(REQUIRE)
    lock_loader();
    if (!bound)
        cu = found;
    bound = true;
    unlock_loader();
    return NULL;
}

static int read_load_count(struct dl_phdr_info *info, size_t size, void *count) {
    (void)size;
    *(unsigned long long *)count = info->dlpi_adds;
    return 1;
}

bool gpu_loaded(void) {
    unsigned long long loads = 0;
    lock_loader();
    dl_iterate_phdr(read_load_count, &loads);
    unlock_loader();
    if (loads != loads_examined) {
        void *library = dlopen(LIBRARY, RTLD_LAZY | RTLD_NOLOAD);
        if (library)
            bind_symbols(library);
        dlerror(); // The host must not find our failure there.
        loads_examined = loads;
    }
    return bound;
}

bool gpu_load(char *why_not, size_t size) {
    void *library = dlopen(LIBRARY, RTLD_LAZY);
    if (!library) {
        snprintf(why_not, size, "%s", dlerror());
        return false;
    }
    const char *missing = bind_symbols(library);
    if (missing)
        snprintf(why_not, size, LIBRARY " has no %s: it is older than CUDA 11", missing);
    return !missing;
}

const char *gpu_error_name(cu_result code) {
    const char *name = NULL;
    return cu.cuGetErrorName(code, &name) == K_CUDA_SUCCESS ? name : "an unknown error";
}

static bool note(gpu_result *result, const char *call, cu_result code) {
    if (result->code == K_CUDA_SUCCESS)
        *result = (gpu_result){code, call};
    return code == K_CUDA_SUCCESS;
}

// CALL says whether the driver call succeeded, and keeps the first failure in the variable result.
#define CALL(name, ...) note(&result, #name, cu.name(__VA_ARGS__))

// IN_CONTEXT runs statements in the owner's context, and puts the thread's own back.
#define IN_CONTEXT(owner, ...)                                                                     \
    if (CALL(cuCtxPushCurrent, (cu_context)(owner).context)) {                                     \
        cu_context popped;                                                                         \
        __VA_ARGS__;                                                                               \
        CALL(cuCtxPopCurrent, &popped);                                                            \
    }

// attribute gives 0 for one that the driver is too old to know.
static int attribute(int device, unsigned which) {
    int value = 0;
    return cu.cuDeviceGetAttribute(&value, which, device) == K_CUDA_SUCCESS ? value : 0;
}

static bool exports_dma_buf(int device) {
    return cu.cuMemGetHandleForAddressRange &&
           attribute(device, K_CU_DEVICE_ATTRIBUTE_DMA_BUF_SUPPORTED);
}

gpu_result gpu_start(int *version, int *devices) {
    gpu_result result = {0};
    if (CALL(cuDriverGetVersion, version) && CALL(cuInit, 0))
        CALL(cuDeviceGetCount, devices);
    return result;
}

gpu_result gpu_describe(int ordinal, gpu_device *out) {
    gpu_result result = {0};
    int device;
    if (CALL(cuDeviceGet, &device, ordinal) &&
        CALL(cuDeviceGetName, out->name, sizeof out->name - 1, device)) {
        out->dma_buf = exports_dma_buf(device);
        out->gpu_direct = attribute(device, K_CU_DEVICE_ATTRIBUTE_GPU_DIRECT_RDMA_SUPPORTED);
    }
    return result;
}

typedef struct {
    cu_context context;
    unsigned type, managed, mapped;
    int ordinal;
    cu_address start; // of the allocation, or of the whole reservation for memory from cuMemMap
    size_t size;
} pointer_facts;

static cu_result examine(cu_address address, pointer_facts *facts) {
    unsigned names[] = {
        K_CU_POINTER_ATTRIBUTE_CONTEXT,        K_CU_POINTER_ATTRIBUTE_MEMORY_TYPE,
        K_CU_POINTER_ATTRIBUTE_IS_MANAGED,     K_CU_POINTER_ATTRIBUTE_MAPPED,
        K_CU_POINTER_ATTRIBUTE_DEVICE_ORDINAL, K_CU_POINTER_ATTRIBUTE_RANGE_START_ADDR,
        K_CU_POINTER_ATTRIBUTE_RANGE_SIZE};
    void *values[] = {&facts->context, &facts->type,  &facts->managed, &facts->mapped,
                      &facts->ordinal, &facts->start, &facts->size};
    *facts = (pointer_facts){0};
    return cu.cuPointerGetAttributes(sizeof names / sizeof *names, names, values, address);
}

// means_host tells the answers of a driver that does not know the pointer, or that never started.
static bool means_host(cu_result code) {
    switch (code) {
    case K_CUDA_ERROR_INVALID_VALUE:
    case K_CUDA_ERROR_INVALID_CONTEXT:
    case K_CUDA_ERROR_NOT_INITIALIZED:
    case K_CUDA_ERROR_DEINITIALIZED:
    case K_CUDA_ERROR_STUB_LIBRARY:
    case K_CUDA_ERROR_NO_DEVICE:
    case K_CUDA_ERROR_SYSTEM_NOT_READY:
    case K_CUDA_ERROR_SYSTEM_DRIVER_MISMATCH:
    case K_CUDA_ERROR_COMPAT_NOT_SUPPORTED_ON_DEVICE:
        return true;
    default:
        return false;
    }
}

static bool is_mapped(cu_address address) {
    pointer_facts facts;
    return examine(address, &facts) == K_CUDA_SUCCESS && facts.type == K_CU_MEMORYTYPE_DEVICE &&
           facts.mapped;
}

// is_whole says whether all of the range is device memory. A pointer without a context lies in a
// reservation, which may have holes and may continue in the next one.
static bool is_whole(cu_address address, size_t size, const pointer_facts *first) {
    if (first->context || first->managed)
        return size <= first->size - (address - first->start);
    for (size_t at = 0; at < size; at += MAPPING_GRANULE) {
        if (!is_mapped(address + at))
            return false;
    }
    return size == 0 || is_mapped(address + size - 1);
}

// adopt_primary keeps one reference for good: releasing the last would destroy the context. It
// still retains each time, because that is what revives the context after a reset.
static gpu_result adopt_primary(gpu_owner *owner) {
    static atomic_bool held[MAX_DEVICES];
    gpu_result result = {0};
    cu_context primary = NULL;
    if (CALL(cuDevicePrimaryCtxRetain, &primary, owner->device) &&
        (unsigned)owner->device < MAX_DEVICES && atomic_exchange(&held[owner->device], true)) {
        CALL(cuDevicePrimaryCtxRelease, owner->device);
    }
    owner->context = (uintptr_t)primary;
    return result;
}

gpu_found gpu_find(cu_address address, size_t size) {
    gpu_result result = {0};
    pointer_facts facts;
    cu_result code = examine(address, &facts);
    if (means_host(code) || !note(&result, "cuPointerGetAttributes", code))
        return (gpu_found){.result = result};
    if (facts.type != K_CU_MEMORYTYPE_DEVICE && !facts.managed) {
        bool only_reserved = facts.type != K_CU_MEMORYTYPE_HOST && facts.size != 0 && !facts.mapped;
        return (gpu_found){.kind = only_reserved ? GPU_OVERRUN : GPU_HOST};
    }
    if (!is_whole(address, size, &facts))
        return (gpu_found){.kind = GPU_OVERRUN};
    gpu_owner owner = {.context = (uintptr_t)facts.context};
    if (CALL(cuDeviceGet, &owner.device, facts.ordinal) && !owner.context)
        result = adopt_primary(&owner);
    return (gpu_found){result, facts.managed ? GPU_MANAGED : GPU_DEVICE, owner};
}

gpu_result gpu_settle(gpu_owner owner) {
    gpu_result result = {0};
    IN_CONTEXT(owner, CALL(cuCtxSynchronize));
    return result;
}

gpu_result gpu_sync_memops(gpu_owner owner, cu_address address) {
    gpu_result result = {0};
    unsigned on = 1;
    IN_CONTEXT(owner,
               CALL(cuPointerSetAttribute, &on, K_CU_POINTER_ATTRIBUTE_SYNC_MEMOPS, address));
    return result;
}

gpu_result gpu_export(gpu_owner owner, cu_address address, size_t size, int *fd) {
    if (!exports_dma_buf(owner.device))
        return (gpu_result){K_CUDA_ERROR_NOT_SUPPORTED, "cuMemGetHandleForAddressRange"};
    gpu_result result = {0};
    IN_CONTEXT(owner, CALL(cuMemGetHandleForAddressRange, fd, address, size,
                           K_CU_MEM_RANGE_HANDLE_TYPE_DMA_BUF_FD, 0));
    return result;
}

gpu_result gpu_flush(gpu_owner owner) {
    gpu_result result = {0};
    int ordering = attribute(owner.device, K_CU_DEVICE_ATTRIBUTE_GPU_DIRECT_RDMA_WRITES_ORDERING);
    if (ordering >= K_CU_GPU_DIRECT_RDMA_WRITES_ORDERING_ALL_DEVICES)
        return result;
    int options =
        attribute(owner.device, K_CU_DEVICE_ATTRIBUTE_GPU_DIRECT_RDMA_FLUSH_WRITES_OPTIONS);
    if (cu.cuFlushGPUDirectRDMAWrites &&
        (options & K_CU_FLUSH_GPU_DIRECT_RDMA_WRITES_OPTION_HOST)) {
        IN_CONTEXT(owner, CALL(cuFlushGPUDirectRDMAWrites,
                               K_CU_FLUSH_GPU_DIRECT_RDMA_WRITES_TARGET_CURRENT_CTX,
                               K_CU_FLUSH_GPU_DIRECT_RDMA_WRITES_TO_ALL_DEVICES));
        return result;
    }
    // Without that call, only a synchronisation orders the writes.
    return ordering >= K_CU_GPU_DIRECT_RDMA_WRITES_ORDERING_OWNER ? result : gpu_settle(owner);
}

#define START_COPY(stream)                                                                         \
    (to_device ? CALL(cuMemcpyHtoDAsync, address, host, size, stream)                              \
               : CALL(cuMemcpyDtoHAsync, host, address, size, stream))

// cuMemcpyHtoD would not do: from pageable memory it may return before the bytes have arrived.
gpu_result gpu_copy(gpu_owner owner, cu_address address, void *host, size_t size, bool to_device) {
    gpu_result result = {0};
    cu_stream stream = (cu_stream)K_CU_STREAM_PER_THREAD;
    IN_CONTEXT(owner, if (START_COPY(stream)) CALL(cuStreamSynchronize, stream));
    return result;
}

gpu_result gpu_pin(gpu_owner owner, void *host, size_t size) {
    gpu_result result = {0};
    IN_CONTEXT(owner, CALL(cuMemHostRegister, host, size, K_CU_MEMHOSTREGISTER_PORTABLE));
    return result;
}

gpu_result gpu_stream_open(gpu_owner owner, uintptr_t *handle) {
    cu_stream stream = NULL;
    gpu_result result = {0};
    IN_CONTEXT(owner, CALL(cuStreamCreate, &stream, K_CU_STREAM_NON_BLOCKING));
    *handle = (uintptr_t)stream;
    return result;
}

gpu_result gpu_stream_next(gpu_owner owner, uintptr_t handle, cu_address address, void *host,
                           size_t size, bool to_device) {
    cu_stream stream = (cu_stream)handle;
    gpu_result result = {0};
    IN_CONTEXT(owner, if (CALL(cuStreamSynchronize, stream) && size > 0) START_COPY(stream));
    return result;
}

gpu_result gpu_stream_close(gpu_owner owner, uintptr_t handle) {
    cu_stream stream = (cu_stream)handle;
    gpu_result result = {0};
    IN_CONTEXT(owner, CALL(cuStreamSynchronize, stream); CALL(cuStreamDestroy, stream));
    return result;
}
