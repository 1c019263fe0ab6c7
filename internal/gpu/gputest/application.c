// go:build cgo

#include "application.h"

#include <dlfcn.h>
#include <unistd.h>

#define FUNCTIONS(X) CU_REQUIRED_FUNCTIONS(X) CU_APPLICATION_FUNCTIONS(X)
#define DECLARE(name, version, parameters) static cu_result(*name) parameters;
FUNCTIONS(DECLARE)

static void *driver;

// RTLD_GLOBAL has the effect of LD_PRELOAD on the verbs, but does not pass to the servers.
const char *app_load(const char *library) {
    driver = dlopen(library, RTLD_NOW | RTLD_GLOBAL);
#define BIND(name, version, parameters) &&(*(void **)&name = dlsym(driver, #name #version))
    return driver FUNCTIONS(BIND) ? NULL : dlerror();
}

#define THEN(call) (result = result ? result : (call))

#define RETURN_IN(context, ...)                                                                    \
    cu_context popped;                                                                             \
    cu_result result = cuCtxPushCurrent((cu_context)context);                                      \
    if (result == K_CUDA_SUCCESS) {                                                                \
        __VA_ARGS__;                                                                               \
        cuCtxPopCurrent(&popped);                                                                  \
    }                                                                                              \
    return result

cu_result app_init(void) { return cuInit(0); }

cu_result app_primary_context(int device, uintptr_t *context) {
    return cuDevicePrimaryCtxRetain((cu_context *)context, device);
}

cu_result app_create_context(int device, uintptr_t *context) {
    cu_context made;
    cu_result result = cuCtxCreate(&made, 0, device);
    return THEN(cuCtxPopCurrent((cu_context *)context));
}

cu_result app_destroy_context(uintptr_t context) { return cuCtxDestroy((cu_context)context); }

cu_result app_set_context(uintptr_t context) { return cuCtxSetCurrent((cu_context)context); }

cu_result app_get_context(uintptr_t *context) { return cuCtxGetCurrent((cu_context *)context); }

cu_result app_allocate(uintptr_t context, size_t size, bool managed, cu_address *address) {
    RETURN_IN(context, THEN(managed ? cuMemAllocManaged(address, size, K_CU_MEM_ATTACH_GLOBAL)
                                    : cuMemAlloc(address, size)));
}

cu_result app_free(uintptr_t context, cu_address address) {
    RETURN_IN(context, THEN(cuMemFree(address)));
}

cu_result app_reserve(size_t size, cu_address *address) {
    return cuMemAddressReserve(address, size, 0, 0, 0);
}

cu_result app_unreserve(cu_address address, size_t size) { return cuMemAddressFree(address, size); }

cu_result app_map_piece(int device, cu_address address, size_t size, bool for_rdma) {
    cu_location location = {K_CU_MEM_LOCATION_TYPE_DEVICE, device};
    cu_piece_properties properties = {.type = K_CU_MEM_ALLOCATION_TYPE_PINNED,
                                      .location = location,
                                      .allocFlags.gpuDirectRDMACapable = for_rdma};
    cu_access access = {location, K_CU_MEM_ACCESS_FLAGS_PROT_READWRITE};
    cu_piece piece;
    cu_result result = cuMemCreate(&piece, size, (void *)&properties, 0);
    THEN(cuMemMap(address, size, 0, piece, 0));
    THEN(cuMemRelease(piece));
    return THEN(cuMemSetAccess(address, size, (void *)&access, 1));
}

cu_result app_unmap_piece(cu_address address, size_t size) { return cuMemUnmap(address, size); }

cu_result app_pin(uintptr_t context, void *host, size_t size) {
    RETURN_IN(context, THEN(cuMemHostRegister(host, size, K_CU_MEMHOSTREGISTER_PORTABLE)));
}

cu_result app_unpin(uintptr_t context, void *host) {
    RETURN_IN(context, THEN(cuMemHostUnregister(host)));
}

cu_result app_syncs_memops(cu_address address, unsigned *answer) {
    unsigned which = K_CU_POINTER_ATTRIBUTE_SYNC_MEMOPS;
    return cuPointerGetAttributes(1, &which, (void *[]){answer}, address);
}

cu_result app_write(uintptr_t context, cu_address to, const void *from, size_t size) {
    RETURN_IN(context, THEN(cuMemcpyHtoD(to, from, size)); THEN(cuStreamSynchronize(NULL)));
}

cu_result app_read(uintptr_t context, void *to, cu_address from, size_t size) {
    RETURN_IN(context, THEN(cuMemcpyDtoH(to, from, size)));
}

static void dawdle(void *unused) {
    (void)unused;
    usleep(20000);
}

cu_result app_fill_later(uintptr_t context, cu_address to, unsigned char fill, size_t size) {
    cu_stream stream;
    RETURN_IN(context, THEN(cuStreamCreate(&stream, K_CU_STREAM_NON_BLOCKING));
              THEN(cuLaunchHostFunc(stream, dawdle, NULL));
              THEN(cuMemsetD8Async(to, fill, size, stream)); THEN(cuStreamDestroy(stream)));
}

cu_result app_synchronize(uintptr_t context) { RETURN_IN(context, THEN(cuCtxSynchronize())); }

long app_standin_count(const char *function) { return ((long (*)(void))dlsym(driver, function))(); }

void app_back_dma_buf(int fd, void *pages) {
    ((void (*)(int, void *))dlsym(driver, "standin_back_dma_buf"))(fd, pages);
}
